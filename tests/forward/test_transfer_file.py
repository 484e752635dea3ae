"""A saved transfer gives the same Forward, now and in later releases."""

import json
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from mne.utils import object_diff

import mne_fem
from mne_fem.formats.hdf5 import write_json
from mne_fem.source_models.table import SOURCE_MODELS
from mne_fem.validation.layouts import point_sources, sensor_info, vector_magnetometers
from tests.builders.test_from_mesh import TISSUES, box
from tests.folded_heads import in_shell, millilitres
from tests.real_data import errors
from tests.voxel_spheres import voxel_sphere

FIXTURE = Path(__file__).parents[1] / "fixtures" / "transfer-v1.h5"
POINTS = np.array([[0.01, -0.02, 0.005], [-0.012, 0.003, 0.021]])
TRANS = mne.Transform("head", "mri", mne.transforms.translation(0.001, 0.002, 0.003))


def tiny_transfer(kind="hexahedron", **options):
    """Three coils and three electrodes on a cube, as in fixtures/transfer-v1.h5."""
    info = sensor_info(
        0.06 * np.eye(3), *vector_magnetometers(np.array([[0, 0.02, 0.1]]))
    )
    info["bads"] = [info["ch_names"][4]]
    model = mne_fem.make_mesh_model(box(kind), TISSUES)
    return mne_fem.make_transfer(info, TRANS, model, **options)


def round_trip(transfer, folder):
    transfer.save(folder / "a é-transfer.h5")
    read = mne_fem.read_transfer(folder / "a é-transfer.h5")
    np.testing.assert_array_equal(read.gain(POINTS), transfer.gain(POINTS))
    assert read.ch_names == transfer.ch_names and repr(read) == repr(transfer)
    return read


@pytest.mark.parametrize(
    "options",
    [
        *({"source_model": name} for name in SOURCE_MODELS),
        {"source_model": mne_fem.Multipole(degree=np.int64(2), n_nodes=20), "order": 1},
        {"method": mne_fem.DiscontinuousGalerkin(penalty=3, conservative=False)},
    ],
)
def test_every_method_survives(tmp_path, options):
    transfer = tiny_transfer("tetra", **options)
    read = round_trip(transfer, tmp_path)
    assert (
        read._solved.matrix.discretization.method
        == transfer._solved.matrix.discretization.method
    )
    assert not object_diff(read.info, transfer.info)


def test_implanted_contacts(tmp_path):
    info = mne.create_info(["deep", "on top"], 1000.0, ["seeg", "ecog"])
    info["chs"][0]["loc"][:3], info["chs"][1]["loc"][:3] = [0.02, 0, 0], [0, 0, 0.02]
    model = mne_fem.make_mesh_model(box(), TISSUES)
    round_trip(mne_fem.make_transfer(info, TRANS, model), tmp_path)


def test_a_compensated_ctf_forward_is_written_as_before(tmp_path, data):
    raw = mne.io.read_raw_fif(
        data / "meg/ctf_comp_raw.fif"
    ).apply_gradient_compensation(3)
    model = voxel_sphere(8, radii=(40, 48, 56, 64))
    transfer = mne_fem.make_transfer(raw.info, TRANS, model, eeg=False)
    forwards = []
    for each in (transfer, round_trip(transfer, tmp_path)):
        path = tmp_path / f"{len(forwards)}-fwd.fif"
        each.make_forward(point_sources(POINTS)).save(path)
        forwards.append(mne.read_forward_solution(path))
    assert not object_diff(*forwards)


def test_version_1_stays_readable():
    read = mne_fem.read_transfer(FIXTURE)
    fresh = tiny_transfer(source_model="partial_integration")
    assert read.info["bads"] == fresh.info["bads"] and read.trans == fresh.trans
    errors = np.abs(read.gain(POINTS) - fresh.gain(POINTS)).max(axis=1)
    assert (errors < 0.02 * np.abs(fresh.gain(POINTS)).max(axis=1)).all()


def shuffle_the_unknowns(monkeypatch):
    def shuffled(points):
        return np.random.default_rng(0).permutation(len(points))

    for module in ("geometry", "discontinuous"):
        monkeypatch.setattr(f"mne_fem.spaces.{module}.morton_order", shuffled)


