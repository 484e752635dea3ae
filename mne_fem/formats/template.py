"""Finding a template's files, and reading its scalp, fiducials and brain."""

import os
import re
from functools import cache
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
import scipy
from mne.transforms import apply_trans
from mne.utils import get_subjects_dir

from .._runtime.arrays import Floats, frozen
from .._runtime.inputs import FileName
from ..geometry.surface import Surface
from .images import read_image, scanner_to_mri
from .surfaces.loading import load_surfaces

ASEG = "mri/aseg.mgz"
SCALPS = ("bem/{}-head.fif", "bem/outer_skin.surf", "surf/lh.seghead")
FIDUCIALS = "bem/{}-fiducials.fif"
SOURCES = "bem/{}-{}-{}-src.fif"
WHITE = ("surf/lh.white", "surf/rh.white")
# FreeSurfer's numbers for CSF, vessels, the optic chiasm, and SAMSEG's outer tissues.
_NOT_BRAIN = [0, 24, 30, 62, 85, 165, 258, 259]


def is_fsaverage(folder: Path) -> bool:
    """Tell whether it is fsaverage or a coarser copy, for which MNE ships a scalp."""
    return bool(re.fullmatch(r"fsaverage[3-7]?", folder.name))


def find_template(subject: str, subjects_dir: FileName | None) -> Path:
    """Return the subject's folder. Only fsaverage is fetched, if it is not there."""
    if not isinstance(subject, str):
        raise TypeError(f"subject must be a subject's name, got {subject!r}.")
    root = get_subjects_dir(subjects_dir, raise_error=subject != "fsaverage")
    root = root or Path(mne.get_config("MNE_DATA", "~/mne_data"), "MNE-fsaverage-data")
    folder = root.expanduser() / subject
    if subject == "fsaverage":
        if all((folder / name).is_file() for name in (ASEG, *WHITE)):
            return folder.absolute()
        try:
            return _fetch_fsaverage(folder.parent)
        except OSError as error:
            raise OSError(
                f"fsaverage is not in {root}, and could not be "
                f"fetched ({error}). Run mne.datasets.fetch_fsaverage() where there is "
                "a network, or give the subjects_dir of FreeSurfer's own copy."
            ) from error
    if not (folder / ASEG).is_file():
        missing = ASEG if folder.is_dir() else "such folder"
        raise FileNotFoundError(
            f"Cannot use {folder} as a template: there is no {missing}. Check subject "
            "and subjects_dir. mne.datasets.fetch_infant_template fetches an infant, "
            "and returns its name."
        )
    return folder.absolute()


def _fetch_fsaverage(root: Path) -> Path:
    # MNE saves the folder in the user's configuration, unless SUBJECTS_DIR is set.
    root.mkdir(parents=True, exist_ok=True)
    with patch.dict(os.environ, SUBJECTS_DIR=str(root)):
        return Path(mne.datasets.fetch_fsaverage(root)).absolute()


def template_folder(template: FileName, subjects_dir: FileName | None = None) -> Path:
    """Return the folder of a template that is given by its name or by its folder."""
    if not isinstance(template, str | os.PathLike):
        raise TypeError(
            f"template must be a subject's name or its folder, got {template!r}."
        )
    if isinstance(template, str) and Path(template).name == template:
        return find_template(template, subjects_dir)
    folder = Path(template).expanduser().absolute()
    if not folder.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot use {folder} as a template: it does not exist."
        )
    return find_template(folder.name, folder.parent)


def stamps(folder: Path) -> tuple[tuple[int, int], ...]:
    """Return the time and size of each file from which a head and sources are made."""
    paths = [folder / name.format(folder.name) for name in (ASEG, *SCALPS, *WHITE)]
    paths += [folder / FIDUCIALS.format(folder.name), *folder.glob("bem/*-src.fif")]
    found = (path.stat() for path in paths if path.is_file())
    return tuple((stat.st_mtime_ns, stat.st_size) for stat in found)


@cache
def fsaverage_scalp() -> tuple[Surface, Floats]:
    """Return the scalp and the fiducials that come with MNE."""
    folder = Path(str(files("mne") / "data" / "fsaverage"))
    scalp = _read_scalp(folder / "fsaverage-head.fif")
    return scalp, frozen(read_fiducials(folder / "fsaverage-fiducials.fif"))


def read_fiducials(path: FileName) -> Floats:
    """Return LPA, nasion and RPA in the "mri" frame, (3, 3), m."""
    points, frame = mne.io.read_fiducials(path, verbose="error")
    found = {int(point["ident"]): point["r"] for point in points}
    if frame != mne.io.constants.FIFF.FIFFV_COORD_MRI or not {1, 2, 3} <= set(found):
        raise ValueError(
            f"{path} must hold LPA, nasion and RPA in MRI coordinates, as `mne coreg` "
            "saves them."
        )
    return np.array([found[ident] for ident in (1, 2, 3)], float)


def _read_scalp(path: Path) -> Surface:
    if path.suffix != ".fif":
        return load_surfaces([path], "mm")[0]
    surface = mne.read_bem_surfaces(path, verbose="error")[0]
    return Surface(surface["rr"], surface["tris"])


def read_scalp(folder: Path) -> tuple[Surface, Floats | None]:
    """Return a subject's scalp, and its fiducials if it has any."""
    if is_fsaverage(folder):
        return fsaverage_scalp()
    path = folder / FIDUCIALS.format(folder.name)
    paths = [folder / name.format(folder.name) for name in SCALPS]
    if not (found := [path for path in paths if path.is_file()]):
        raise FileNotFoundError(
            f"The template {folder.name!r} has no scalp: there is no "
            f"{' or '.join(map(str, paths))}. Make one with `mne make_scalp_surfaces`."
        )
    return _read_scalp(found[0]), read_fiducials(path) if path.is_file() else None


def read_brain(folder: Path) -> Floats:
    """Return the centres of the voxels on the brain's border, (n, 3), m."""
    labels, affine = read_image(folder / ASEG, "the template's aseg")
    if labels.ndim != 3 or 2 not in labels or 41 not in labels:
        raise ValueError(
            f"{folder / ASEG} is not a FreeSurfer segmentation, in which the cerebral "
            "white matter is 2 and 41."
        )
    brain = labels != 0
    brain[brain] = ~np.isin(labels[brain], _NOT_BRAIN)
    pieces = scipy.ndimage.label(brain)[0]  # a stray voxel would raise a bump
    sizes = np.bincount(pieces[brain])
    brain = (sizes > sizes.max() / 50)[pieces]
    border = np.argwhere(brain & ~scipy.ndimage.binary_erosion(brain))
    return apply_trans(scanner_to_mri(folder.name, folder.parent) @ affine, border)
