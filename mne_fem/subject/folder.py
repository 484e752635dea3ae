"""Writing a subject's folder whole or not at all, with no loss of anyone's files."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from .._runtime.log import warn
from .._runtime.spelling import argument
from .._runtime.threads import count_threads, in_chunks
from ..formats import subject_record as records

# MNE takes a subject's frame from this file if it is there, and not from T1.mgz.
_FRAME = "mri/orig.mgz"
# Files whose change outdates a trans, a source space or a BEM that was made from them.
_ANATOMY = records.T1, records.ASEG, "surf/lh.white", "bem/inner_skull.surf"


def check_replaceable(folder: Path, overwrite: bool) -> records.SubjectRecord | None:
    """Refuse a folder that may not be written. Return its record, if it has one."""
    if not os.path.lexists(folder) or folder.is_dir() and not any(folder.iterdir()):
        return None
    if (record := records.read_record(folder)) is None:
        raise FileExistsError(
            f"{folder} exists, and make_subject did not write it, so it is never "
            "replaced. Choose another name. A FreeSurfer subject needs no "
            "make_subject: pass it to make_subject_model."
        )
    if not overwrite:
        raise FileExistsError(
            f"{folder} exists. Pass {argument('overwrite', True)} to replace it."
        )
    present = [name for name in [*record.digests, _FRAME] if (folder / name).exists()]
    _refuse_foreign(folder, [name for name in present if not record.unchanged(name)])
    return record


@contextmanager
def drafting(
    folder: Path, overwrite: bool, source: str, template: str
) -> Iterator[Path]:
    """Yield a folder of the same name, which takes this one's place once it is whole.

    The files that others have added to an earlier subject are kept.
    """
    place = folder.resolve()  # a link to another disk stays a link
    with TemporaryDirectory(prefix=".partial-", dir=place.parent) as scratch:
        draft = Path(scratch, folder.name)
        for name in ("bem", "label", "mri", "surf"):
            (draft / name).mkdir(parents=True)
        yield draft
        new = records.write_record(draft, source, template)
        # Another program may have written there while the draft was made.
        if (old := check_replaceable(place, overwrite)) is None:
            if place.is_dir():
                place.rmdir()
            draft.rename(place)
            return
        added = [name for name in records.files_in(place) if name not in old.digests]
        _refuse_foreign(place, [name for name in added if name in new.digests])
        for name in added:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(place / name, draft / name, follow_symlinks=False)
        _swap(draft, place)
    if added and any(old.digests.get(n) != new.digests.get(n) for n in _ANATOMY):
        warn(
            f"The anatomy in {folder} has changed, and these files of the earlier "
            f"subject were kept: {_listed(added)}. Make any trans, source space or BEM "
            "again."
        )


def write_together(*writers: Callable[[], None]) -> None:
    """Run writers on threads. After an error none is left writing into the draft."""
    threads = count_threads(None)
    list(in_chunks(lambda own: writers[own.start](), len(writers), 1, threads))


def _swap(draft: Path, place: Path) -> None:
    earlier = place.with_name(f".replaced-{uuid.uuid4().hex[:12]}")
    try:
        place.rename(earlier)
        draft.rename(place)
    except BaseException:
        if not place.exists():
            earlier.rename(place)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _refuse_foreign(folder: Path, names: list[str]) -> None:
    if names:
        raise FileExistsError(
            f"{folder} is left as it is, since these files have been edited or written "
            f"by another program: {_listed(names)}. Move them away, or choose another "
            "name."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else "")
