"""A head model describes itself, and changes only by making a new one."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from mne_fem import Tissue
from tests.voxel_spheres import voxel_sphere


@pytest.fixture(scope="module")
def model():
    return voxel_sphere(8)


def test_immutable(model):
    with pytest.raises(FrozenInstanceError):
        model.subject = "other"
    with pytest.raises(ValueError, match="read-only"):
        model._head.mesh.vertices[0] = 0


def test_reprs_say_what_it_holds_and_escape_names(model):
    tissues = (Tissue("<script>", 0.2, sources=True), *model.tissues[1:])
    named = replace(model, tissues=tissues, subject="a&<b")
    named = named.with_conductivity({"skull": (0.004, 0.04), "csf": np.eye(3)})
    for text in (repr(named), named._repr_html_()):
        assert f"{len(model._head.mesh.cells):,} hexahedra" in text
        assert "0.004 radial and 0.04 tangential S/m" in text
        assert f"{(model._head.mesh.labels == 1).sum()} tensors" in text
    assert "&lt;script&gt;" in text and "a&amp;&lt;b" in text and "<script" not in text


def test_new_values_share_the_mesh(model):
    changed = model.with_conductivity({"skull": 0.02})
    assert [t.conductivity for t in changed.tissues] == [0.33, 1.79, 0.02, 0.43]
    assert (
        model.tissues[2].conductivity == 0.01 and changed._head.mesh is model._head.mesh
    )
    assert model.with_conductivity([0.33, 1.79, 0.02, 0.43]).tissues == changed.tissues


def test_values_by_cell(model):
    graded = model.with_conductivity({"scalp": lambda rr: 1 + rr[:, 0]})
    graded = graded.with_conductivity({"brain": np.diag([1, 2, 3])})
    labels = model._head.mesh.labels[graded._head.tensor_cells]
    x = model._head.mesh.centers[graded._head.tensor_cells, 0]
    np.testing.assert_allclose(
        graded._head.tensors[:, 1, 1], np.where(labels, 1 + x, 2)
    )
    with pytest.warns(RuntimeWarning, match="replaces the tensors"):
        plain = graded.with_conductivity({"brain": 0.3})
    assert set(model._head.mesh.labels[plain._head.tensor_cells]) == {3}


@pytest.mark.parametrize(
    "values, message",
    [
        ({"bone": 1}, "no tissue 'bone'"),
        ({"skull": -1}, "positive and finite"),
        ({"skull": "low"}, "must be a number"),
        ({"skull": np.diag([1, -1, -1])}, "positive definite"),
        ({"skull": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"skull": np.full((3, 3), np.nan)}, "finite"),
        ({"skull": lambda rr: rr}, "must have shape"),
        ([0.3, 0.006, 0.3], "one value for each"),
    ],
)
def test_bad_values(model, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.with_conductivity(values)
