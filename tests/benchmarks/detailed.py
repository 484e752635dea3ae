"""Heads with a cortex: their errors, and how those fall with the resolution.

Errors are the median / 95th percentile of a source's three columns, in percent.
``--folded`` and ``--steps`` need the folded reference, and make it if it is missing.
"""

import os
import time
import warnings
from functools import partial

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.geometry.surface import Surface
from mne_fem.meshing.cortex.rasterise import rasterise
from mne_fem.validation import eeg_sphere, layouts, meg_sphere
from tests.benchmarks import folded_reference
from tests.benchmarks.folded_reference import normal_part, oct6, summary
from tests.benchmarks.jobs import run
from tests.benchmarks.tables import print_table, run_parts
from tests.folded_heads import TISSUES
from tests.real_data import IDENTITY, data_folder, errors
from tests.real_volumes import ernie_electrodes, rasterised_sample, volume_errors
from tests.spheres import COILS, dipoles
from tests.stages import logged_stages
from tests.voxel_spheres import sphere_image

RADII = 1e-3 * np.array([70, 72.6, 74.1, 80, 86])
CENTER = 1e-3 * np.array([3.3, -7.7, 12.4])
TURN = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()
HEMISPHERES = os.environ.get("MNE_FEM_HEMISPHERES", "lh rh").split()
HEXAHEDRA = dict(node_shift="fit")
warnings.simplefilter("ignore", RuntimeWarning)


def thin_sphere():
    """Return sensors, sources in mid-cortex and the exact lead field, about CENTER."""
    rr, electrodes = dipoles(RADII[:2].mean(), 400), RADII[-1] * layouts.spiral(32)
    coils = layouts.vector_magnetometers(COILS + CENTER)
    meg = meg_sphere(np.repeat(COILS, 3, axis=0), np.tile(np.eye(3), (10, 1)), rr)
    eeg = eeg_sphere(electrodes, rr, RADII, [t.conductivity for t in TISSUES])
    return (
        layouts.sensor_info(electrodes + CENTER, *coils),
        rr + CENTER,
        np.vstack([meg, eeg]),
    )


def _grid(low, high):
    """Return the affine, in m, and the shape of turned 1 mm voxels around a box."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = 1e-3 * TURN, TURN @ (low - 0.00237)
    return affine, tuple((1e3 * (high - low) + 5).astype(int))


def _image(depths, affine):
    """Return labels that count outwards, given how many surfaces each voxel is in."""
    labels = np.where(depths, len(TISSUES) + 1 - depths, 0).astype(np.uint8)
    return nibabel.Nifti1Image(labels, np.diag([1e3, 1e3, 1e3, 1]) @ affine)


def sphere_labels():
    affine, shape = _grid(CENTER @ TURN - RADII[-1], CENTER @ TURN + RADII[-1])
    points = apply_trans(affine, np.indices(shape).reshape(3, -1).T) - CENTER
    depths = 5 - np.searchsorted(RADII, np.linalg.norm(points, axis=1))
    return _image(depths.reshape(shape), affine)


def folded_labels(walls):
    """Give each voxel the tissue at its centre, as found on a grid thrice as fine."""
    along = walls[-1].vertices @ TURN
    affine, shape = _grid(along.min(axis=0), along.max(axis=0))
    depths = np.zeros(shape, np.uint8)
    for wall in walls:
        voxels = Surface(
            apply_trans(np.linalg.inv(affine), wall.vertices), wall.triangles
        )
        fine = np.diag([1 / 3, 1 / 3, 1 / 3, 1])
        depths += (
            rasterise(voxels, fine, tuple(3 * np.array(shape)))[::3, ::3, ::3] > 0.5
        )
    return _image(depths, affine)


def from_labels(image, **options):
    return mne_fem.make_volume_model(image, dict(enumerate(TISSUES, 1)), **options)


def from_walls(walls, **options):
    pairs = [(wall.vertices, wall.triangles) for wall in walls]
    return mne_fem.make_surface_model(pairs, TISSUES, **options)


def sphere_walls(grade=5):
    ico = mne.surface._get_ico_surface(grade)
    unit = ico["rr"] / np.linalg.norm(ico["rr"], axis=1, keepdims=True) @ TURN.T
    return [Surface(CENTER + radius * unit, ico["tris"]) for radius in RADII]


def on_surface(rr, normals):
    """Return a cortical source space of these vertices."""
    src = layouts.point_sources(rr)
    src[0].update(type="surf", nn=normals, id=FIFF.FIFFV_MNE_SURF_LEFT_HEMI)
    return src


def _judge(name, make, info, cases):
    """Return rows for sets of sources: each a name, points, truth and any normals."""
    start = time.perf_counter()
    with logged_stages() as stages:
        transfer = mne_fem.make_transfer(info, IDENTITY, make())
    cost, rows = (f"{stages['Unknowns']:,}", f"{time.perf_counter() - start:.0f}"), []
    for where, rr, exact, *normals in cases:
        src = on_surface(rr, *normals) if normals else layouts.point_sources(rr)
        gains = {where: (transfer.make_forward(src)["sol"]["data"], exact)}
        if normals:
            gains[f"{where}, normal"] = [normal_part(g, *normals) for g in gains[where]]
        rows += [
            [name, key, *cost, *summary(errors(info, *pair))]
            for key, pair in gains.items()
        ]
    return rows


def _table(title, rows):
    print_table(title, [["Input", "Sources", "Unknowns", "s", "EEG", "MEG"], *rows], 2)


def sphere():
    """the thin sphere, off-centre and turned, against the exact series"""
    (info, rr, exact), image = thin_sphere(), sphere_labels()
    makers = {
        "surfaces": lambda: from_walls(sphere_walls()),
        "1 mm labels": lambda: from_labels(image),
        "1 mm labels, hexahedra": lambda: from_labels(image, **HEXAHEDRA),
    }
    cases = [("mid-cortex", rr, exact)]
    _table("Thin sphere", sum((_judge(*m, info, cases) for m in makers.items()), []))


def shells():
    """1 mm labels without a cortex: sample's three shells, and layered bone"""
    data, rows = data_folder(), [["Head", "EEG", "MEG"]]
    found = volume_errors(data, rasterised_sample(data), 4, node_shift=None)
    rows.append(["sample", *summary(dict(enumerate(found)))])
    radii, values = np.array([78, 80, 83, 85, 91]), (0.33, 0.008, 0.025, 0.008, 0.43)
    names = "brain", "inner bone", "spongy bone", "outer bone", "scalp"
    tissues = [
        mne_fem.Tissue(n, v, n == "brain") for n, v in zip(names, values, strict=True)
    ]
    model = mne_fem.make_volume_model(
        sphere_image(1, radii), dict(enumerate(tissues, 1))
    )
    rr, electrodes = dipoles(0.07, 200), 0.091 * layouts.spiral(32)
    info = layouts.sensor_info(electrodes, np.empty((0, 12)), np.empty(0))
    gain = mne_fem.make_transfer(info, IDENTITY, model).gain(rr)
    exact = eeg_sphere(electrodes, rr, radii / 1e3, values)
    rows.append(["bone of 2, 3 and 2 mm", *summary(errors(info, gain, exact)), ""])
    print_table("From 1 mm labels", rows)


