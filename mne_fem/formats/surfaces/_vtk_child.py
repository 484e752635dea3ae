"""The script that reads the named file with VTK, and saves its triangles."""

import sys

import numpy as np
import pyvista

if __name__ == "__main__":
    with pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
        mesh = pyvista.read(sys.argv[1])
    if caught.events:
        sys.exit(" ".join(str(caught.events[0].alert).split())[:200])
    if not isinstance(mesh, pyvista.PolyData):
        mesh = mesh.extract_surface()
    if not mesh.is_all_triangles:
        mesh = mesh.triangulate()
    np.save("vertices.npy", mesh.points)
    np.save("triangles.npy", mesh.faces.reshape(-1, 4)[:, 1:])
