"""FieldTrip's structures, laid out as its ft_datatype_* functions describe them."""

import h5py
import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_fem
from mne_fem import Tissue
from mne_fem.builders.from_bem import as_head_model, count_layers, read_bem
from mne_fem.builders.presets import resolve_tissues
from mne_fem.cli import main
from mne_fem.formats.frames import to_model
from mne_fem.formats.segmentation import read_segmentation
from mne_fem.formats.surfaces.loading import load_surfaces
from mne_fem.validation.layouts import point_sources
from tests.blobs import ball, tissue_volumes, volume
from tests.boxes import box
from tests.matlab import save

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHAPE = (19, 21, 20)
# From voxels that count from 1 to mm, with the axes out of order.
TRANSFORM = np.array([[0, 10, 0, -90], [0, 0, 10, -70], [10, 0, 0, 5], [0, 0, 0, 1.0]])
RADIUS = 10 * np.linalg.norm(
    np.moveaxis(np.indices(SHAPE), 0, 3) - (9, 10.3, 9), axis=3
)
SHELLS = np.digitize(RADIUS, [88, 72, 55])  # scalp 1, skull 2, brain 3
EXPECTED = np.array(["air", "scalp", "skull", "brain"])[SHELLS]
FIVE = np.array(["air", "scalp", "skull", "csf", "grey", "white"])[
    np.digitize(RADIUS, [88, 72, 55, 42, 28])
]


def volume_struct(**fields):
    dim = np.array(SHAPE, float)
    return {
        "dim": dim,
        "transform": TRANSFORM,
        "unit": "mm",
        "cfg": {"a": "b"},
    } | fields


def names_of_voxels(path, tissues="fieldtrip"):
    scan = read_segmentation(path)
    found, numbers = resolve_tissues(
        tissues, scan.labels, scan.legend, zero_is_air=True
    )
    return np.array([t.name for t in found] + ["air"])[numbers[scan.indices]]


def test_the_template_segmentation_has_numbers_only(mat):
    path = mat(mri=volume_struct(seg=SHELLS.astype("u1"), anatomy=RADIUS))
    assert_array_equal(names_of_voxels(path), EXPECTED)


def test_labels_go_by_their_names_in_any_order(mat):
    order = ["csf", "gray", "scalp", "skull", "white"]  # as ft_checkdata sorts them
    indexed = sum(
        i * (name.replace("ay", "ey") == FIVE) for i, name in enumerate(order, 1)
    )
    path = mat(seg_i=volume_struct(tissue=indexed.astype(float), tissuelabel=order))
    assert_array_equal(names_of_voxels(path), FIVE)
    mine = {name.upper(): Tissue(name, 1.0, True) for name in order}
    assert_array_equal(names_of_voxels(path, mine) == "gray", FIVE == "grey")


@pytest.mark.parametrize("filled", [False, True])
def test_one_mask_for_each_tissue(mat, filled):
    compare = np.greater_equal if filled else np.equal
    masks = {
        n: compare(SHELLS, i) for i, n in enumerate(["scalp", "skull", "brain"], 1)
    }
    path = mat(mri=volume_struct(anatomy=RADIUS), segmented=volume_struct(**masks))
    assert_array_equal(names_of_voxels(path), EXPECTED)
    with pytest.raises(ValueError, match=r"no numbers.*\['brain', 'scalp', 'skull'\]"):
        names_of_voxels(path, {1: Tissue("brain", 0.3, True)})


def test_probabilities_within_masks(mat):
    maps = {
        n.replace("ey", "ay"): 0.1 + 0.6 * (n == FIVE) for n in ("grey", "white", "csf")
    }
    gap = (FIVE == "csf") & (RADIUS > 53)  # which only the brain's mask covers
    maps = {name: values * (SHELLS == 3) * ~gap for name, values in maps.items()}
    masks = {"brain": SHELLS == 3, "skull": SHELLS == 2, "scalp": SHELLS > 0}
    assert_array_equal(names_of_voxels(mat(s=volume_struct(**maps, **masks))), FIVE)


