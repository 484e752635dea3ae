"""What a head's anatomy costs in its lead field, against ernie's full segmentation.

Error is the median source's relative error. Scan is the mean distance from 1,000
randomly oriented, noiseless dipoles to the best single dipole among all 20,000 sources
of the other head. The true lead field is cached in ``MNE_FEM_BENCHMARK_CACHE``: delete
it after a change to the numerics.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
from nibabel.processing import resample_to_output
from scipy import ndimage

import mne_fem
from mne_fem import segment_head
from mne_fem.anatomy.columns import HEIGHTS, columns_around
from mne_fem.anatomy.components import fill_holes
from mne_fem.anatomy.morphology import closing, dilate, distance, erode
from mne_fem.builders.mri.bem import bem_surfaces
from mne_fem.builders.mri.skull import VoxelSkull
from mne_fem.meshing.cortex.aseg import classify
from mne_fem.validation.layouts import point_sources, sensor_info
from tests.benchmarks.jobs import bem_job, run
from tests.benchmarks.tables import percent, print_table, run_parts
from tests.real_data import data_folder, source_errors
from tests.real_volumes import ernie_electrodes
from tests.simulated_t1 import (
    CONTRASTS,
    aseg_of,
    images,
    layered,
    simulate,
    with_bias,
    with_noise,
)

RESOLUTION = 2  # mm
_HEADER = "Head", "Error, %", "Scan, mm"


def ernie(name="tissues"):
    """Return ernie's "tissues", "t1" or "aseg"."""
    return nibabel.load(data_folder() / f"segmentations/ernie_{name}.nii.gz")


def ernie_info():
    """Return ernie's 76 electrodes, in the frame of its images."""
    electrodes = ernie_electrodes(data_folder())
    return sensor_info(electrodes, np.empty((0, 12)), np.empty(0))


def ernie_sources():
    """Return the centres of 20,000 random grey voxels, m."""
    image, rng = ernie(), np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(np.asarray(image.dataobj) == 2), 20_000, False)
    return 1e-3 * nibabel.affines.apply_affine(image.affine, voxels)


def lead_field(model, info=None, trans=None, rr=None):
    """Return the average-referenced gain, (76, n, 3), with NaN for dropped sources."""
    info = ernie_info() if info is None else info
    rr = ernie_sources() if rr is None else rr
    fwd = mne_fem.make_forward_solution(
        info, trans, point_sources(rr), model, verbose="error"
    )
    found = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
    gain = np.full((len(found), len(rr), 3), np.nan)
    gain[:, fwd["src"][0]["vertno"]] = found - found.mean(axis=0)
    return gain


def volume_lead_field(image, resolution=RESOLUTION):
    """Return `lead_field` for an image with SimNIBS's labels."""
    return lead_field(
        mne_fem.make_volume_model(
            image, "simnibs", resolution=resolution, verbose="error"
        )
    )


def true_lead_field(resolution=RESOLUTION):
    """Return the lead field of ernie's full segmentation."""
    default = Path(tempfile.gettempdir()) / "mne-fem-benchmarks"
    name = "ernie-gain.npy" if resolution == RESOLUTION else f"ernie-{resolution}.npy"
    path = Path(os.environ.get("MNE_FEM_BENCHMARK_CACHE", default)) / name
    if not path.is_file():
        gain = volume_lead_field(ernie(), resolution)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, gain)
    return np.load(path)


def _shared(gain, truth):
    return np.flatnonzero(np.isfinite(gain[0, :, 0] + truth[0, :, 0]))


def median_error(gain, truth):
    """Return the median relative error of the sources that both heads have."""
    both = _shared(gain, truth)
    return float(np.median(source_errors(gain[:, both], truth[:, both])))


def scan_errors(gain, truth, rr=None):
    """Return the distance from each of 1,000 true dipoles to the best fit, mm."""
    rr, rng = ernie_sources() if rr is None else rr, np.random.default_rng(1)
    chosen = rng.choice(_shared(truth, truth), 1000, False)
    data = np.einsum("cnk,nk->cn", truth[:, chosen], rng.normal(size=(1000, 3)))
    candidates = _shared(gain, gain)
    bases = np.linalg.qr(gain[:, candidates].transpose(1, 0, 2))[0]
    power = sum((bases[..., k] @ data) ** 2 for k in range(3))
    best = candidates[power.argmax(axis=0)]
    return 1e3 * np.linalg.norm(rr[best] - rr[chosen], axis=1)


