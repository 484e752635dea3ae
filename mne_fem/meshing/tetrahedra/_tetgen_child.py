"""The script that runs TetGen, with the switches given, on each job in its folder."""

import sys
from importlib.util import find_spec, module_from_spec
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    # Only the compiled module is needed, and the package's own start-up is slow.
    if spec := find_spec("tetgen"):
        sys.modules["tetgen"] = module_from_spec(spec)
    from tetgen._tetgen import PyTetgen

    for job in range(len(list(Path().glob("points*")))):
        mesher = PyTetgen()
        mesher.load_mesh(np.load(f"points{job}.npy"), np.load(f"triangles{job}.npy"))
        for seed in np.load(f"seeds{job}.npy").tolist():
            if seed[3]:
                mesher.load_region(seed)
            else:
                mesher.load_hole(seed[:3])
        mesher.tetrahedralize(switches_str=sys.argv[1])
        np.save(f"vertices{job}.npy", mesher.return_nodes())
        np.save(f"cells{job}.npy", mesher.return_tets())
        np.save(f"regions{job}.npy", mesher.return_tetrahedron_attributes())
