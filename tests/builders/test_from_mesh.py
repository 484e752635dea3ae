"""Meshes from other programs are read as they are, or refused with the reason."""

import warnings

import meshio
import numpy as np
import pytest
import pyvista
from scipy.io import loadmat

from mne_fem import Tissue, make_mesh_model
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.geometry.shapes import HEXAHEDRON, TETRAHEDRON

TISSUES = {1: Tissue("brain", 0.33, sources=True), 2: Tissue("scalp", 0.43)}


def hexahedra(grid):
    return grid.cast_to_structured_grid().cast_to_unstructured_grid()


def box(kind="tetra"):
    """Return a 120 mm cube with a 60 mm cube in it: vertices, cells and labels."""
    grid = pyvista.ImageData(dimensions=(5, 5, 5), spacing=(30,) * 3, origin=(-60,) * 3)
    grid = grid.to_tetrahedra(6) if kind == "tetra" else hexahedra(grid)
    (cells,) = grid.cells_dict.values()
    vertices = np.array(grid.points, float)
    return vertices, cells, 1 + (np.abs(vertices[cells].mean(axis=1)).max(axis=1) > 30)


def volumes(model):
    """Return each tissue's volume in ml."""
    mesh = model._head.mesh
    jacobians = corner_jacobians(mesh.vertices, mesh.cells)
    assert jacobians.min() > 0
    sizes = jacobians.mean(axis=1) / (6 if mesh.shape.simplex else 1)
    return 1e6 * np.bincount(mesh.labels, sizes)


def assert_is_box(model):
    np.testing.assert_allclose(volumes(model), [216, 1728 - 216], rtol=1e-6)
    assert len(model._head.mesh.vertices) == 125


def write(path, file_format, binary, kind="tetra"):
    vertices, cells, labels = box(kind)
    names = ["gmsh:physical", "gmsh:geometrical"] if path.suffix == ".msh" else ["id"]
    mesh = meshio.Mesh(
        vertices, [(kind, cells)], cell_data={n: [labels] for n in names}
    )
    mesh.write(path, file_format, **({} if binary is None else {"binary": binary}))
    return path


@pytest.mark.parametrize("kind", ["tetra", "hexahedron"])
@pytest.mark.parametrize(
    "name, file_format, binary",
    [
        ("a b é.msh", "gmsh22", False),
        ("a.msh", "gmsh22", True),
        ("a.VTK", "vtk", False),
        ("a.vtk", "vtk42", True),
        ("a.vtu", "vtu", True),
        ("a.mesh", "medit", None),
    ],
)
def test_files(tmp_path, name, file_format, binary, kind):
    path = write(tmp_path / name, file_format, binary, kind)
    assert_is_box(make_mesh_model(path, TISSUES))
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ValueError, match="truncated"):
        make_mesh_model(path, TISSUES)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_text_as_editors_save_it(tmp_path, encoding, newline):
    path = write(tmp_path / "a.msh", "gmsh22", False)
    names = '$PhysicalNames\n1\n3 2 "crâne"\n$EndPhysicalNames\n$Nodes'
    text = path.read_text().replace("$Nodes", names)
    path.write_text(text, encoding, newline=newline)
    assert_is_box(make_mesh_model(path, TISSUES))


@pytest.mark.parametrize("name, kind", [("a.msh", "gmsh22"), ("a.vtk", "vtk")])
def test_a_false_header_is_refused(tmp_path, name, kind):
    path = write(tmp_path / name, kind, False)
    path.write_text(path.read_text().replace("125", "90000000", 1))
    with pytest.raises(ValueError, match="claims 90,000,000"):
        make_mesh_model(path, TISSUES)


@pytest.mark.parametrize("kind", ["tetra", "hexahedron"])
def test_arrays_in_any_convention(kind):
    vertices, cells, labels = box(kind)
    corners = vertices[cells].reshape(-1, 3)
    for mesh in (
        (vertices * [-1e-3, 1e-3, 1e-3], cells.astype(">u2"), labels[:, None]),
        (vertices.astype(">f4"), cells + 1.0, labels.astype(float)),
        (np.vstack([[1e6] * 3, vertices]), cells + 1, labels),
        (corners, np.arange(cells.size).reshape(cells.shape), labels),
    ):
        assert_is_box(make_mesh_model(mesh, TISSUES))


