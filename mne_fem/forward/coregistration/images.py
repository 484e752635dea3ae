"""The rigid motion between two T1 scans of one head.

Coordinates that refer to another scan than the one FreeSurfer ran on are off by however
the head lay in the scanner that day. The scans are registered by least squares on their
locally normalised intensities, from coarse to fine.
"""

from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ..._runtime.spelling import either
from ...formats.images import open_image, read_image
from ...formats.subject import find_t1
from .fitting import as_affine

_BLURS = 12.0, 6.0, 3.0  # mm, the Gaussian's width at each stage
_SAMPLES = 6000  # points in the head at which the scans are compared
_ALIKE = 0.7  # the correlation of their fine detail: two people's is under 0.5
_STILL = 1.0  # mm: a smaller motion is the registration's own error


def to_subjects_scan(image: Path, folder: Path) -> Floats:
    """Return the affine, in mm, from an image's scanner RAS to that of a subject."""
    if (own := find_t1(folder)) is None:
        raise FileNotFoundError(
            f"{folder.name} has no mri/T1.mgz to compare with {image.name}, so "
            "coordinates in that image cannot be placed. Add it, or give "
            f"{either('trans', '--trans')}."
        )
    theirs = open_image(image, "the T1")
    for path in (own, *folder.glob("mri/rawavg.mgz"), *folder.glob("mri/orig/001.mgz")):
        ours = open_image(path, "the subject's T1")
        same = ours.shape[:3] == theirs.shape[:3]
        if same and np.allclose(ours.affine, theirs.affine, rtol=0, atol=1e-3):
            return np.eye(4)
    return _register(image, own, image.stat().st_mtime_ns, own.stat().st_mtime_ns)


class _Scan:
    """An image in voxels of 2 to 4 mm."""

    def __init__(self, path: Path) -> None:
        values, affine = read_image(path, "the T1")
        values = np.nan_to_num(values.reshape(*values.shape[:3], -1)[..., 0], copy=True)
        steps = np.maximum(np.round(2.4 / np.linalg.norm(affine[:3, :3], axis=0)), 1)
        blurred = scipy.ndimage.gaussian_filter(np.float32(values), (steps - 1) / 2)
        self.values = blurred[tuple(slice(None, None, int(step)) for step in steps)]
        self.values -= np.percentile(self.values, 5)
        self.affine = affine @ np.diag([*steps, 1])
        head = np.argwhere(self.values > self.values.mean())
        self.points = apply_trans(self.affine, head)

    def detail(self, blur: float) -> Floats:
        """Return the contrast at one scale, which no bias field or gain changes."""
        sigma = blur / np.linalg.norm(self.affine[:3, :3], axis=0)
        fine, coarse = (
            scipy.ndimage.gaussian_filter(self.values, k * sigma) for k in (0.6, 2.5)
        )
        return fine / (coarse + self.values.mean() / 2 + 1e-30)

    def at(self, values: Floats, points: Floats) -> Floats:
        """Interpolate values on this grid at points in mm. Beyond it they are NaN."""
        voxels = apply_trans(np.linalg.inv(self.affine), points).T
        return scipy.ndimage.map_coordinates(values, voxels, float, 1, cval=np.nan)


@lru_cache(maxsize=8)
def _register(image: Path, own: Path, *stamps: int) -> Floats:
    """Register two files. Their ``stamps`` make a change miss the cache."""
    moving, fixed = _Scan(image), _Scan(own)
    refusal = ValueError(
        f"{image.name} could not be registered with the T1 that FreeSurfer ran on, so "
        "coordinates in it cannot be placed. Check that both are of one person, or "
        f"give {either('trans', '--trans')}."
    )
    if not (len(moving.points) and len(fixed.points)):
        raise refusal
    # Neck and jaw move against the skull, so the top 130 mm decide.
    tops = [np.percentile(scan.points[:, 2], 99.5) for scan in (moving, fixed)]
    ours, theirs = (
        scan.points[scan.points[:, 2] > top - 130]
        for scan, top in zip((moving, fixed), tops, strict=True)
    )
    center, points = ours.mean(axis=0), np.random.default_rng(0).choice(ours, _SAMPLES)

    def motion(values: Floats) -> Floats:  # degrees about the centre, and mm
        turn = Rotation.from_rotvec(values[:3], degrees=True).as_matrix()
        return as_affine(turn, center + values[3:] - turn @ center)

    def residuals(values: Floats, wanted: Floats, detail: Floats) -> Floats:
        found = fixed.at(detail, apply_trans(motion(values), points))
        scores = (found - np.nanmean(found)) / (np.nanstd(found) + 1e-30)
        return np.nan_to_num(scores - wanted, nan=0.5)

    values = np.r_[0, 0, 0, theirs.mean(axis=0) - center]
    for blur in _BLURS:
        wanted = scipy.stats.zscore(
            np.nan_to_num(moving.at(moving.detail(blur), points))
        )
        fit = scipy.optimize.least_squares(
            residuals,
            values,
            loss="soft_l1",
            f_scale=0.5,
            xtol=1e-4,
            args=(wanted, fixed.detail(blur)),
        )
        values = fit.x
    # From the median, which a defaced part does not change.
    if 1 - (1.48 * np.median(np.abs(fit.fun))) ** 2 / 2 < _ALIKE:
        raise refusal
    moved = np.linalg.norm(apply_trans(motion(values), points) - points, axis=1).max()
    if moved < _STILL:
        return np.eye(4)
    logger.info(f"{image.name} lies up to {moved:.0f} mm from FreeSurfer's T1.")
    return motion(values)
