"""The stability of discontinuous Galerkin on real meshes, as its penalty varies."""

import warnings

import numpy as np
from scipy.io import loadmat

import mne_fem
from mne_fem import Tissue
from mne_fem.builders.from_bem import as_head_model
from mne_fem.validation import layouts, relative_error
from tests.real_data import data_folder
from tests.voxel_spheres import sphere_tissues

from .spheres import solve, unknowns
from .tables import percent, print_table, run_parts

DEFAULT = mne_fem.DiscontinuousGalerkin().penalty
PENALTIES = (0.25, 0.5, 1, DEFAULT, 8)


def _models(data):
    image = data / "segmentations/ernie_tissues.nii.gz"
    yield (
        "ernie, 5 mm",
        mne_fem.make_volume_model(image, "simnibs", resolution=5, node_shift="fit"),
    )
    bem = data / "subjects/sample/bem/sample-5120-5120-5120-bem.fif"
    yield "sample", as_head_model(bem)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no grey matter")
        model = mne_fem.make_mesh_model(data / "meshes/sphere3.msh", "simnibs")
    yield "SimNIBS sphere", model
    tissues = {4 - label: tissue for label, tissue in sphere_tissues().items()}
    path = data / "meshes/test_sphere_tet.msh"
    yield "Brainstorm sphere", mne_fem.make_mesh_model(path, tissues)
    mesh = loadmat(data / "meshes/NNEIDORS_ex.mat", simplify_cells=True)["Mesh"]
    tissues = {1: Tissue("soft", 0.3, sources=True), 2: Tissue("skull", 0.03)}
    arrays = mesh["Nodes"], mesh["Tetra"], mesh["mat_ref"]
    yield "newborn", mne_fem.make_mesh_model(arrays, tissues)


def _row(model):
    """Use 32 electrodes all around the head, and 200 dipoles in random cells."""
    mesh = model._head.mesh
    electrodes = mesh.vertices[(mesh.vertices @ layouts.spiral(32).T).argmax(axis=0)]
    info = layouts.sensor_info(electrodes, np.empty((0, 12)), np.empty(0))
    allowed = np.array([tissue.sources for tissue in model.tissues])[mesh.labels]
    rng, found = np.random.default_rng(0), {}
    corners = mesh.vertices[rng.choice(mesh.cells[allowed], 200)]
    rr = np.einsum("mi,mik->mk", rng.dirichlet([1] * corners.shape[1], 200), corners)
    for penalty in PENALTIES:
        method = mne_fem.DiscontinuousGalerkin(penalty)
        try:
            transfer, iterations = solve(info, model, method=method)
        except RuntimeError as error:
            if "did not converge" not in str(error):
                raise
            continue
        gain = transfer.gain(rr).reshape(-1, len(rr), 3).swapaxes(1, 2)
        found[penalty] = iterations, gain.reshape(-1, len(rr))
    figures = dict.fromkeys(PENALTIES, "raises")
    for penalty, (iterations, gain) in found.items():
        change = np.median(relative_error(gain, found[DEFAULT][1]))
        figures[penalty] = f"{iterations}" + f" ({percent(change)})" * (
            penalty != DEFAULT
        )
    return [unknowns(transfer), *figures.values()]


def penalties():
    """Iterations, and the change of the lead field."""
    rows = [[name, *_row(model)] for name, model in _models(data_folder())]
    title = "Iterations (median change from the default's lead field, percent)"
    print_table(title, [["mesh", "unknowns", *PENALTIES], *rows])


if __name__ == "__main__":
    run_parts(__doc__, [penalties])