@pytest.mark.parametrize(
    ("unit", "scale"), [("mm", 1), ("cm", 10), ("m", 1e3), ("", 10)]
)
def test_voxels_count_from_one(mat, unit, scale):
    transform = np.diag([1 / scale] * 3 + [1]) @ TRANSFORM
    fields = volume_struct(seg=SHELLS.ravel("F"), transform=transform, unit=unit)
    scan = read_segmentation(mat(**fields))  # as save -struct does
    assert_array_equal(scan.indices, SHELLS)
    assert_allclose(scan.affine @ [0, 2, 5, 1], [-60, -10, 15, 1])


def test_the_real_template_matches_its_nifti(data, tmp_path):
    image = nibabel.load(data / "segmentations/standard_seg.nii.gz")
    from_one = nibabel.affines.from_matvec(np.eye(3), [-1, -1, -1])
    mri = {
        "dim": np.array(image.shape),
        "transform": image.affine @ from_one,
        "seg": np.asarray(image.dataobj, "u1"),
    }
    ours = read_segmentation(save(tmp_path / "standard_seg.mat", "5", mri=mri))
    assert_array_equal(ours.indices, mri["seg"])
    assert_allclose(ours.affine, image.affine)


def test_a_model_from_a_segmentation_is_where_the_file_says(tmp_path, subject):
    seg = volume_struct(
        seg=SHELLS, seglabel=["scalp", "skull", "brain"], coordsys="scanras"
    )
    path = save(tmp_path / "seg.mat", "5", seg=seg)
    model = mne_fem.make_volume_model(path, "fieldtrip", resolution=10, **subject)
    vertices = 1e3 * model._head.mesh.vertices
    center = TRANSFORM[:3] @ [10, 11.3, 10, 1] - (5, -30, 12)
    assert_allclose((vertices.min(axis=0) + vertices.max(axis=0)) / 2, center, atol=4)


def test_frames(subject):
    point = [10, 20, 30, 1]
    assert_allclose(to_model("scanlps", **subject) @ point, [-0.015, 0.01, 0.018, 1])
    assert_allclose(to_model("freesurfer", **subject) @ point, [0.01, 0.02, 0.03, 1])
    assert_allclose(to_model("neuromag", None, None) @ point, [0.01, 0.02, 0.03, 1])
    with pytest.warns(RuntimeWarning, match="ctf coordinates, whose axes are ALS"):
        assert_allclose(to_model("ctf", None, None) @ point, [0.01, 0.02, 0.03, 1])
    with pytest.raises(ValueError, match="acpc coordinates.*scanras"):
        to_model("acpc", **subject)
    for frame in ("ctf", "neuromag"):
        with pytest.raises(ValueError, match="Leave out subject"):
            to_model(frame, **subject)
    with pytest.raises(ValueError, match="left-handed"):
        to_model("las", None, None)


def boundaries(*radii, key="pos", **fields):
    balls = (ball(radius, 60, (0.1, 0.2, 0.3)) for radius in radii)
    return tuple({key: v, "tri": t + 1.0} | fields for v, t in balls)


def test_a_bem_gives_each_boundary_its_conductivity(mat):
    bnd, cond = boundaries(9.2, 8.6, 8.0, key="pnt"), np.array([0.43, 0.0041, 0.33])
    vol = {"bnd": bnd, "cond": cond, "type": "dipoli", "unit": "cm", "mat": np.eye(9)}
    path = mat(vol=vol, mesh=boundaries(9.2, 8.6, 8.0))
    layers = read_bem(path)
    assert [layer["sigma"] for layer in layers] == [0.33, 0.0041, 0.43]
    assert_allclose(layers[0]["rr"], bnd[2]["pnt"] / 100)
    assert_array_equal(layers[0]["tris"], bnd[2]["tri"] - 1)