def test_pyvista_voxels_and_label_names():
    grid = pyvista.ImageData(dimensions=(5, 5, 5), spacing=(30,) * 3, origin=(-60,) * 3)
    grid["part"] = 1 + (np.abs(grid.cell_centers().points).max(axis=1) > 30)
    assert_is_box(make_mesh_model(grid, TISSUES))
    grid["other"] = np.arange(grid.n_cells)
    with pytest.raises(ValueError, match="name one with `labels`"):
        make_mesh_model(grid, TISSUES)
    assert_is_box(make_mesh_model(grid, TISSUES, labels="part"))
    with pytest.raises(ValueError, match="make_surface_model"):
        make_mesh_model(pyvista.Sphere(), TISSUES)


def test_quadratic_tetrahedra_keep_their_curves():
    vertices, cells, labels = box()
    middles = vertices[cells[:, TETRAHEDRON.edges]].mean(axis=2).reshape(-1, 3)
    middles[(middles == [15, 0, 60]).all(axis=1), 2] += 2
    numbers = len(vertices) + np.arange(len(middles)).reshape(-1, 6)
    arrays = np.vstack([vertices, middles]), np.hstack([cells, numbers]), labels
    mesh = make_mesh_model(arrays, TISSUES)._head.mesh
    np.testing.assert_allclose(mesh.curved_points, [[0.015, 0, 0.062]])
    ends = mesh.vertices[mesh.curved_edges[0]]
    np.testing.assert_allclose(ends, [[0, 0, 0.06], [0.03, 0, 0.06]])


def test_tensors_follow_their_cells_when_others_are_dropped():
    vertices, cells, labels = box()
    centers = vertices[cells].mean(axis=1)
    tensors = (labels == 1)[:, None, None] * np.eye(3) * (100 + centers[:, None])
    labels[centers[:, 2] < -30] = 7
    arrays = vertices, cells, labels
    model = make_mesh_model(arrays, {**TISSUES, 7: None}, tensors=tensors)
    assert len(model._head.tensor_cells) == (labels == 1).sum()
    expected = 100 + 1e3 * model._head.mesh.centers[model._head.tensor_cells]
    np.testing.assert_allclose(np.einsum("nii->ni", model._head.tensors), expected)