def _folded_cases(saved):
    (middle, half), rr = saved["fine"], saved["rr"]
    return [
        ("mid-cortex", rr[0], middle),
        ("white surface", saved["feet"], half, saved["normals"]),
        ("the same points, without normals", saved["feet"], half),
    ]


def folded():
    """real folds against the folded reference"""
    for side in HEMISPHERES:
        walls, info, saved = folded_reference.load(side)
        image, cases = folded_labels(walls), _folded_cases(saved)
        rows = _judge("surfaces", lambda w=walls: from_walls(w), info, cases)
        for name, options in ("1 mm labels", {}), ("hexahedra", HEXAHEDRA):
            make = lambda i=image, o=options: from_labels(i, **o)  # noqa: E731
            rows += _judge(name, make, info, cases[:1])
        _table(f"Folded reference, {side}", rows)


def steps():
    """the folded reference at each resolution"""
    walls, info, saved = folded_reference.load(HEMISPHERES[-1])
    rows, cases = [], _folded_cases(saved)[:2]
    for step in (3, 2, 1.5, 1.1):
        make = lambda step=step: from_walls(walls, resolution=step)  # noqa: E731
        rows += _judge(f"{step} mm", make, info, cases)
    _table(f"Folded reference, {HEMISPHERES[-1]}, from surfaces", rows)


def patient():
    """Return the sample's 366 channels around ``sample_ecog``, and its trans.

    Electrodes are on the given scalp, since a mesh's vertices vary with its resolution.
    """
    data = data_folder()
    info = mne.io.read_info(data / "sample/sample-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, eeg=True, exclude=[]))
    trans = mne.read_trans(data / "ecog/sample_ecog-trans.fif")
    scalp = mne.read_surface(data / "subjects/sample_ecog/bem/outer_skin.surf")[0]
    scalp = apply_trans(invert_transform(trans), 1e-3 * scalp)
    for channel in (info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])):
        nearest = np.linalg.norm(scalp - channel["loc"][:3], axis=1).argmin()
        channel["loc"][:6] = np.append(scalp[nearest], np.zeros(3))
    info["dev_head_t"]["trans"][2, 3] += 0.02
    with info._unlock():
        info["dig"] = None  # the head shape is another person's
    return info, trans


def _cortex():
    """Return oct-6 with its 8,196 sources, and points in mid-cortex."""
    src, middles, rng = oct6(), [], np.random.default_rng(0)
    for side, space in zip(("lh", "rh"), src, strict=True):
        path = data_folder() / f"subjects/sample_ecog/surf/{side}.pial"
        pial = 1e-3 * mne.read_surface(path)[0]
        thick = np.linalg.norm(pial - space["rr"], axis=1) > 1.6e-3
        middles.append(rng.choice((pial + space["rr"])[thick] / 2, 500))
    return src, np.vstack(middles)