def test_a_head_in_ctf_coordinates_gives_the_same_forward(sample, tmp_path):
    """With the manual's trans from fiducials, against the same head as MNE has it."""
    layers = mne.read_bem_surfaces(sample.bem("320-320-320-bem"))
    to_head = mne.transforms.invert_transform(mne.read_trans(sample.trans))
    lpa, nasion, rpa = (point["r"] for point in sample.info["dig"][:3])
    origin = (lpa + rpa) / 2
    x, z = nasion - origin, np.cross(nasion - origin, lpa - rpa)
    axes = np.array([v / np.linalg.norm(v) for v in (x, np.cross(z, x), z)])

    def in_ctf(points):
        return (mne.transforms.apply_trans(to_head, points) - origin) @ axes.T

    bnd = tuple({"pos": 1e3 * in_ctf(s["rr"]), "tri": s["tris"] + 1} for s in layers)
    vol = {"bnd": bnd, "cond": np.array([s["sigma"] for s in layers])}
    path = save(
        tmp_path / "vol.mat", "7.3", vol=vol | {"unit": "mm", "coordsys": "ctf"}
    )
    points = {"nasion": nasion, "lpa": lpa, "rpa": rpa}
    fiducials = mne.channels.make_dig_montage(
        **{name: axes @ (at - origin) for name, at in points.items()}, coord_frame="mri"
    )
    trans = mne.channels.compute_native_head_t(fiducials)
    picks = mne.pick_types(sample.info, meg="mag", eeg=True, exclude=())[::12]
    info, rr = mne.pick_info(sample.info, picks), np.array([[0.03, -0.02, 0.05]])
    for channel in info["chs"]:
        if channel["ch_name"].startswith("EEG"):
            channel["loc"][3:6] = 0  # its reference is off this coarse scalp
    with pytest.warns(RuntimeWarning, match="axes are ALS"):
        ours = mne_fem.make_forward_solution(
            info, trans, point_sources(in_ctf(rr)), path
        )
    theirs = mne_fem.make_forward_solution(
        info, sample.trans, point_sources(rr), layers
    )
    for kind in ("mag", "eeg"):
        rows = np.array(info.get_channel_types()) == kind
        a, b = (forward["sol"]["data"][rows] for forward in (ours, theirs))
        assert np.linalg.norm(a - b) < 2e-3 * np.linalg.norm(b)


def test_a_single_shell(mat):
    (bnd,) = boundaries(8.0)
    path = mat(vol={"bnd": bnd, "type": "singleshell", "unit": "cm"})
    assert count_layers(read_bem(path)) == 1
    model = mne_fem.make_surface_model(path, [0.3], resolution=30)
    assert_allclose(tissue_volumes(model), volume(ball(0.08, 60)))


@pytest.mark.parametrize("kind", [tuple, list])
def test_boundaries_without_a_model(mat, kind):
    path = mat(bnd=kind(boundaries(12.0, 10.0, unit="mm", coordsys="acpc")))  # a rat
    sizes = [np.ptp(s.vertices, axis=0).max() for s in load_surfaces(path, "auto")]
    assert_allclose(sizes, [0.020, 0.024], rtol=0.05)
    with pytest.raises(ValueError, match="no conductivities.*make_surface_model"):
        read_bem(path)


def mesh_struct(shape, **fields):
    mesh = box(shape, 2)
    return {
        "pos": 1.5 * mesh.vertices,
        shape[:3]: mesh.cells + 1.0,
        "tissue": mesh.labels[:, None] + 1.0,
        "tissuelabel": ["skull", "gray"],
        "unit": "dm",
    } | fields


def tissues_by_side(model):
    """Return the tissues where x is small and where it is large."""
    mesh = model._head.mesh
    x = mesh.vertices[mesh.cells, 0].mean(axis=1)
    assert_allclose(mesh.vertices.max(), 0.15)
    return [model.tissues[mesh.labels[cell]] for cell in (x.argmin(), x.argmax())]


@pytest.mark.parametrize("shape", ["tetrahedra", "hexahedra"])
def test_a_mesh(mat, shape):
    path = mat(mesh=mesh_struct(shape))
    expected = [Tissue("skull", 0.01), Tissue("grey", 0.33, True)]
    assert tissues_by_side(mne_fem.make_mesh_model(path, "fieldtrip")) == expected
    with pytest.raises(ValueError, match="no conductivities.*make_mesh_model"):
        as_head_model(path)