def assert_same_gain(transfer, expected):
    scale = np.abs(expected).max(axis=1, keepdims=True)
    assert np.abs((transfer.gain(POINTS) - expected) / scale).max() < 1e-6


def test_version_1_opens_whatever_order_the_solver_uses(monkeypatch):
    before = mne_fem.read_transfer(FIXTURE)
    expected = before.gain(POINTS)
    shuffle_the_unknowns(monkeypatch)
    after = mne_fem.read_transfer(FIXTURE)
    dofs = [each._solved.matrix.discretization.space.dofs for each in (before, after)]
    assert (dofs[0] != dofs[1]).mean() > 0.9
    assert_same_gain(after, expected)


@pytest.mark.parametrize("method", ["cg", "dg"])
def test_files_pass_both_ways_between_orderings(tmp_path, monkeypatch, method):
    transfer = tiny_transfer("tetra", source_model="subtraction", method=method)
    expected = transfer.gain(POINTS)
    transfer.save(tmp_path / "first.h5")
    shuffle_the_unknowns(monkeypatch)
    read = mne_fem.read_transfer(tmp_path / "first.h5")
    assert_same_gain(read, expected)
    read.save(tmp_path / "second.h5")
    monkeypatch.undo()
    assert_same_gain(mne_fem.read_transfer(tmp_path / "second.h5"), expected)


def test_wrong_files(tmp_path):
    with pytest.raises(ValueError, match="holds a transfer.*read_transfer"):
        mne_fem.read_model(FIXTURE)
    with pytest.raises(ValueError, match="holds a head model.*read_model"):
        mne_fem.read_transfer(FIXTURE.with_name("model-v1.h5"))
    (path := tmp_path / "a.h5").write_bytes(FIXTURE.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        mne_fem.read_transfer(path)
    with pytest.raises(FileExistsError):
        mne_fem.read_transfer(FIXTURE).save(path)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"numbering": 0}, "damaged.*not numbered"),
        ({"channels": ["a"]}, "channels do not match"),
        ({"source_model": "unknown"}, "damaged"),
    ],
)
def test_a_file_that_does_not_add_up(tmp_path, change, message):
    (path := tmp_path / "a.h5").write_bytes(FIXTURE.read_bytes())
    with h5py.File(path, "r+") as root:
        description = json.loads(root.pop("description")[...].tobytes())
        write_json(root, "description", description | change)
    with pytest.raises(ValueError, match=message):
        mne_fem.read_transfer(path)


def test_version_2_stays_readable():
    """The files hold the thin sphere of tests/folded_heads.py, from 3 mm voxels."""
    model = mne_fem.read_model(FIXTURE.with_name("model-v2.h5"))
    assert model._head.partial_volumes.resolved and model._head.origin.spacing == 0.006
    assert millilitres(model).sum() == pytest.approx(4e-3 / 3 * np.pi * 29**3, rel=0.03)
    read = mne_fem.read_transfer(FIXTURE.with_name("transfer-v2.h5"))
    fresh = mne_fem.make_transfer(read.info, read.trans, model)
    gains = (transfer.gain(in_shell(18.7)) for transfer in (read, fresh))
    # The file's solutions are for cells that averaged their tissues by another rule.
    assert np.max(list(errors(read.info, *gains).values())) < 0.025


def test_version_3_stays_readable_and_solves_nothing(monkeypatch):
    """The files hold the same sphere, with a role and its provenance."""
    model = mne_fem.read_model(FIXTURE.with_name("model-v3.h5"))
    assert model.tissues[3].role == "skull"
    assert "make_volume_model" in str(model._head.provenance)
    with monkeypatch.context() as patch:
        for name in "fine_fields.solve_uniform_currents", "correction.solve":
            patch.setattr(f"mne_fem.core.cortex.{name}", pytest.fail)
        read = mne_fem.read_transfer(FIXTURE.with_name("transfer-v3.h5"))
        gain = read.gain(in_shell(18.7))
    fresh = mne_fem.make_transfer(read.info, read.trans, model).gain(in_shell(18.7))
    assert np.max(list(errors(read.info, gain, fresh).values())) < 0.005
