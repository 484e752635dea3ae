import mne
import numpy as np
import pytest

from mne_fem import make_surface_model
from mne_fem.builders.from_bem import as_head_model, count_layers, read_bem
from mne_fem.formats.surfaces.loading import load_surfaces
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


@pytest.mark.parametrize("name", ["sample-bem-sol.h5", "solution.h5"])
def test_a_solution_saved_as_hdf5(folder, tmp_path, name):
    solution = mne.read_bem_solution(folder / "sample-320-320-320-bem-sol.fif")
    mne.write_bem_solution(path := tmp_path / name, solution)
    for ours, theirs in zip(read_bem(path), solution["surfs"][::-1], strict=True):
        for key in ("rr", "tris", "sigma", "id", "coord_frame"):
            np.testing.assert_array_equal(ours[key], theirs[key])
    names = [surface.name for surface in load_surfaces(path, "auto")]
    assert names == ["inner_skull", "outer_skull", "outer_skin"]
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        as_head_model(path)


def test_a_bem_with_small_folds_is_the_same_head_either_way(data):
    path = data / "subjects/sample_ecog/bem/sample_ecog-5120-5120-5120-bem.fif"
    meshes = []
    for make in (as_head_model, lambda bem: make_surface_model(bem, (0.3, 0.006, 0.3))):
        with pytest.warns(RuntimeWarning, match="inner_skull: moved .* self-inter"):
            meshes.append(make(path)._head.mesh)
    np.testing.assert_array_equal(meshes[0].vertices, meshes[1].vertices)
    np.testing.assert_array_equal(meshes[0].cells, meshes[1].cells)
