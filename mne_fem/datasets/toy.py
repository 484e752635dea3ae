"""A made-up FreeSurfer subject, which stands in for fsaverage."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np

from .._runtime.inputs import FileName, MneSurface
from ..anatomy.morphology import distance
from ..formats.talairach import write_talairach
from ..geometry.surface import Surface
from ..meshing.cortex.rasterise import rasterise
from ..meshing.tetrahedra.spheres import hull_triangles
from ..validation.layouts import spiral
from .fsaverage import last_crossings

_TOY, _TOY_GAP = "toy_template", 0.005  # m, from skull to brain, and on to the cortex
# The toy's parcels, each around a point in mm, on either side.
_TOY_PARCELS = {
    "superiorfrontal": (15, 25, 55),
    "rostralmiddlefrontal": (40, 45, 15),
    "precentral": (45, -5, 50),
    "postcentral": (45, -30, 55),
    "superiorparietal": (25, -65, 55),
    "lateraloccipital": (30, -90, 0),
    "superiortemporal": (60, -20, 0),
}


def make_toy_template(subjects_dir: FileName) -> str:
    """Write a made-up FreeSurfer subject as a template, with no download.

    It has fsaverage's scalp and fiducials, which come with MNE. Its brain is
    fsaverage's inner skull less 5 mm, and its cortex is two hemispheres without folds,
    with seven parcels each. Its ``mri/T1.mgz`` is simulated from those, at 2 mm.
    Use it to learn and to test, and not for real data.

    Parameters
    ----------
    subjects_dir : path-like
        The folder of FreeSurfer subjects, which is made if need be. A subject that is
        there already is left as it is.

    Returns
    -------
    subject : str
        Its name, ``"toy_template"``.

    Examples
    --------
    >>> mne_fem.datasets.make_toy_template("subjects")
    'toy_template'
    """
    root = Path(subjects_dir).expanduser()
    if not (root / _TOY).exists():
        root.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=root) as scratch, mne.use_log_level("error"):
            _write_toy(Path(scratch) / _TOY)
            (Path(scratch) / _TOY).rename(root / _TOY)
    return _TOY


def _write_toy(folder: Path) -> None:
    shipped = files("mne") / "data" / "fsaverage"
    for name in ("bem", "label", "mri", "surf"):
        (folder / name).mkdir(parents=True)
    for name in ("head.fif", "fiducials.fif"):
        content = (shipped / f"fsaverage-{name}").read_bytes()
        (folder / "bem" / f"{_TOY}-{name}").write_bytes(content)
    skull, scalp = (
        mne.read_bem_surfaces(str(shipped / f"fsaverage-{name}.fif"))[0]
        for name in ("inner_skull-bem", "head")
    )
    brain = {"rr": skull["rr"] - _TOY_GAP * skull["nn"], "tris": skull["tris"]}
    white = [_write_toy_cortex(folder, side, brain) for side in ("lh", "rh")]
    _write_toy_images(folder, [*white, brain, scalp])
    write_talairach(folder, np.eye(4))


def _write_toy_cortex(folder: Path, side: str, brain: MneSurface) -> MneSurface:
    """Write one hemisphere's surfaces and parcels, and return its white surface."""
    from nibabel import freesurfer

    rays, sign = spiral(10242), -1 if side == "lh" else 1
    center, triangles = np.array([0.03 * sign, -0.02, 0.02]), hull_triangles(rays)
    # Each ray ends under the brain's surface, at the midline or at the tentorium.
    walls = np.maximum(-sign * rays[:, 0] / 0.027, -rays[:, 2] / 0.04)
    radii = 1 / np.maximum(1 / (last_crossings(brain, center, rays) - _TOY_GAP), walls)
    white = 1e3 * (center + radii[:, None] * rays)
    surfaces = {"white": white, "inflated": white, "pial": white + 2.5 * rays}
    for name, points in {
        **surfaces,
        "sphere": 100 * rays,
        "sphere.reg": 100 * rays,
    }.items():
        mne.write_surface(folder / "surf" / f"{side}.{name}", points, triangles)
    freesurfer.write_morph_data(folder / "surf" / f"{side}.curv", 0 * radii)
    seeds = np.array([*_TOY_PARCELS.values()]) * [sign, 1, 1]
    nearest = np.linalg.norm(white[:, None] - seeds, axis=2).argmin(axis=1)
    colors = mne.read_freesurfer_lut()[1]
    table = np.array([[*colors[f"ctx-{side}-{n}"][:3], 0] for n in _TOY_PARCELS], int)
    path = folder / "label" / f"{side}.aparc.annot"
    freesurfer.write_annot(path, nearest, table, [*_TOY_PARCELS])
    return {"rr": 1e-3 * white, "tris": triangles}


def _write_toy_images(folder: Path, surfaces: list[MneSurface]) -> None:
    """Write an aseg and a T1, given both white surfaces, the brain and the scalp."""
    import nibabel

    shape = 128, 128, 128
    affine = np.array([[-2, 0, 0, 128], [0, 0, 2, -128], [0, -2, 0, 128], [0, 0, 0, 1]])
    left, right, brain, head = (
        rasterise(Surface(1e3 * s["rr"], s["tris"]), 1.0 * affine, shape)
        for s in surfaces
    )
    i, j, k = np.ix_(*map(np.arange, shape))
    x, y, z = 128 - 2 * i, 2 * k - 128, 128 - 2 * j
    white, inside = left + right, brain > 0.5
    fluid = ((abs(x) - 14) / 6) ** 2 + ((y + 15) / 30) ** 2 + ((z - 18) / 7) ** 2 < 1
    low = (z < -24) & (y < -18)
    stem = low & (np.hypot(x, y + 30) < 11)
    structures = [(0, 0), (4, 43), (2, 41), (16, 16), (8, 47), (3, 42)]
    where = [~inside, fluid, white > 0.5, stem, low & (y < -40), inside]
    aseg = np.select(where, [np.where(x < 0, *pair) for pair in structures])
    # Outwards from the brain lie 2 mm of CSF, 6 mm of bone, and the scalp.
    height = 2 * distance(inside, 6) - 1
    outer = np.interp(height, [1, 3, 7, 9], [25, 8, 8, 95]) * head
    t1 = np.where(fluid, 25, 70 + 40 * np.maximum(white, stem)) * brain + outer * (
        1 - brain
    )
    for name, values in {"aseg": aseg, "T1": t1.round()}.items():
        image = nibabel.MGHImage(values.astype(np.uint8), affine)
        image.to_filename(folder / "mri" / f"{name}.mgz")
