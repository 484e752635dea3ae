"""Random nested shells, as segmentations, with their exact EEG."""

import warnings
from typing import NamedTuple

import mne
import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.validation import eeg_sphere, layouts
from tests.real_data import source_errors

LIMITS = 5.0, 10.0  # %, for the median source and the worst
FLOOR = 0.5  # %: an error and its estimate that are both below this agree
FORMS = "labels", "masks", "filled masks", "maps"
ROUTES = "tissues", "conductivity", "with_conductivity"
_NAMES = [
    "white",
    "csf",
    "dura",
    "skull",
    "spongy_bone",
    "fat",
    "muscle",
    "Knochen",
    "Liquor",
    "x",
]
_SAME = mne.Transform("head", "mri")


class Shells(NamedTuple):
    """Concentric spheres in an image. Lengths are in mm."""

    radii: np.ndarray
    tissues: list
    axes: np.ndarray = np.eye(3)  # a voxel's sides, as columns
    center: np.ndarray = np.zeros(3)
    form: str = "labels"
    route: str = "tissues"
    offset: tuple = (0.2, 0.45, 0.83)  # of the centre from a voxel's, in voxels

    def image(self):
        """Return the segmentation, in which shell k has the label k + 1."""
        sides = np.linalg.norm(self.axes, axis=0)
        shape = np.ceil(2 * self.radii[-1] / sides).astype(int) + 4
        corner = self.center - self.axes @ (shape / 2 - self.offset)
        affine = nibabel.affines.from_matvec(self.axes, corner)
        points = np.moveaxis(np.indices(shape), 0, 3) @ self.axes.T + corner
        radii = np.linalg.norm(offsets := points - self.center, axis=3)
        depths = np.subtract(self.radii, radii[..., None])
        if self.form == "maps":  # a ramp with the variance of a voxel along the radius
            widths = np.linalg.norm(offsets @ self.axes, axis=3) / radii
            inside = (0.5 + depths / widths[..., None]).clip(0, 1)
        else:
            inside = 1.0 * (depths > 0)
        if self.form != "filled masks":
            inside = np.diff(inside, prepend=0)
        if self.form == "labels":
            inside = inside @ np.arange(1, len(self.radii) + 1)
        return nibabel.Nifti1Image(inside.astype(np.float32), affine)

    def model(self, **options):
        """Return the model, which gets its conductivities by its route."""
        values = {t.name: t.conductivity for t in self.tissues}
        plain = [mne_fem.Tissue(t.name, 0.3, t.sources) for t in self.tissues]
        table = dict(enumerate(self.tissues if self.route == "tissues" else plain, 1))
        if self.route == "conductivity":
            options["conductivity"] = values
        model = mne_fem.make_volume_model(self.image(), table, **options)
        later = self.route == "with_conductivity"
        return model.with_conductivity(values) if later else model

    def job(self, radius=None):
        """Return the first arguments of a Forward, and the exact EEG."""
        source = next(k for k, t in enumerate(self.tissues) if t.sources)
        middle = np.mean(self.radii[source - 1 : source + 1]) if source else None
        radius = radius or middle or 0.75 * self.radii[0]
        center, radii = self.center / 1e3, np.divide(self.radii, 1e3)
        electrodes = center + radii[-1] * layouts.spiral(16)
        points = center + 1e-3 * radius * layouts.spiral(24)[:, [1, 2, 0]]
        info = layouts.sensor_info(electrodes, np.empty((0, 12)), np.empty(0))
        sigma = [t.conductivity for t in self.tissues]
        exact = eeg_sphere(electrodes, points, radii, sigma, center=center)
        return (info, _SAME, layouts.point_sources(points)), exact

    def errors(self, model, radius=None):
        """Return each source's error, %."""
        job, exact = self.job(radius)
        gain = mne_fem.make_forward_solution(*job, model)["sol"]["data"]
        return 100 * source_errors(gain - gain.mean(0), exact - exact.mean(0))


def draw(seed, core=(9, 16)):
    """Return random shells, whose innermost has a radius of so many voxels."""
    rng = np.random.default_rng(seed)
    count, voxel = rng.integers(2, 7), 10 ** rng.uniform(-1, 0.6)
    widths = np.append(rng.uniform(*core), 5 ** rng.uniform(0, 1, count - 1))
    sigma = 10 ** rng.uniform(-2.7, 0.3, count)
    source = int(count > 2 and widths[1] > 2.5 and rng.random() < 0.5)
    names = [*rng.choice(_NAMES, count - 1, False), rng.choice(["scalp", "outside"])]
    names[source] = rng.choice(["grey", "Hirn"])
    tissues = [
        mne_fem.Tissue(str(name), float(f"{value:.2g}"), k == source)
        for k, (name, value) in enumerate(zip(names, sigma, strict=True))
    ]
    sides = np.append(1, rng.choice([1, 1, 0.85, 0.7], 2)) * rng.choice([-1, 1], 3)
    axes = voxel * Rotation.from_quat(rng.normal(size=4)).as_matrix() * sides
    center = voxel * rng.uniform(-20, 20, 3)
    form, route = rng.choice(FORMS), rng.choice(ROUTES, p=[0.6, 0.25, 0.15])
    return Shells(voxel * np.cumsum(widths), tissues, axes, center, form, route)


class Outcome(NamedTuple):
    """What became of one head. Errors are in percent."""

    said: list  # the warnings, or the refusal
    median: float = np.nan
    worst: float = np.nan
    estimate: float = np.nan

    @property
    def verdict(self):
        if np.isnan(self.median):
            return "refused"
        if self.median <= LIMITS[0] and self.worst <= LIMITS[1]:
            return "right, and warned of" if self.said else "right"
        return "warned of" if self.said else "WRONG"

    @property
    def ratio(self):
        """The estimate over the median error."""
        return np.maximum(self.estimate, FLOOR) / np.maximum(self.median, FLOOR)


def trial(shells, estimate=True):
    """Solve for a head, and estimate its error."""
    # The default resolution of a large head is finer than its few voxels call for.
    options = {"resolution": shells.radii[0] / 13} if shells.radii[0] > 20 else {}
    with warnings.catch_warnings(record=True) as seen, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            errors = shells.errors(model := shells.model(**options))
        except ValueError as error:
            return Outcome([str(error)])
        said, found = [str(w.message) for w in seen], np.nan
        if estimate:
            found = mne_fem.estimate_error(*shells.job()[0], model).median["eeg"]
    return Outcome(said, np.median(errors), errors.max(), found)
