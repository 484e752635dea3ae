"""What each recording needs, and a fingerprint of all that its Forward depends on."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.channels import DigMontage
from mne.utils import logger

from .. import __version__
from .._runtime.log import warn
from ..formats.template import find_template
from ..forward.marks import ELECTRODES
from ..template.digitisation import read_digitisation
from . import recordings
from .coregistration import (
    cap_placement,
    coregister,
    entities_of,
    fill_pattern,
    trans_of_image,
)
from .montages import electrodes_of, has_meg
from .outputs import Row
from .recordings import Recording
from .settings import Settings

# The files of a FreeSurfer subject that a head or its sources may be made from.
_ANATOMY = {
    "bem": ("**/*.surf", "watershed/*_surface", "*-fiducials.fif", "*-head.fif"),
    "mri": ("T1.mgz", "orig.mgz", "nu.mgz", "*aseg*.mgz"),
    "surf": ("?h.white", "?h.pial", "?h.pial.T1", "?h.sphere"),
}
_DETAILED_TISSUES = ("white", "grey", "spongy_bone", "blood")  # a template has none


@dataclass(frozen=True, eq=False)
class HeadInputs:
    """What a head is made from."""

    folder: Path  # a FreeSurfer subject
    own: bool  # or else a template
    options: dict[str, Any]  # for make_subject_model or make_template_model
    fitted_to: mne.Info | None = None  # a template's digitisation


class Fingerprints(NamedTuple):
    """Digests of a task's inputs. Tasks with equal ones share that part of the work."""

    head: str
    contacts: str  # of bipolar channels
    solve: str
    results: str


@dataclass(frozen=True, eq=False)
class Task:
    """One recording, ready to be solved."""

    path: Path
    recording: Recording
    anatomy: HeadInputs
    trans: mne.Transform | None  # None if the template's fit or the cap gives it
    cap: DigMontage | None  # a standard one, which is yet to be placed on the scalp
    placement: dict[str, Any]  # for place_montage
    keys: Fingerprints
    row: Row


@contextmanager
def gathering_warnings(messages: list[str]) -> Iterator[None]:
    """Add a block's warnings to a list, in place of showing them."""
    # MNE warns only at these levels.
    level = min(logger.getEffectiveLevel(), 30)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level(level):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        try:
            yield
        finally:
            texts = dict.fromkeys(str(warning.message) for warning in caught)
            messages.extend([text for text in texts if text not in messages])


def new_row(path: Path, settings: Settings) -> Row:
    """Return the columns that a recording's name gives."""
    entities = entities_of(path)
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": f"ses-{entities['ses']}" if "ses" in entities else None,
        "recording": path.relative_to(settings.root).as_posix(),
        "warnings": [],
    }


