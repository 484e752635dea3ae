"""The script that runs TetGen, with the switches given, on the arrays in its folder."""

import sys
from importlib.util import find_spec, module_from_spec

import numpy as np

if __name__ == "__main__":
    # Only the compiled module is needed, and the package's own start-up is slow.
    if spec := find_spec("tetgen"):
        sys.modules["tetgen"] = module_from_spec(spec)
    from tetgen._tetgen import PyTetgen

    mesher = PyTetgen()
    mesher.load_mesh(np.load("points.npy"), np.load("triangles.npy"))
    for region in np.load("seeds.npy"):
        mesher.load_region(region.tolist())
    mesher.tetrahedralize(switches_str=sys.argv[1])
    np.save("vertices.npy", mesher.return_nodes())
    np.save("cells.npy", mesher.return_tets())
    np.save("regions.npy", mesher.return_tetrahedron_attributes())
