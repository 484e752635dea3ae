"""What `make_subject` stored in a subject's folder, for as long as it holds."""

from pathlib import Path

from .._runtime.log import logger, warn
from .._runtime.spelling import argument
from . import subject_record as records
from .subject import LAYERS, find_aseg


def is_fitted_template(folder: Path) -> bool:
    """Tell whether `make_subject` fitted a template here, which no scan replaced."""
    record = records.read_record(folder)
    if record is None or record.source != "info" or not record.unchanged(records.T1):
        return False
    if not record.unchanged(records.ASEG):
        raise ValueError(
            f"{folder} is a fitted template, but its {records.ASEG} is no longer the "
            "template's. Move the folder away, and run make_subject again."
        )
    return True


def find_stored_labels(folder: Path) -> Path | None:
    """Return the labels of the head that `make_subject` found.

    They hold only while the subject has the T1 and the aseg that it was written with.
    """
    record = records.read_record(folder)
    head = folder / records.HEAD_LABELS
    if record is None or not head.is_file():
        return None
    if changed := [n for n in (records.T1, records.ASEG) if not record.unchanged(n)]:
        message = f"{head} is not used, since {' and '.join(changed)} changed after it."
        if record.unchanged(records.HEAD_LABELS):
            logger.info(message)
        else:
            warn(
                f"{message} To keep its edits, pass it as {argument('skull')}. Or else "
                "delete it."
            )
        return None
    return head


def find_current_aseg(folder: Path) -> Path | None:
    """Return the aseg to mesh: that of `make_subject` as it was before conforming.

    An aseg that `make_subject` wrote is refused once its T1 has been replaced.
    """
    record = records.read_record(folder)
    if record is None or not record.unchanged(records.ASEG):
        return find_aseg(folder)
    if not record.unchanged(records.T1):
        raise ValueError(
            f"make_subject wrote {folder / records.ASEG} for a T1 that has since been "
            "replaced. Let recon-all finish, or run make_subject on the new T1 under "
            "another name. If the head lies as it did, pass that file as aseg."
        )
    native = folder / records.NATIVE_ASEG
    return native if native.is_file() else find_aseg(folder)


def check_bem_is_current(folder: Path) -> None:
    """Refuse the BEM surfaces of `make_subject`, once their T1 has been replaced."""
    record = records.read_record(folder)
    if record is None or record.unchanged(records.T1):
        return
    if stale := [name for name in LAYERS if record.unchanged(f"bem/{name}.surf")]:
        raise ValueError(
            f"make_subject wrote {folder / 'bem' / stale[0]}.surf for a T1 that has "
            "since been replaced. Make the BEM surfaces again, or pass "
            f"{argument('skull', 't1')}."
        )


def made_from(folder: Path) -> dict[str, str]:
    """Return, for a head's provenance, what `make_subject` made this subject from."""
    record = records.read_record(folder)
    if record is None or not record.unchanged(records.T1, records.ASEG):
        return {}
    return {"made_from": record.source, "made_with": record.template}