def test_bad_meshes():
    vertices, cells, labels = box()
    folded, flat = vertices.copy(), cells.copy()
    folded[62] += [47, 3, 1]
    flat[5, 1] = flat[5, 0]
    for mesh, message in [
        ((vertices, cells, labels[1:]), "383 labels for 384 cells"),
        ((vertices[:100], cells, labels), "there are 100 vertices"),
        ((vertices, cells[:, :3], labels), "must have shape"),
        ((vertices * np.nan, cells, labels), "finite"),
        ((vertices, cells, labels / 3), "whole numbers"),
        ((vertices, cells, labels + 1), "no conductivity for label 3"),
        ((vertices * 100, cells, labels), "Cannot tell the unit"),
        ((vertices, flat, labels), "flat or twisted"),
        ((folded, cells, labels), "overlap"),
        ((vertices, np.vstack([cells, cells[:1]]), np.append(labels, 1)), "twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            make_mesh_model(mesh, TISSUES)


def with_hanging_nodes(vertices, cells, labels, split):
    """Cut some hexahedra into eight, and leave their neighbours whole."""
    weights = np.indices((2, 2, 2)).reshape(3, -1).T[:, None] + HEXAHEDRON.corners
    corners = vertices[cells[split]]
    low, size = corners.min(axis=1), np.ptp(corners, axis=1)
    added = (low[:, None, None] + size[:, None, None] * weights / 2).reshape(-1, 3)
    children = len(vertices) + np.arange(len(added)).reshape(-1, 8)
    return (
        np.vstack([vertices, added]),
        np.vstack([cells[~split], children]),
        np.append(labels[~split], labels[split].repeat(8)),
    )


def test_hanging_nodes_are_refused():
    vertices, cells, labels = box("hexahedron")
    # The inner cube's 24 faces each lie against four smaller ones.
    with pytest.raises(ValueError, match="120 faces lie against.*hanging nodes"):
        make_mesh_model(
            with_hanging_nodes(vertices, cells, labels, labels == 1), TISSUES
        )
    everywhere = with_hanging_nodes(vertices, cells, labels, labels > 0)
    np.testing.assert_allclose(
        volumes(make_mesh_model(everywhere, TISSUES)), [216, 1512]
    )


@pytest.mark.parametrize("kind", ["tetra", "hexahedron"])
def test_parts_whose_vertices_differ_by_rounding_are_refused(kind):
    vertices, cells, labels = box(kind)
    cells = np.where(labels[:, None] == 1, cells + len(vertices), cells)
    with pytest.raises(ValueError, match="No current crosses"):
        make_mesh_model(
            (np.vstack([vertices, 0.9999 * vertices]), cells, labels), TISSUES
        )


def test_a_crack_is_refused_unless_it_is_a_fold_of_the_skin():
    grid = hexahedra(pyvista.ImageData(dimensions=(31,) * 3, spacing=(4,) * 3))
    (cells,) = grid.cells_dict.values()
    labels, one = np.ones(len(cells), int), np.arange(len(cells)) == 13965
    with pytest.raises(ValueError, match="30 faces lie against"):
        make_mesh_model(with_hanging_nodes(grid.points, cells, labels, one), TISSUES)
    with warnings.catch_warnings(action="error"):
        make_mesh_model((grid.points, cells[~one], labels[~one]), TISSUES)
    outer = np.arange(len(cells)) == 465
    with pytest.warns(RuntimeWarning, match="taken for a fold of the skin"):
        make_mesh_model(with_hanging_nodes(grid.points, cells, labels, outer), TISSUES)


def test_cells_may_overlap_by_slivers_only():
    grid = pyvista.ImageData(dimensions=(41,) * 3, spacing=(3,) * 3).to_tetrahedra(6)
    (cells,) = grid.cells_dict.values()

    def make(shift):
        vertices = np.array(grid.points, float)
        vertices[len(vertices) // 2] += shift * np.array([1, 0.002, 0.001])
        return make_mesh_model((vertices, cells, np.ones(len(cells))), TISSUES)

    assert volumes(make(3.1)).sum() == pytest.approx(1728, abs=0.01)
    with pytest.raises(ValueError, match="overlap others.*Untangle"):
        make(4.5)


@pytest.mark.parametrize("name", ["sphere3.msh", "sphere3_v4_1_binary.msh"])
def test_simnibs_spheres(data, name):
    with pytest.warns(RuntimeWarning, match="no grey matter"):
        model = make_mesh_model(data / "meshes" / name, "simnibs")
    exact = 4 / 3 * np.pi * np.array([8.5, 9, 9.5]) ** 3
    np.testing.assert_allclose(volumes(model).cumsum(), exact, rtol=0.01)


def test_unordered_nodes_and_a_newborn(data):
    names = ("scalp", "skull", "csf", "brain")
    tissues = {k: Tissue(name, 0.3, k == 3) for k, name in enumerate(names)}
    model = make_mesh_model(data / "meshes/test_sphere_tet.msh", tissues)
    exact = 4 / 3 * np.pi * np.array([7.8, 8, 8.6, 9.2]) ** 3
    np.testing.assert_allclose(volumes(model)[::-1].cumsum(), exact, rtol=0.01)

    mesh = loadmat(data / "meshes/NNEIDORS_ex.mat", simplify_cells=True)["Mesh"]
    tissues = {1: Tissue("soft", 0.3, sources=True), 2: Tissue("skull", 0.03)}
    model = make_mesh_model((mesh["Nodes"], mesh["Tetra"], mesh["mat_ref"]), tissues)
    np.testing.assert_array_equal(model._head.mesh.vertices, mesh["Nodes"])
    assert 500 < volumes(model).sum() < 1000