def scores(gain, rr=None):
    """Return the error, and the scan in mm, against the true lead field."""
    truth = true_lead_field()
    return median_error(gain, truth), float(scan_errors(gain, truth, rr).mean())


def _row(name, gain, resolution=RESOLUTION):
    truth = true_lead_field(resolution)
    scan = scan_errors(gain, truth).mean()
    row = name, percent(median_error(gain, truth)), f"{scan:.2f}"
    print(*row, file=sys.stderr, flush=True)
    return row


def _like_ernie(values):
    return nibabel.Nifti1Image(values, _canonical("tissues").affine)


def _canonical(name):
    return nibabel.as_closest_canonical(ernie(name))


def _values(name):
    return np.ascontiguousarray(_canonical(name).dataobj)


def _five(labels):
    """Merge the kinds of bone, the kinds of soft tissue, and blood with CSF."""
    near = dilate(np.isin(labels, (1, 2, 3)), 8)
    merged = np.uint8([0, 1, 2, 3, 4, 5, 5, 4, 4, 5, 5])[labels]
    merged[near & (labels == 9)] = 3
    return merged


def _shell_lead_field(labels):
    skull = VoxelSkull(labels, np.diag([1e-3] * 3 + [1]) @ _canonical("tissues").affine)
    surfaces = [(s.vertices, s.triangles) for s in bem_surfaces(skull)]
    return lead_field(mne_fem.make_surface_model(surfaces, [0.33, 0.01, 0.465]))


def _blind(watershed):
    """Return five tissues with a skull that is drawn without a look at the T1."""
    truth, brain = _values("tissues"), _values("aseg") > 0
    head = fill_holes(closing(truth > 0, 8))
    height = distance(fill_holes(closing(brain, 8)), 30)
    inner, outer = height <= 2, height <= 8
    if watershed:  # as far down as its scalp surface reaches
        inner, outer = height <= 4, erode(head, 3) & (height <= 30)
    labels = np.select([inner, outer | dilate(inner, 2), head], [3, 4, 5])
    return np.where(brain, truth, labels).astype(np.uint8)


def from_t1():
    """The error and the scan with the skull from the T1."""
    image = segment_head(_canonical("t1"), ernie("aseg"))
    labels = np.asarray(image.dataobj)
    rows = [
        _HEADER,
        _row("segment_head", volume_lead_field(image)),
        _row("five tissues", volume_lead_field(_like_ernie(_five(labels)))),
        _row("three shells", _shell_lead_field(labels)),
    ]
    print_table("The skull from the T1", rows)


def others():
    """The same with a watershed's skull, a skull of fixed thickness, and the truth."""
    watershed, truth = _blind(True), _five(_values("tissues"))
    heads = {"watershed": watershed, "fixed thickness": _blind(False), "true": truth}
    rows = [_HEADER]
    for name, labels in heads.items():
        rows.append(
            _row(f"five tissues, {name}", volume_lead_field(_like_ernie(labels)))
        )
        shells = _shell_lead_field(np.where(labels == 4, 7, labels))
        rows.append(_row(f"three shells, {name}", shells))
    print_table("Other skulls", rows)


def degraded_scans():
    """Yield a name and an image for each flaw of ernie's T1."""
    t1, aseg = _values("t1").astype(np.float32), _values("aseg")
    yield "as it is", _like_ernie(t1)
    yield "bias of 30 %", _like_ernie(with_bias(t1, 0.3))
    yield "noise of 5 %", _like_ernie(with_noise(t1, 0.05 * np.median(t1[aseg == 2])))
    # A plane from the brow to the throat, which spares 8 mm around the brain.
    _, y, z = np.ix_(*map(np.arange, t1.shape))
    yield "defaced", _like_ernie(t1 * ((y - z < 60) | dilate(aseg > 0, 8)))
    blurred = _like_ernie(ndimage.gaussian_filter(t1, 0.45))
    yield "1.5 mm voxels", resample_to_output(blurred, 1.5, order=1)
    yield "cut 15 mm under the cerebellum", _like_ernie(t1).slicer[:, :, 79:]


