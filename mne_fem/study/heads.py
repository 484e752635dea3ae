"""The head and the sources of one person."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
from scipy import sparse

from .._runtime.tables import listing
from ..builders.from_subject import make_subject_model
from ..checks.anatomy import check_anatomy
from ..forward.grid import setup_volume_source_space
from ..head.model import HeadModel
from ..subject.make import make_subject
from ..template.model import make_template_model
from .outputs import read_row, write_json
from .settings import Settings
from .sources import cortical_sources

_LAYERS = {3: "brain skull scalp", 5: "white grey csf skull scalp"}
_FINEST_SHELLS = (
    4  # mm: a finer resolution is meant for a cortex, which a template lacks
)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What a head is made from."""

    folder: Path  # a FreeSurfer subject
    own: bool  # or else a template
    options: dict[str, Any]  # for make_subject_model or make_template_model
    # For make_subject, if `folder` is the study's own, with a digest of what they hold.
    made_from: tuple[dict[str, Path], str] | None = None


def find_subject(root: Path, person: str, session: str | None) -> Path | None:
    """Return a person's FreeSurfer subject: the session's, the person's, or any one."""
    subject = person.removeprefix("sub-")
    own = [[f"{person}_ses-{session}"], [f"{person}/ses-{session}"]] if session else []
    for patterns in (*own, [person], [subject], [f"{person}_*", f"{person}/ses-*"]):
        found = [
            folder
            for pattern in patterns
            for folder in sorted([*root.glob(pattern), *root.glob(f"{pattern}/anat")])
            if any((folder / part).is_dir() for part in ("mri", "bem", "surf"))
            and ".long." not in folder.name
        ]
        if len(found) > 1:
            raise ValueError(
                f"{person} has several FreeSurfer subjects, and none is this "
                f"session's: {listing(f.relative_to(root) for f in found)}. Link the "
                f"one to use as {person}."
            )
        if found:
            return found[0]
    if (root / person).is_dir():
        raise FileNotFoundError(
            f"{root / person} is no FreeSurfer subject: it has no mri, bem or surf "
            "folder. Complete it, or remove it."
        )
    return None


def template_options(given: dict[str, Any]) -> dict[str, Any]:
    """Return those of the subjects' options that mean the same for a template."""
    values, resolution = given.get("conductivity"), given.get("resolution")
    if isinstance(values, list) and len(values) in _LAYERS:
        values = dict(zip(_LAYERS[len(values)].split(), values, strict=True))
    if isinstance(values, dict):
        values = {"brain" if name == "grey" else name: v for name, v in values.items()}
        values = {
            k: v
            for k, v in values.items()
            if k not in ("white", "spongy_bone", "blood")
        }
    coarse = resolution is not None and resolution >= _FINEST_SHELLS
    return {
        "conductivity": values or None,
        "resolution": resolution if coarse else None,
    }


@dataclass(frozen=True, eq=False)
class Person:
    """A head with its sources."""

    model: HeadModel
    src: mne.SourceSpaces
    image: Path | None  # the person's own T1

    @cached_property
    def doubts(self) -> list[str]:
        """What is implausible in its anatomy."""
        return list(check_anatomy(self.model).doubts)


def make_person(anatomy: Anatomy, settings: Settings) -> Person:
    """Build the person's own head, or fit the template to a recording."""
    subject, root = anatomy.folder.name, anatomy.folder.parent
    image = anatomy.folder / "mri" / "T1.mgz"
    if not anatomy.own:
        spacing = settings.grid or settings.spacing
        model, _, src = make_template_model(
            subject=subject, subjects_dir=root, spacing=spacing, **anatomy.options
        )
        return Person(model, _without_mri(src), None)
    if anatomy.made_from is not None:
        inputs, digest = anatomy.made_from
        stamp = root / f"{subject}.json"
        if read_row(stamp).get("digest") != digest or not anatomy.folder.is_dir():
            stamp.unlink(missing_ok=True)
            make_subject(subject, root, **inputs, overwrite=True)
            write_json(stamp, {"digest": digest})
    if settings.grid is None:  # first, since it fails sooner
        src = cortical_sources(subject, root, settings.spacing or "oct6")
    model = make_subject_model(subject, root, **anatomy.options)
    if settings.grid is not None:
        near: dict[str, Any] = (
            {"mindist": settings.mindist} if settings.mindist is not None else {}
        )
        src = setup_volume_source_space(
            model, settings.grid, add_interpolator=False, **near
        )
    return Person(model, _without_mri(src), image if image.is_file() else None)


def _without_mri(src: mne.SourceSpaces) -> mne.SourceSpaces:
    """Make a grid its own image. FIF spends 4 bytes on each voxel of a grid's MRI."""
    for space in (space for space in src if space["type"] == "vol"):
        space.update(
            zip(("mri_width", "mri_height", "mri_depth"), space["shape"], strict=True),
            vox_mri_t=space["src_mri_t"].copy(),
            interpolator=sparse.csr_array(sparse.diags(space["inuse"], dtype=float)),
            mri_file=None,
            mri_volume_name=None,
        )
    return src
