"""The template on heads whose true shape is known, and what it promises a group."""

from importlib.resources import files as package_files
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from scipy.linalg import expm

import mne_fem
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.checks.anatomy import check_anatomy
from mne_fem.formats import template as files
from mne_fem.forward.coregistration.fitting import head_frame
from mne_fem.forward.coregistration.landmarks import circumference
from mne_fem.forward.coregistration.placing import place_montage
from mne_fem.forward.coregistration.scalp import Scalp
from mne_fem.head.head import head_of
from mne_fem.template.model import make_template_model
from tests.templates import own_size, toy_template

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BARE = mne.create_info(["Cz"], 100.0, "eeg")


def fitted(info=BARE, **options):
    return make_template_model(info, **toy_template() | options)


def with_montage(montage):
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def person(stretch, seed=0, strays=0, fiducials=True, unit=1):
    """Digitise a stretched scalp with 1 mm of noise, and give the true affine."""
    rng, (scalp, own) = np.random.default_rng(seed), files.fsaverage_scalp()
    affine = head_frame(own @ stretch)
    affine[:3, :3] = affine[:3, :3] @ stretch
    points = rng.choice(scalp.vertices[scalp.vertices[:, 2] > -0.03], 100, False)
    points = apply_trans(affine, points) + 1e-3 * rng.normal(size=(100, 3))
    points[100 - strays :] *= rng.uniform(1.15, 3, (strays, 1))
    marks = zip(("lpa", "nasion", "rpa"), unit * apply_trans(affine, own), strict=True)
    montage = mne.channels.make_dig_montage(
        {f"E{i}": unit * point for i, point in enumerate(points[:40])},
        hsp=unit * points[40:],
        coord_frame="head",
        **dict(marks if fiducials else ()),
    )
    return with_montage(montage), affine


def in_head(trans, src):
    return apply_trans(np.linalg.inv(trans["trans"]), src[0]["rr"])


@pytest.mark.parametrize(
    "seed, strays, fiducials", [(0, 0, True), (1, 20, True), (2, 10, False)]
)
def test_a_stretched_head_is_recovered_despite_strays(seed, strays, fiducials):
    rng = np.random.default_rng(seed)
    shear = 0.005 * rng.normal(size=(3, 3))
    stretch = expm(np.diag(rng.uniform(-0.15, 0.03, 3)) + shear + shear.T)
    info, affine = person(stretch, seed, strays, fiducials)
    model, trans, src = fitted(info)
    exact = apply_trans(affine, own_size()[2][0]["rr"])
    assert np.linalg.norm(in_head(trans, src) - exact, axis=1).mean() < 2e-3
    assert head_of(model).provenance["template"]["strays"] == strays
    turn = trans["trans"][:3, :3]
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=1e-12)
    assert check_anatomy(model).doubts == ()


def test_a_group_shares_its_sources_and_loses_none():
    plain = fitted()[2]
    for stretch in np.diag([0.85, 1, 0.95]), 1.05 * np.eye(3):
        info, _ = person(stretch)
        model, trans, src = fitted(info)
        forward = mne_fem.make_forward_solution(info, trans, src, model)
        for ours, theirs in zip(forward["src"], plain, strict=True):
            np.testing.assert_array_equal(ours["vertno"], theirs["vertno"])
            assert ours["subject_his_id"] == "toy_template"
        anew = mne.surface.complete_surface_info(
            {key: src[0][key] for key in ("rr", "tris")}, do_neighbor_tri=False
        )
        assert np.median(np.linalg.norm(anew["nn"] - src[0]["nn"], axis=1)) < 0.005
    src[0]["rr"][:] = 0  # one person's copy, which the next must not see
    np.testing.assert_array_equal(fitted()[2][0]["rr"], plain[0]["rr"])


@pytest.mark.parametrize("name", ["biosemi64", "GSN-HydroCel-129", "mgh60"])
def test_a_standard_montage_is_not_fitted(name):
    info = with_montage(mne.channels.make_standard_montage(name))
    renamed = info.copy().rename_channels(lambda name: f"x{name}")
    for own in info, renamed, mne.pick_info(info, [3, 9, 20]):
        model, _, src = fitted(own)
        np.testing.assert_array_equal(src[0]["rr"], fitted()[2][0]["rr"])
    assert circumference_of(model) == pytest.approx(0.56, abs=4e-3)


def circumference_of(model):
    """Measure the mesh, and not what the fit says of it."""
    scalp = Scalp(head_of(model))
    return circumference(scalp.skin, scalp.fiducials)