@pytest.mark.parametrize("first", [0, 1])
def test_a_fem_model_has_its_own_conductivities(mat, first):
    mesh = mesh_struct("hexahedra", cond=np.array([1.2, 0.25]), type="simbio")
    mesh |= {"tissuelabel": ["cyst", "gray"], "tissue": mesh["tissue"] - 1 + first}
    expected = [Tissue("cyst", 1.2), Tissue("grey", 0.25, True)]
    assert tissues_by_side(as_head_model(mat(headmodel=mesh))) == expected


@pytest.mark.parametrize("labels", [(1, 2), (0, 1), (3, 7)])
def test_a_duneuro_model_has_its_conductivities_in_cfg(mat, labels):
    mesh = mesh_struct("hexahedra")
    names = dict(zip(labels, ["skull", "gray"], strict=True))
    model = mesh | {
        "type": "duneuro",
        "hex": mesh["hex"][:, [0, 1, 3, 2, 4, 5, 7, 6]],  # DUNE's order
        "tissue": np.take(labels, mesh["tissue"].astype(int) - 1),
        "tissuelabel": [names.get(i, "") for i in range(min(labels[0], 1), 8)],
        "cfg": {"conductivity": np.array([0.0042, 0.25]), "previous": []},
    }
    model["tissuelabel"] = model["tissuelabel"][: labels[1] + (labels[0] == 0)]
    path = mat(headmodel=model, mesh=mesh)
    expected = [Tissue("skull", 0.0042), Tissue("grey", 0.25, True)]
    assert tissues_by_side(mne_fem.make_mesh_model(path, "fieldtrip")) == expected
    assert tissues_by_side(as_head_model(path)) == expected


def test_a_duneuro_model_with_tensors(mat):
    tensor = np.array([[0.4, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.3]])
    columns = np.column_stack([0.01 * np.eye(3).ravel(), tensor.ravel()])
    model = mesh_struct("hexahedra", type="duneuro", cfg={"conductivity": columns})
    head = as_head_model(mat(headmodel=model))._head
    assert head.tissues[0] == Tissue("skull", 0.01)
    assert_array_equal(head.tensor_cells, np.flatnonzero(head.mesh.labels == 1))
    assert_allclose(head.tensors, [tensor] * 4)
    model["cfg"] = {"conductivity": np.ones(3)}
    with pytest.raises(ValueError, match="3 values for 2 tissues"):
        as_head_model(mat(headmodel=model))


def test_a_model_that_lost_its_coordsys(mat, subject):
    model = mesh_struct("hexahedra", type="simbio", cond=np.array([0.01, 0.3]))
    realigned = {"coordsys": "ctf", "previous": {"coordsys": "acpc"}}
    path = mat(headmodel=model | {"cfg": {"previous": [{"previous": realigned}]}})
    with pytest.warns(RuntimeWarning, match="ctf coordinates, whose axes are ALS"):
        as_head_model(path)
    with pytest.raises(ValueError, match="in ctf coordinates.*Leave out subject"):
        mne_fem.make_mesh_model(path, "fieldtrip", **subject)
    with pytest.raises(ValueError, match="unrecorded coordinates"):
        mne_fem.make_mesh_model(mat(headmodel=model), "fieldtrip", **subject)
    with pytest.warns(RuntimeWarning, match="dropped the mesh's coordsys.*the nose"):
        as_head_model(mat(headmodel=model | {"pos": model["pos"] * [1.2, 1, 1]}))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_an_hbf_model_has_both_sides_of_each_boundary(mat, count):
    inside = [0.33, 0.0041, 0.43][:count]
    vol = {"bnd": boundaries(*[80, 86, 92][:count]), "type": "hbf", "unit": "mm"}
    cond = np.array([inside, [*inside[1:], 0]])
    assert [s["sigma"] for s in read_bem(mat(vol=vol | {"cond": cond}))] == inside
    with pytest.raises(ValueError, match="contradicts its boundaries"):
        read_bem(mat(vol=vol | {"cond": cond[::-1, ::-1] + 0.1}))


