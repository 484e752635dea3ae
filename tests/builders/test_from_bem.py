import mne
import numpy as np
import pytest

from mne_fem.builders.from_bem import as_head_model, count_layers, read_bem
from tests.blobs import tissue_volumes, volume


@pytest.fixture
def folder(data):
    return data / "subjects" / "sample" / "bem"


def test_the_given_triangles_are_faces_of_the_mesh(folder):
    path = folder / "sample-5120-5120-5120-bem.fif"
    model = as_head_model(path)
    mesh = model._head.mesh
    assert model._head.like_bem
    for label, layer in enumerate(mne.read_bem_surfaces(path)[::-1]):
        faces = mesh.face_vertices(*mesh.boundary(mesh.labels <= label))
        ours, theirs = (
            np.unique(np.sort(corners, axis=1), axis=0)
            for corners in (mesh.vertices[faces], layer["rr"][layer["tris"]])
        )
        np.testing.assert_array_equal(ours, theirs)


def test_every_form_of_a_bem_gives_the_same_head(folder):
    solved = folder / "sample-320-320-320-bem-sol.fif"
    solution = mne.read_bem_solution(solved)
    expected = np.diff(
        [0] + [volume((s["rr"], s["tris"])) for s in solution["surfs"][::-1]]
    )
    for bem in (str(solved), solution, solution["surfs"]):
        assert count_layers(read_bem(bem)) == 3
        np.testing.assert_allclose(tissue_volumes(as_head_model(bem)), expected)


def test_each_layer_keeps_its_conductivity(folder):
    layers = mne.read_bem_surfaces(folder / "sample-320-320-320-bem.fif")
    for layer, sigma in zip(layers, (0.5, 0.01, 0.2), strict=True):
        layer["sigma"] = sigma
    found = [(t.name, t.conductivity, t.sources) for t in as_head_model(layers).tissues]
    assert found == [
        ("brain", 0.2, True),
        ("skull", 0.01, False),
        ("scalp", 0.5, False),
    ]
    layers[1]["sigma"] = np.nan
    with pytest.raises(ValueError, match="positive and finite"):
        as_head_model(layers)


def test_layers_are_counted(folder):
    assert count_layers(read_bem(folder / "sample-1280-bem.fif")) == 1
    assert count_layers(mne.make_sphere_model()) == 4
    assert count_layers(mne.make_sphere_model(head_radius=None)) == 0


def test_a_crossing_bem_names_the_function_that_repairs(folder):
    layers = mne.read_bem_surfaces(folder / "sample-320-320-320-bem.fif")
    layers[2]["rr"] = layers[2]["rr"] + [0.008, 0, 0]
    with pytest.raises(
        ValueError, match="inner_skull crosses outer_skull.*make_surface"
    ):
        as_head_model(layers)


def test_what_is_no_bem(data, tmp_path):
    with pytest.raises(TypeError, match="bem must be"):
        as_head_model(None)
    with pytest.raises(FileNotFoundError, match="no file"):
        as_head_model(tmp_path / "x-bem.fif")
    with pytest.raises(ValueError, match="Cannot read a surface from .*trans.fif"):
        as_head_model(data / "sample" / "sample-trans.fif")