def flaws():
    """The same as --from-t1, from scans with a bias, noise, no face or no neck.

    To be quick, these heads and their truth have a resolution of 4 mm.
    """
    rows = [_HEADER]
    for name, t1 in degraded_scans():
        image = segment_head(t1, ernie("aseg"))
        rows.append(_row(name, volume_lead_field(image, 4), 4))
    print_table("Flawed scans", rows)


def wall_errors(labels, truth):
    """Return the mean distance between the outer walls and the inner ones, mm.

    They are taken along the normals of the brain's envelope that point no further
    down than -0.2, over the upper three fifths of the brain.
    """
    brain = np.isin(labels, (1, 2))
    columns = columns_around(fill_holes(closing(brain, 10)))
    low, high = np.percentile(np.nonzero(brain)[2], [0, 100])
    vault = (columns.normals[:, 2] > -0.2) & (
        columns.feet[:, 2] > 0.6 * low + 0.4 * high
    )

    def walls(own):
        bone, soft = (
            columns.profiles(np.isin(own, kinds).astype("f"))[vault] > 0.5
            for kinds in ((4, 7, 8), (5, 6, 10))
        )
        inner = (bone & (HEIGHTS > -3)).argmax(axis=1)
        outer = (soft & (np.arange(len(HEIGHTS)) > inner[:, None])).argmax(axis=1)
        return HEIGHTS[[outer, inner]]

    return np.abs(walls(labels) - walls(truth)).mean(axis=1)


def labelled_heads():
    """Yield a name, labels and an aseg for each head to simulate, at 1 mm in RAS."""
    yield "ernie", _values("tissues"), _values("aseg")
    folder = data_folder()
    colin, fsaverage = (
        np.pad(nibabel.as_closest_canonical(nibabel.load(folder / path)).dataobj, 10)
        for path in (
            "segmentations/standard_seg.nii.gz",
            "subjects/fsaverage6/mri/aseg.mgz",
        )
    )
    inner = colin == 3
    labels = np.uint8([0, 5, 7, 3])[colin.astype(int)]
    labels[erode(inner, 2)], labels[erode(inner, 5)] = 2, 1
    yield "Colin27", labels, aseg_of(labels)
    classes = classify(fsaverage)
    brain = np.uint8([1, 2, 0, 2, 3])[classes]
    height = ndimage.distance_transform_edt(~fill_holes(closing(brain > 0, 12))) - 0.5
    for csf, bone in ((1, 3), (4, 6), (2, 10)):
        labels = np.where(brain > 0, brain, layered(height, csf, bone, 7))
        yield f"fsaverage, {csf} mm of CSF, {bone} of bone", labels, np.int16(fsaverage)


def walls():
    """The walls' distance from the true ones, in ernie's T1 and in simulated ones."""

    def cell(t1, aseg, truth):
        image = segment_head(*images(t1, aseg))
        start = -np.rint(image.affine[:3, 3]).astype(int)
        labels = np.asarray(image.dataobj)[*map(slice, start, start + truth.shape)]
        return "{:.2f} / {:.2f}".format(*wall_errors(labels, truth))

    print("ernie's own T1:", cell(*map(_values, ("t1", "aseg", "tissues"))), flush=True)
    rows = [("Head", *CONTRASTS)]
    for name, truth, aseg in labelled_heads():
        rows.append((name, *(cell(simulate(truth, c), aseg, truth) for c in CONTRASTS)))
    print_table("Outer / inner wall, mm", rows)


def _segment_job():
    start = time.perf_counter()
    segment_head(ernie("t1"), ernie("aseg"), verbose="error")
    return time.perf_counter() - start, {}


def speed():
    """Time and memory of segment_head on ernie, beside MNE's standard job."""
    run(_segment_job)  # compiles the kernels
    jobs = {"segment_head": run(_segment_job), "MNE's standard job": run(bem_job)}
    rows = [("Job", "Time, s", "Peak, GB")]
    rows += [(n, f"{s:.1f}", f"{peak / 1e9:.2f}") for n, (s, peak, _) in jobs.items()]
    print_table("Speed", rows)


if __name__ == "__main__":
    run_parts(__doc__, [from_t1, others, flaws, walls], [speed])