def test_two_labels_of_one_kind_keep_their_values(mat):
    mesh = mesh_struct(
        "hexahedra", cond=np.array([0.2, 0.3]), tissuelabel=["gm", "cortex"]
    )
    found = tissues_by_side(mne_fem.make_mesh_model(mat(m=mesh), "fieldtrip"))
    assert [tissue.conductivity for tissue in found] == [0.2, 0.3]


def test_conductivities_per_millimetre_are_refused(mat):
    path = mat(m=mesh_struct("hexahedra", cond=np.array([1e-5, 3.3e-4])))
    with pytest.raises(ValueError, match="S/mm.*conductivity"):
        as_head_model(path)
    values = {"skull": 0.01, "grey": 0.33}
    model = mne_fem.make_mesh_model(path, "fieldtrip", conductivity=values)
    assert {t.name: t.conductivity for t in model.tissues} == values
    vol = {"bnd": boundaries(90, 80), "cond": np.array([4e-4, 3e-4])}
    with pytest.raises(ValueError, match="S/mm.*conductivity"):
        read_bem(mat(vol=vol))


def test_the_command_line_takes_names(tmp_path):
    path = save(tmp_path / "mesh.mat", "7.3", mesh=mesh_struct("hexahedra"))
    tissues = ["--tissues", "skull:bone:0.02", "gray:cortex:0.3:sources"]
    assert main(["model", "--mesh", str(path), *tissues, "-o", f"{path}.h5"]) == 0
    expected = [Tissue("bone", 0.02), Tissue("cortex", 0.3, True)]
    assert tissues_by_side(mne_fem.read_model(f"{path}.h5")) == expected


HEXES = mesh_struct("hexahedra")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": HEXES, "b": HEXES}, "more than one volume mesh: a, b"),
        ({"elec": {"elecpos": np.eye(3)}}, r"no volume mesh.*elec \(with elecpos\)"),
        ({"a": {"hex": HEXES["hex"], "pos": HEXES["pos"]}}, "no field 'tissue'"),
        ({"a": HEXES | {"unit": "inch"}}, "head.mat: its unit is 'inch'"),
        (
            {"a": HEXES | {"tissuelabel": ["dura", "gray"]}},
            "no conductivity for 'dura'",
        ),
        ({"a": HEXES | {"hex": HEXES["hex"] - 1}}, "refer to vertices -1"),
    ],
)
def test_bad_meshes(mat, variables, message):
    with pytest.raises(ValueError, match=message):
        mne_fem.make_mesh_model(mat(**variables), "fieldtrip")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"a": SHELLS, "b": SHELLS}, r"several volumes of labels, \['a', 'b'\]"),
        ({"anatomy": RADIUS}, "not a label volume"),
        ({"seg": SHELLS, "transform": np.zeros((4, 4))}, "no invertible 4 by 4"),
        ({"seg": SHELLS[1:]}, "holds no segmentation"),
    ],
)
def test_bad_segmentations(mat, fields, message):
    with pytest.raises(ValueError, match=message):
        read_segmentation(mat(seg=volume_struct(**fields)))


def test_a_file_cut_short(mat):
    path = mat(seg=volume_struct(seg=SHELLS))
    whole = path.read_bytes()
    for length in (0, 50, 200, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="head.mat: it is truncated, damaged"):
            read_segmentation(path)


def test_a_file_that_claims_too_much(tmp_path):
    path = save(tmp_path / "head.mat", "7.3", seg=volume_struct())
    with h5py.File(path, "r+") as file:
        file["seg"].create_dataset("seg", (10**5,) * 3, "f8", chunks=True)
    with pytest.raises(MemoryError, match="head.mat needs about 8e"):
        read_segmentation(path)


def test_air_of_a_tiny_conductivity_is_left_out(mat):
    mesh = mesh_struct("hexahedra", cond=np.array([2.5e-14, 0.3]))
    model = as_head_model(mat(m=mesh | {"tissuelabel": ["sinus", "gray"]}))
    assert model.tissues == (Tissue("grey", 0.3, True),)
    assert len(model._head.mesh.cells) == 4