def _gain(transfer, points, to_head):
    """Return the lead field, with NaN for points that are far from grey matter."""
    near = transfer._solved.matrix.discretization.sources.place(points)[1] < 0.002
    gain = np.full((len(transfer._solved.names), len(points), 3), np.nan)
    gain[:, near] = transfer.gain(apply_trans(to_head, points[near])).reshape(
        len(gain), -1, 3
    )
    return gain.reshape(len(gain), -1)


def patient_job(resolution=None, skull="bem", meg=True, src=None):
    """Return what makes the patient's model, its sensors, trans and sources."""
    info, trans = patient()
    make = partial(
        mne_fem.make_subject_model,
        "sample_ecog",
        data_folder() / "subjects",
        cortex=True,
        skull=skull,
        resolution=resolution,
    )
    picks = mne.pick_types(info, meg=meg, eeg=True, exclude=[])
    return make, mne.pick_info(info, picks), trans, oct6() if src is None else src


def ernie_job(resolution=None, meg=False):
    """The same for ``ernie``'s labels and electrodes, with 8,196 grey voxels."""
    path = data_folder() / "segmentations/ernie_tissues.nii.gz"
    image, rng = nibabel.load(path), np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(np.asarray(image.dataobj) == 2), 8196, False)
    rr = 1e-3 * nibabel.affines.apply_affine(image.affine, voxels)
    rays = layouts.spiral(16)[: 10 * meg] * 0.13 + rr.mean(axis=0)
    coils = layouts.vector_magnetometers(rays)
    info = layouts.sensor_info(ernie_electrodes(data_folder()), *coils)
    make = partial(mne_fem.make_volume_model, path, "simnibs", resolution=resolution)
    return make, info, None, layouts.point_sources(rr)


def _lead_fields(model, info, trans, src, points=None):
    """Return the unknowns, about 70 of the channels, and their lead fields."""
    step = 1 + len(info.ch_names) // 90
    info = mne.pick_info(info, range(0, len(info.ch_names), step))
    with logged_stages() as stages:
        transfer = mne_fem.make_transfer(info, trans, model)
        forward = transfer.make_forward(src)
    gain = forward["sol"]["data"]
    if points is None:
        return stages["Unknowns"], info, {"any grey voxel": gain}
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    middle = _gain(transfer, points, invert_transform(transfer.trans))
    gains = {"oct-6, normal": normal_part(gain, normals), "oct-6": gain}
    return stages["Unknowns"], info, gains | {"mid-cortex": middle}


def given_surfaces():
    """that cortex given to make_surface_model, whole and with 15,000 vertices"""
    folder = data_folder() / "subjects/sample_ecog"
    shells = [
        folder / f"bem/{n}.surf" for n in ("inner_skull", "outer_skull", "outer_skin")
    ]
    paths = [folder / f"surf/{s}.{n}" for n in ("white", "pial") for s in ("lh", "rh")]
    tissues = [TISSUES[0], TISSUES[0], TISSUES[1], *TISSUES[1:]]
    rows, points = [["Cortex", "Sources kept", "EEG", "MEG"]], _cortex()
    cortices = {
        "whole": [mne.read_surface(path) for path in paths],
        "decimated": [
            mne.decimate_surface(*mne.read_surface(p), 15_000) for p in paths
        ],
    }
    whole = None
    for name, cortex in cortices.items():
        surfaces = [*cortex, *map(mne.read_surface, shells)]
        model = mne_fem.make_surface_model(
            surfaces, tissues, resolution=2, repair=True, unit="mm"
        )
        _, info, gains = _lead_fields(model, *patient(), *points)
        whole = gains["mid-cortex"] if whole is None else whole
        found = summary(errors(info, gains["mid-cortex"], whole))
        rows.append([name, gains["oct-6"].shape[1] // 3, *found])
    print_table("At 2 mm, against the whole surfaces", rows)


def _at(name, resolution):
    if name == "ernie":
        make, *job = ernie_job(resolution, meg=True)
        return 0, _lead_fields(make(), *job)
    make, *job = patient_job(resolution, skull=None)
    return 0, _lead_fields(make(), *job, _cortex()[1])


def convergence():
    """real heads at the default resolution against a finer one, which needs 12 GB"""
    for name in "sample_ecog", "ernie":
        rows = [["Sources", "Unknowns", "At 1.1 mm", "EEG", "MEG"]]
        (own, info, gains), (finer, _, exact) = (
            run(_at, name, resolution)[2] for resolution in (None, 1.1)
        )
        for key, gain in gains.items():
            found = summary(errors(info, gain, exact[key]))
            rows.append([key, f"{own:,}", f"{finer:,}", *found])
        print_table(f"{name}: change", rows)


if __name__ == "__main__":
    run_parts(__doc__, (sphere, shells, folded, steps, given_surfaces), (convergence,))
