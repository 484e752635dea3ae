"""What each recording needs, and a fingerprint of all that its Forward depends on."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import get_subjects_dir, logger

from .. import __version__
from .._runtime.log import warn
from ..formats.bids.layout import entities_of, find_t1s
from ..formats.bids.recordings import Recording, head_circumference, read_recording
from ..formats.template import template_folder
from ..forward.coregistration.digitisation import channels_of
from ..forward.coregistration.sensors import check_some_position, survey
from ..forward.marks import ELECTRODES, has_meg, has_position
from ..forward.mne_private import mri_to_head
from .digests import Digests
from .heads import Anatomy, find_subject, template_options
from .inputs import Inputs, inputs_of
from .outputs import PRIVATE, Row
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Task:
    """One recording, ready to be solved. Tasks with an equal key share that work."""

    path: Path
    inputs: Inputs
    anatomy: Anatomy
    head_key: str
    sensors_key: str
    results_key: str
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
        "participant_id": f"sub-{entities['subject']}",
        "session_id": f"ses-{entities['session']}" if "session" in entities else None,
        "recording": path.relative_to(settings.root).as_posix(),
        "warnings": [],
    }


class Planner:
    """Makes tasks, and reads each subject's files only once for them."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.digests = settings, Digests(settings.out / PRIVATE)
        self._found: Path | Exception | None = None  # the template

    def task(self, path: Path, row: Row) -> Task | None:
        """Return a recording's task, or None if the options leave out its channels."""
        settings, recording = self.settings, read_recording(path)
        meg, eeg = settings.solve["meg"], settings.solve["eeg"]
        wanted = meg and has_meg(recording.info) or eeg and channels_of(recording.info)
        if not (wanted or meg and eeg):
            return None
        # MNI coordinates hold in the template alone.
        in_mni = {table.frame for table in recording.tables} == {"mni_tal"}
        in_mni &= path.parent.name == "ieeg"
        own = None if in_mni else self._own_anatomy(path)
        inputs = self._inputs(recording, own and own[0].folder)
        anatomy, parts = own or self._fitted_template(path, inputs)
        kind = "T1" if anatomy.made_from else "own" if own else "template"
        row["anatomy"] = f"{kind} ({anatomy.folder.name})"
        sources = settings.spacing, settings.grid, settings.mindist
        head_key = self._key(anatomy.folder.name, parts, sources)
        owner = row["participant_id"] if own else anatomy.folder.name
        row["head"] = f"{PRIVATE}/heads/{owner}_{head_key[:12]}-fem.h5"
        sensors = [sensors_of(inputs.info), inputs.info["bads"], *inputs[1:]]
        sensors_key = self._key(head_key, sensors)
        results_key = self._key(sensors_key, settings.solve, row)
        return Task(path, inputs, anatomy, head_key, sensors_key, results_key, row)

    def _key(self, *things: object) -> str:
        return fingerprint([*things, __version__], self.digests)

    def _inputs(self, recording: Recording, folder: Path | None) -> Inputs:
        meg, eeg = self.settings.solve["meg"], self.settings.solve["eeg"]
        name = folder and self._trans_file(recording.path, folder)
        trans = _read_trans(name) if name else None
        inputs = inputs_of(recording, folder is not None, trans, meg, eeg)
        if inputs.frame in ("ras", "mri"):
            inputs = inputs._replace(trans=None)
        elif name:
            inputs = inputs._replace(source=name.name)
        placed = any(map(has_position, channels_of(inputs.info)))
        if inputs.montage is None and channels_of(inputs.info, ["eeg"]) and not placed:
            inputs = inputs._replace(montage=self.settings.cap)
        # Now, and not after a minute of work on its head.
        check_some_position(inputs.info, survey(inputs.info, inputs.montage))
        return inputs

    def _own_anatomy(self, path: Path) -> tuple[Anatomy, object] | None:
        """Return the person's FreeSurfer subject or T1, and all that it depends on."""
        settings, entities = self.settings, entities_of(path)
        options = dict(settings.head)
        if (skull := options.get("skull")) not in (None, "t1", "bem"):
            names = [_fill(name, path) for name in np.ravel(skull)]
            options["skull"] = names[0] if len(names) == 1 else names
        root, person = settings.subjects_dir, f"sub-{entities['subject']}"
        if root is not None:
            if folder := find_subject(root, person, entities.get("session")):
                files = self.digests.of_subject(folder, own=True)
                return Anatomy(folder, True, options), [options, files]
        elif (usual := get_subjects_dir()) is not None and (usual / person).is_dir():
            warn(  # every study has a sub-01
                f"The subject {person} in SUBJECTS_DIR was not used. If it is this "
                "person's, name that folder with --subjects-dir."
            )
        if not (settings.t1 and (scans := find_t1s(path))):
            return None
        session = entities_of(scans[0]).get("session")
        name = f"{person}_ses-{session}" if session else person
        template = self._template()
        digest = self._key(scans[0], self.digests.of_subject(template, own=False))
        made_from = {"t1": scans[0], "template": template}, digest
        folder = settings.out / PRIVATE / "subjects" / name
        return Anatomy(folder, True, options, made_from), [options, digest]

    def _fitted_template(self, path: Path, inputs: Inputs) -> tuple[Anatomy, object]:
        options, folder = template_options(dict(self.settings.head)), self._template()
        if not (inputs.frame == "mni_tal" and path.parent.name == "ieeg"):
            options["head_circumference"] = head_circumference(path)
        fitted = {"info": inputs.info, "montage": inputs.montage}
        measured = survey(inputs.info, inputs.montage).measured
        parts = [options, measured, self.digests.of_subject(folder, own=False)]
        return Anatomy(folder, False, options | fitted), parts

    def _template(self) -> Path:
        """Fetch it here and once, and not in every worker or for every recording."""
        if self._found is None:
            name, root = self.settings.template, self.settings.subjects_dir
            try:
                root = root if root and (root / name).is_dir() else None
                self._found = template_folder(name, root)
            except (OSError, KeyError, ValueError) as error:
                self._found = OSError(*error.args)
        if isinstance(self._found, Exception):
            raise self._found
        return self._found

    def _trans_file(self, path: Path, folder: Path) -> Path | None:
        if self.settings.trans is not None:
            if not (name := _fill(self.settings.trans, path)).is_file():
                raise FileNotFoundError(f"--trans: there is no file {name}.")
            return name
        stems = "sub-{subject}_ses-{session}", folder.name, "sub-{subject}"
        names = (
            _fill(f"{stem}{dash}trans.fif", path) for stem in stems for dash in "-_"
        )
        return next(filter(Path.is_file, (folder / "bem" / n for n in names)), None)


