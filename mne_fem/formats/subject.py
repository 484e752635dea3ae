"""The files of a FreeSurfer subject.

A file that is there but damaged is returned all the same, for its reader to name: only
a missing file gives way to the next choice.
"""

import filecmp
import os
from pathlib import Path

from mne.utils import get_subjects_dir

from .._runtime.inputs import FileName
from .._runtime.spelling import argument
from .images import T1_NAMES
from .surfaces.links import follow_stub, linked_surface

LAYERS = ("inner_skull", "outer_skull", "outer_skin")
_ASEG_NAMES = ("aseg.mgz", "aparc+aseg.mgz", "aparc.DKTatlas+aseg.deep.mgz")
# FreeSurfer 7 makes pial a link to one of the others.
_CORTEX_NAMES = ("white",), ("pial", "pial.T2", "pial.FLAIR", "pial.T1")
# The first line of each surface that `make_subject` carries over from a template.
CARRIED_STAMP = "carried from a template by mne-fem"


def subject_folder(subject: str, subjects_dir: FileName | None) -> Path:
    """Return the folder of a FreeSurfer subject."""
    if not isinstance(subject, str):
        raise TypeError(f"subject must be a subject's name, got {subject!r}.")
    root = Path(get_subjects_dir(subjects_dir, raise_error=True))
    if not (root / subject).is_dir():
        raise FileNotFoundError(
            f"There is no subject {subject!r} in {root}. Check subject and "
            "subjects_dir."
        )
    return root / subject


def subject_of_image(image: object) -> Path | None:
    """Return the folder of the subject in whose ``mri`` folder an image lies."""
    first = image[0] if isinstance(image, list | tuple) and image else image
    name = first.get_filename() if hasattr(first, "get_filename") else first
    if not isinstance(name, str | os.PathLike):
        return None
    path = Path(os.path.abspath(Path(name).expanduser()))  # noqa: PTH100 (keeps links)
    folder = path.parent.parent
    own = path.parent.name == "mri" and (find_t1(folder) or find_aseg(folder))
    return folder if own else None


def find_t1(folder: Path) -> Path | None:
    """Return the subject's T1, if it has one."""
    return _find_image(folder, T1_NAMES)


def find_aseg(folder: Path) -> Path | None:
    """Return the labels of the subject's brain, if it has any."""
    return _find_image(folder, _ASEG_NAMES)


def _find_image(folder: Path, names: tuple[str, ...]) -> Path | None:
    return next(filter(os.path.lexists, (folder / "mri" / n for n in names)), None)


def find_cortex(folder: Path) -> list[list[Path]] | None:
    """Return the subject's own white and pial surfaces, or None if it has neither."""
    if has_carried_cortex(folder):
        return None
    found = _whole_set(
        {
            f"{side}.{names[0]}": [folder / "surf" / f"{side}.{n}" for n in names]
            for names in _CORTEX_NAMES
            for side in ("lh", "rh")
        },
        f"Run FreeSurfer's recon-all to its end, or pass {argument('cortex', False)}.",
    )
    return [found[:2], found[2:]] if found else None


def has_carried_cortex(folder: Path) -> bool:
    """Tell whether the cortex is a template's, which may not bound a tissue.

    `mne.scale_mri` drops the stamp from what it scales, but copies the sphere.
    """
    for side in ("lh", "rh"):
        white, pial, sphere = (
            _surface_header(folder / "surf" / f"{side}.{name}")
            for name in ("white", "pial", "sphere")
        )
        if white[0] or pial[0] or sphere[0] and sphere[1] == white[1]:
            return True
    return False


def _surface_header(path: Path) -> tuple[bool, bytes]:
    """Return whether a FreeSurfer surface has the stamp, and its count of vertices."""
    if not path.is_file():
        return False, b""
    with path.open("rb") as file:
        stamp, _, rest = file.read(512).partition(b"\n\n")
    return CARRIED_STAMP.encode() in stamp, rest[:4]


def find_bem_surfaces(folder: Path, count: int) -> list[Path]:
    """Return the files of ``count`` BEM surfaces from the inside out, or none."""
    bem, layers = folder / "bem", LAYERS[:count]
    flash, watershed = _flash(folder), _watershed(folder)
    options = {
        f"{layer}.surf": [bem / f"{layer}.surf", flash[i], watershed[i]]
        for i, layer in enumerate(layers)
    }
    # One program must have made them all, unless the links in bem/ choose.
    for first in range(3):
        if any(os.path.lexists(paths[first]) for paths in options.values()):
            return _whole_set(
                {
                    name: paths[first:] if os.path.lexists(paths[first]) else paths[:1]
                    for name, paths in options.items()
                },
                f"Make the BEM surfaces again, or pass {argument('skull', 't1')}.",
            )
    return []


def find_flash_surfaces(folder: Path, count: int) -> list[Path]:
    """Return the BEM surfaces if they were measured in FLASH scans, or else none.

    Those in ``bem/`` may be edited copies, so they are taken unless they are the
    watershed's.
    """
    if not all(map(os.path.lexists, flash := _flash(folder)[:count])):
        return []
    chosen, watershed = find_bem_surfaces(folder, count), _watershed(folder)[0]
    if watershed.is_file() and filecmp.cmp(follow_stub(chosen[0]), watershed, False):
        return flash
    return chosen


def _flash(folder: Path) -> list[Path]:
    return [folder / "bem" / "flash" / f"{layer}.surf" for layer in LAYERS]


def _watershed(folder: Path) -> list[Path]:
    return [folder / "bem" / "watershed" / f"{folder.name}_{n}_surface" for n in LAYERS]


def _whole_set(options: dict[str, list[Path]], remedy: str) -> list[Path]:
    """Return one file for each name, or none at all. A part of the set is refused."""
    found = {name: linked_surface(paths) for name, paths in options.items()}
    paths = [path for path in found.values() if path is not None]
    if paths and len(paths) < len(found):
        missing = " or ".join(name for name, path in found.items() if path is None)
        raise FileNotFoundError(
            f"{paths[0].parent} has {paths[0].name}, but no {missing}. {remedy}"
        )
    return paths