def test_a_forward_places_a_standard_cap_and_refuses_fsaverages_trans():
    info = with_montage(mne.channels.make_standard_montage("biosemi32"))
    model, trans, src = fitted(info, head_circumference=0.5)
    found = mne_fem.make_forward_solution(info, trans, src, model, order=1)
    assert "A standard cap was placed" in mne_fem.describe(found)
    info.set_montage(place_montage("biosemi32", model, trans=trans))
    true = mne_fem.make_forward_solution(info, trans, src, model, order=1)
    np.testing.assert_allclose(found["sol"]["data"], true["sol"]["data"], atol=0.01)
    with pytest.raises(ValueError, match="trans is fsaverage's own"):
        mne_fem.make_forward_solution(info, "fsaverage", src, model)


def test_the_size_of_a_real_head_is_not_misled(sample):
    def around(kinds, change=lambda points: points, **options):
        dig = [p for p in sample.info["dig"] if p["kind"] != 3 or p["ident"]]
        lpa, nasion, rpa = (p["r"] for p in dig if p["kind"] == 1)
        points = change(np.array([p["r"] for p in dig if p["kind"] == kinds]))
        cap = {f"X{i}": at for i, at in enumerate(points)} if kinds == 3 else None
        montage = mne.channels.make_dig_montage(
            cap, nasion, lpa, rpa, points if kinds == 4 else None, coord_frame="head"
        )
        return circumference_of(fitted(montage=montage, **options)[0])

    def with_neck(points):
        turns = np.linspace(0, 2 * np.pi, 12, endpoint=False)
        ring = 0.055 * np.c_[np.cos(turns), np.sin(turns), np.full(12, -2.3)]
        return np.vstack([points, ring])

    def at_tops(points):
        return points + 0.008 * unit_vectors(points - [0, 0.015, 0.045])

    true = around(4)
    assert true == pytest.approx(0.58, abs=0.01)  # its MRI has 0.588
    assert around(4, with_neck) == pytest.approx(true, abs=1e-3)
    assert around(None) == pytest.approx(true, abs=0.015)  # fiducials alone
    assert around(3, at_tops) == pytest.approx(true, abs=0.02)  # and not 0.645
    assert around(3, at_tops, head_circumference=0.57) == pytest.approx(0.57, abs=4e-3)


def test_a_circumference_scales_it_and_a_placed_cap_fits():
    model, trans, src = fitted(head_circumference=0.52, conductivity={"skull": 0.02})
    assert model.tissues[2].conductivity == 0.02
    ring = "Fpz Fp1 AF7 F7 FT7 T7 TP7 P7 PO7 O1 Oz O2 PO8 P8 TP8 T8 FT8 F8 AF8 Fp2"
    info = with_montage(place_montage(ring.split(), model, trans=trans))
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    around = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1).sum()
    assert around == pytest.approx(0.52, rel=0.015)
    info = with_montage(place_montage("biosemi64", model, trans=trans))
    again = fitted(info)[1:]  # a placed cap is as good as a digitised one
    assert np.abs(in_head(*again) - in_head(trans, src)).max() < 1e-3


def test_the_templates_own_fiducials_leave_it_as_it_is():
    own = files.fsaverage_scalp()[1]
    marks = dict(zip(("lpa", "nasion", "rpa"), own, strict=True))
    montage = mne.channels.make_dig_montage(
        {"A": [0, 0, 0.03]}, **marks, coord_frame="mri"
    )
    info = mne.create_info(["A"], 100.0, "seeg").set_montage(montage)
    _, trans, _ = fitted(info)
    contact = apply_trans(trans, info["chs"][0]["loc"][:3])
    np.testing.assert_allclose(contact, [0, 0, 0.03], atol=1e-4)


def test_an_infant_gets_thin_layers_and_a_grid(tmp_path):
    toy = Path(toy_template()["subjects_dir"], "toy_template")
    for name in ("mri", "bem"):
        (tmp_path / "baby" / name).mkdir(parents=True)
    image = nibabel.load(toy / files.ASEG)
    affine = np.diag([0.66, 0.66, 0.66, 1]) @ image.affine
    nibabel.MGHImage(image.dataobj[:], affine).to_filename(
        tmp_path / "baby" / files.ASEG
    )
    options = dict(subject="baby", subjects_dir=tmp_path, resolution=10, spacing=12)
    with pytest.raises(FileNotFoundError, match="no scalp.*make_scalp_surfaces"):
        make_template_model(BARE, **options)
    scalp = files.fsaverage_scalp()[0]
    path = tmp_path / "baby/bem/outer_skin.surf"
    mne.write_surface(path, 600 * scalp.vertices, scalp.triangles)
    model, trans, src = make_template_model(BARE, **options)
    anatomy = check_anatomy(model)
    assert anatomy.doubts == () and np.median(anatomy.skull_thickness) < 0.003
    np.testing.assert_allclose(trans["trans"][:3, 3], [0, -0.017, -0.025], atol=2e-3)
    assert src.kind == "volume" and src[0]["nuse"] * 12e-3**3 == pytest.approx(
        anatomy.volumes["brain"], rel=0.12
    )
    with pytest.raises(FileNotFoundError, match="lh.white.*spacing=5"):
        make_template_model(BARE, **options | {"spacing": None})


