"""Brainstorm's FEM meshes, with tensors as its process_fem_tensors saves them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mne_fem import Tissue, make_mesh_model
from mne_fem.builders.from_bem import as_head_model
from mne_fem.builders.presets import resolve_tissues
from mne_fem.formats.legend import Legend
from tests.boxes import box

pytestmark = pytest.mark.filterwarnings("ignore:The model keeps the file's ctf")

FIVE = {"white": 0.14, "grey": 0.33, "csf": 1.79, "skull": 0.008, "scalp": 0.43}
MESH = box("tetrahedra", 2)
WHITE = MESH.labels == 1
AXES = Rotation.random(len(WHITE), random_state=0).as_matrix()  # in its columns
VALUES = np.where(WHITE[:, None], [0.8, 0.1, 0.1], 0.3)
ROWS = np.hstack([AXES[:, :, 0], AXES[:, :, 1], AXES[:, :, 2], VALUES])


def fem(**fields):
    return {
        "Comment": "FEM 27V (iso2mesh, 2 layers)",
        "Vertices": 0.15 * MESH.vertices,
        "Elements": MESH.cells + 1.0,
        "Tissue": MESH.labels[:, None] + 1.0,
        "TissueLabels": ["gray", "white"],
        "Tensors": np.empty((0, 0)),
        "History": ["24-Dec", "process_fem_mesh", {"Method": "iso2mesh"}],
    } | fields


def test_a_mesh_keeps_its_frame_and_says_so(mat):
    with pytest.warns(RuntimeWarning, match="axes are ALS"):
        model = make_mesh_model(mat(**fem()), "brainstorm")
    assert model.tissues == (Tissue("grey", 0.33, True), Tissue("white", 0.14))
    assert_allclose(model._head.mesh.vertices, 0.15 * MESH.vertices)
    assert not len(model._head.tensors)


def test_a_layer_may_be_named_after_its_surface(mat):
    path = mat(**fem(TissueLabels=["innerskull", "outerskull"]))
    expected = (Tissue("brain", 0.33, True), Tissue("skull", 0.008))
    assert make_mesh_model(path, "brainstorm").tissues == expected


def test_each_eigenvector_conducts_by_its_eigenvalue(mat):
    head = as_head_model(mat(**fem(Tensors=ROWS)))._head
    assert head.tissues == (Tissue("grey", 0.3, True), Tissue("white", 0.2))
    assert list(head.tensor_cells) == list(np.flatnonzero(WHITE))
    assert_allclose(head.tensors @ AXES[WHITE], AXES[WHITE] * [0.8, 0.1, 0.1])


def test_a_conductivity_replaces_the_tensors_of_its_tissue(mat):
    path = mat(**fem(Tensors=ROWS))
    for name, left in (("white", 0), ("grey", WHITE.sum())):
        model = make_mesh_model(path, "brainstorm", conductivity={name: 0.5})
        assert len(model._head.tensors) == left


def test_bad_tensors(mat):
    rows, cells = ROWS.copy(), np.flatnonzero(WHITE)
    rows[cells[0], :3], rows[cells[1], 9], rows[cells[2], 4] = 0, -1, np.nan
    with pytest.warns(RuntimeWarning, match="3 of the file's 48 tensors"):
        model = make_mesh_model(mat(**fem(Tensors=rows)), "brainstorm")
    assert list(model._head.tensor_cells) == list(cells[3:])
    with pytest.raises(ValueError, match=r"shape \(48, 6\), and not \(48, 12\)"):
        make_mesh_model(mat(**fem(Tensors=ROWS[:, :6])), "brainstorm")


@pytest.mark.parametrize("names", ["{}", "tissue_{}", ""])
@pytest.mark.parametrize(
    "expected",
    [
        {"brain": 0.33, "skull": 0.008, "scalp": 0.43},
        {"brain": 0.33, "csf": 1.79, "skull": 0.008, "scalp": 0.43},
        FIVE,
        FIVE | {"eyes": 0.5},
    ],
)
def test_unnamed_labels_go_by_their_count(names, expected):
    labels = range(1, len(expected) + 1)
    legend = Legend({label: names.format(label) for label in labels})
    found, _ = resolve_tissues("brainstorm", labels, legend, zero_is_air=False)
    assert [(t.name, t.conductivity) for t in found] == list(expected.items())


def test_a_file_passed_as_bem_has_brainstorm_s_numbers(mat):
    with pytest.raises(ValueError, match="'brainstorm' reads 1 as brain, 2 as skull"):
        as_head_model(mat(**fem(TissueLabels=["1", "2"], Tensors=ROWS)))