class Planner:
    """Makes tasks, and reads each subject's files only once for them."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self._digest = settings, cache(_digest)
        self._template: Path | Exception | None = None

    def task(self, path: Path, row: Row) -> Task | None:
        """Return a recording's task, or None if the options leave out its channels."""
        settings, implanted = self.settings, path.parent.name == "ieeg"
        recording = recordings.read_recording(path)
        if not (
            (settings.solve["meg"] and has_meg(recording.info))
            or (settings.solve["eeg"] and electrodes_of(recording.info))
            or (settings.solve["meg"] and settings.solve["eeg"])
        ):
            return None
        recording, cap = self._with_positions(recording, implanted)
        in_mni = implanted and recording.frame == "mni_tal"
        trans, placement = None, dict[str, Any]()
        if not in_mni and (folder := self._own_subject(path)):
            row["anatomy"] = f"own ({folder.name})"
            anatomy = HeadInputs(folder, True, self._own_options(path))
            if cap is None:
                trans, origin = coregister(recording, path, folder, settings.trans)
            else:
                placement, origin = cap_placement(path, folder, settings.trans)
                origin = f"standard cap placed on the scalp, by {origin}"
        else:
            row["anatomy"] = f"template ({Path(settings.template).name})"
            self._check_template(recording, implanted)
            options, fitted_to = self._template_options(), None
            if in_mni:
                trans = trans_of_image(recording, None, None)
                origin = "electrodes.tsv, in MNI coordinates"
            elif cap is not None:
                options["head_circumference"] = recordings.head_circumference(path)
                origin = "standard cap placed on the scalp"
            else:
                fitted_to = recording.info
                origin = "template fitted to the digitisation"
            if fitted_to and not read_digitisation(fitted_to).measured:
                origin = "template at its own size"
                warn("Too little was digitised to fit the template to this head.")
            anatomy = HeadInputs(self._find_template(), False, options, fitted_to)
        row["coregistration"] = origin
        head = [
            self._inputs(anatomy),
            settings.spacing,
            settings.grid,
            settings.mindist,
        ]
        contacts = recording.montage and recording.montage.get_positions()["ch_pos"]
        sensors = [head, trans, placement, contacts, _sensors(recording.info)]
        whole = [sensors, settings.solve, recording.info["bads"], row, __version__]
        keys = Fingerprints(*map(_fingerprint, (head, contacts, sensors, whole)))
        return Task(path, recording, anatomy, trans, cap, placement, keys, row)

    def _with_positions(
        self, recording: Recording, implanted: bool
    ) -> tuple[Recording, DigMontage | None]:
        """Return it with positions, and their montage if it is a standard one."""
        cap, meg = None, has_meg(recording.info)
        if not self.settings.solve["eeg"]:
            return recording, None
        if recordings.lacks_positions(recording):
            if implanted:
                raise ValueError("Its contacts have no positions. Add electrodes.tsv.")
            if (cap := self.settings.cap) is not None:
                recording = recordings.with_cap(recording.info, cap, "--montage")
            elif not meg:
                raise ValueError(
                    "Its electrodes have no positions. Add electrodes.tsv, or name the "
                    "cap with --montage."
                )
        recording = recordings.without_unplaced(recording)
        if meg or implanted or not recordings.has_standard_cap(recording):
            return recording, None
        return recording, cap or recording.montage or recording.info.get_montage()

    def _inputs(self, anatomy: HeadInputs) -> object:
        """Return all that a head depends on. Files count by content, not by date."""
        folder, options = anatomy.folder, dict(anatomy.options)
        names = [
            n
            for part, patterns in _ANATOMY.items()
            for p in patterns
            for n in (folder / part).glob(p)
        ]
        files = {n.relative_to(folder).as_posix(): self._digest(n) for n in names}
        if (skull := options.get("skull")) not in (None, "t1", "bem"):
            options["skull"] = [self._digest(Path(name)) for name in np.ravel(skull)]
        points = anatomy.fitted_to and read_digitisation(anatomy.fitted_to)
        return folder.name, anatomy.own, files, options, points

    def _own_options(self, path: Path) -> dict[str, Any]:
        options = dict(self.settings.head)
        if (skull := options.get("skull")) not in (None, "t1", "bem"):
            names = [str(fill_pattern(n, entities_of(path))) for n in np.ravel(skull)]
            options["skull"] = names[0] if len(names) == 1 else names
        return options

    def _template_options(self) -> dict[str, Any]:
        """Return those of the subjects' options that mean the same for a template."""
        given = self.settings.head
        values = given.get("conductivity")
        if isinstance(values, dict):
            values = {k: v for k, v in values.items() if k not in _DETAILED_TISSUES}
        detailed = given.get("cortex") or given.get("aseg")
        resolution = None if detailed else given.get("resolution")
        return {"conductivity": values or None, "resolution": resolution}

    def _find_template(self) -> Path:
        """Fetch it here and once, and not in every worker or for every recording."""
        if self._template is None:
            name = Path(self.settings.template)
            root = name.parent if name.is_absolute() else self.settings.subjects_dir
            try:
                self._template = find_template(name.name, root)
            except (OSError, KeyError, ValueError) as error:
                self._template = OSError(*error.args)
        if isinstance(self._template, Exception):
            raise self._template
        return self._template

    def _own_subject(self, path: Path) -> Path | None:
        """Return the FreeSurfer subject of the session, or else of the person."""
        if self.settings.subjects_dir is None:
            return None
        entities = entities_of(path)
        names = [f"sub-{entities['sub']}", entities["sub"]]
        if "ses" in entities:
            names.insert(0, f"{names[0]}_ses-{entities['ses']}")
        folders = (self.settings.subjects_dir / name for name in names)
        return next((folder for folder in folders if folder.is_dir()), None)

    def _check_template(self, recording: Recording, implanted: bool) -> None:
        template = Path(self.settings.template).name
        if not recording.oriented and (implanted or recording.frame == "ras"):
            raise ValueError(
                "Its electrodes are in the coordinates of the person's own image, with "
                "no fiducials, so a template cannot be fitted. Put the person's "
                "FreeSurfer subject in --subjects-dir, or give MNI coordinates."
            )
        if implanted and recording.frame == "mni_tal" and template[:9] != "fsaverage":
            raise ValueError(
                f"Its contacts are in MNI coordinates, which {template} is not. Use "
                "--template fsaverage."
            )


def _sensors(info: mne.Info) -> object:
    """Return all of an info that a Forward's rows depend on."""
    channels = [
        [channel[key] for key in ("ch_name", "kind", "coil_type", "unit", "loc")]
        for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True)
        if kind in ("mag", "grad", "ref_meg", *ELECTRODES)
    ]
    return channels, info["dev_head_t"], info["comps"], info["dig"]


def _digest(name: Path) -> str | None:
    if not name.is_file():
        return None
    with name.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fingerprint(thing: object) -> str:
    def plain(value: Any) -> Any:
        if is_dataclass(value) and not isinstance(value, type):
            return asdict(value)
        return np.asarray(value).tolist()

    text = json.dumps(thing, default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