def test_fsaverage_is_fetched_and_fits_a_real_person(
    data, sample, tmp_path, monkeypatch
):
    def fetch(subjects_dir):
        for name in ("mri", "surf"):
            (tmp_path / "fsaverage").mkdir(exist_ok=True)
            (tmp_path / "fsaverage" / name).symlink_to(
                data / "subjects/fsaverage6" / name
            )
        return Path(subjects_dir) / "fsaverage"

    monkeypatch.setattr(mne.datasets, "fetch_fsaverage", fetch)
    model, _, src = make_template_model(
        sample.info, subjects_dir=tmp_path, resolution=12
    )
    assert check_anatomy(model).doubts == ()
    assert head_of(model).provenance["template"]["distance"] < 0.002
    for space in src:
        np.testing.assert_array_equal(space["vertno"], np.arange(10242))
        a, b, c = space["rr"][space["use_tris"].T]
        assert len(a) == 20480 and np.sum(np.cross(a, b) * c) > 0  # wound outwards
        assert np.linalg.norm(a - b, axis=1).max() < 0.012  # true neighbours


def test_the_files_are_among_those_that_mne_fetches():
    lists = package_files("mne") / "datasets"
    adult = [(lists / "_fsaverage" / n).read_text() for n in ("root.txt", "bem.txt")]
    adult = {line.removeprefix("fsaverage/") for line in " ".join(adult).split()}
    assert {
        files.ASEG,
        *files.WHITE,
        files.SOURCES.format("fsaverage", "ico", 5),
    } <= adult
    infants = [path for path in (lists / "_infant").iterdir() if path.suffix == ".txt"]
    assert len(infants) > 10
    for path in infants:
        names = files.ASEG, files.SCALPS[0], files.FIDUCIALS, files.SOURCES
        wanted = {name.format(path.stem, "oct", 6) for name in names}
        assert wanted <= set(path.read_text().split())


def test_sources_outside_the_brain_go_for_everyone():
    rr = np.array([[0, 0, 0.03], [0, 0, 0.095]])
    src = mne.setup_volume_source_space(pos={"rr": rr, "nn": np.eye(3)[:2]})
    with pytest.warns(RuntimeWarning, match="Dropped 1 of 2"):
        assert fitted(src=src, spacing=None)[2][0]["vertno"].tolist() == [0]
    assert src[0]["nuse"] == 2
    src[0]["subject_his_id"] = "sample"
    with pytest.raises(ValueError, match="belongs to 'sample'"):
        fitted(src=src, spacing=None)


def test_a_wrong_unit_or_fiducial_leaves_the_fit_as_it_is():
    info, right = person(np.eye(3))[0], fitted(person(np.eye(3))[0])[2][0]["rr"]
    info["dig"][1]["r"][1] += 0.04
    for own in info, person(np.eye(3), unit=1000)[0]:
        np.testing.assert_allclose(fitted(own)[2][0]["rr"], right, atol=5e-4)


def test_bad_input_is_named(tmp_path, monkeypatch):
    info = person(np.eye(3))[0]
    for options, words in [
        (dict(head_circumference=56), "in m, such as 0.56"),
        (dict(spacing="oct"), "spacing must be"),
        (dict(spacing=0.005), "from 2 to 30 mm"),
        (dict(src="a-src.fif"), "not both"),
        (dict(conductivity={"bone": 1}), "no tissue 'bone'"),
    ]:
        with pytest.raises(ValueError, match=words):
            fitted(**options)
    with pytest.raises(MemoryError, match="Use resolution="):
        fitted(resolution=0.1)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        fitted(subject="nobody")
    with pytest.raises(ValueError, match="but head_circumference is 0.52"):
        fitted(info, head_circumference=0.52)
    with pytest.raises(ValueError, match="fetch_infant_template"):
        fitted(head_circumference=0.4)
    with pytest.raises(ValueError, match="no head's shape"):
        fitted(person(np.eye(3), strays=45)[0])

    def offline(subjects_dir):
        raise ConnectionError("no network")

    monkeypatch.setattr(mne.datasets, "fetch_fsaverage", offline)
    with pytest.raises(OSError, match="could not be fetched.*no network"):
        make_template_model(BARE, subjects_dir=tmp_path)