def _fill(pattern: str, path: Path) -> Path:
    """Put a recording's labels into a file's name."""
    entities = entities_of(path)
    for key in ("subject", "session", "task", "run"):
        pattern = pattern.replace(f"{{{key}}}", entities.get(key, ""))
    return Path(pattern)


def _read_trans(name: Path) -> mne.Transform:
    try:
        return mri_to_head(name)
    except Exception as error:  # on a foreign file, MNE's reader fails in many ways
        raise ValueError(f"Cannot read {name.name} as a trans ({error}).") from error


def sensors_of(info: mne.Info) -> object:
    """Return all of an info that a Forward's rows depend on."""
    channels = [
        [channel[key] for key in ("ch_name", "kind", "coil_type", "unit", "loc")]
        for channel in channels_of(info, ("mag", "grad", "ref_meg", *ELECTRODES))
    ]
    return channels, info["dev_head_t"], info["comps"], info["dig"]


def fingerprint(thing: object, digests: Digests | None = None) -> str:
    """Return a digest of plain data. A path counts by its file's content."""

    def plain(value: Any) -> Any:
        if isinstance(value, Path) and digests is not None:
            return digests.of_file(value)
        if isinstance(value, mne.channels.DigMontage):
            return value.ch_names, value.dig
        if is_dataclass(value) and not isinstance(value, type):
            return asdict(value)
        return np.asarray(value).tolist()

    text = json.dumps(thing, default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
