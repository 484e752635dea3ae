"""The work for one head: its model, its Forwards and their reports."""

import copy
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import joblib
import mne

from .._runtime.tables import html_table
from ..forward.coregistration.coregister import coregister, place_sensors
from ..forward.coregistration.result import METHODS, Coregistration
from ..forward.coregistration.scalp import Scalp
from ..forward.provenance.record import read_record
from ..forward.runs import make_transfers
from ..head.head import head_of
from ..head.model import HeadModel
from . import outputs
from .heads import Person, make_person
from .outputs import Row
from .plan import Task, fingerprint, gathering_warnings, sensors_of
from .settings import Settings

Item = TypeVar("Item")

# Warnings, the logger and pyplot are global, and a Dask worker may have many threads.
_ONE_AT_A_TIME = threading.Lock()


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Gather the items with equal keys, in the order of their first appearance."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def fail(path: Path, row: Row, error: BaseException, settings: Settings) -> Row:
    """Record why a recording has no Forward."""
    expected = ValueError, TypeError, OSError, RuntimeError, MemoryError
    kind = "" if isinstance(error, expected) else f"{type(error).__name__}: "
    text = kind + (str(error) or type(error).__name__)
    row = _noted(row, [], settings)
    row |= {"status": "failed", "error": outputs.shareable(text, settings)}
    if not (settings.out / row.get("head", "")).is_file():
        row.pop("head", None)
    with suppress(FileExistsError):  # another program has a file of the sidecar's name
        outputs.finish(outputs.outputs_of(path, settings), row, None)
    return row


class _Placed(NamedTuple):
    """A recording's sensors on its head."""

    task: Task
    info: mne.Info
    trans: Coregistration
    row: Row


def run_job(tasks: Sequence[Task], settings: Settings, level: int) -> list[Row]:
    """Do the tasks that share a head. What fails is recorded, and stops nothing."""
    # The solves stay in this process, whatever cluster the jobs are spread over.
    with _ONE_AT_A_TIME, joblib.parallel_config("threading"), mne.use_log_level(level):
        notes: list[str] = []
        try:
            with gathering_warnings(notes):
                person = make_person(tasks[0].anatomy, settings)
                _save_head(person.model, settings.out / tasks[0].row["head"])
        except Exception as error:
            rows = (_noted(task.row, notes, settings) for task in tasks)
            return [
                fail(t.path, r, error, settings)
                for t, r in zip(tasks, rows, strict=True)
            ]
        done: list[Row] = []
        placed: list[_Placed] = []
        for same in grouped(tasks, lambda task: task.sensors_key):
            done += _place(person, same, list(notes), settings, placed)
        duplicates = grouped(
            placed, lambda p: fingerprint([sensors_of(p.info), p.trans])
        )
        # The runs of a session share the matrix, and the solves of their electrodes.
        for runs in grouped(duplicates, lambda same: same[0].task.path.parent):
            done += _solve(person, runs, settings)
        return done


def _save_head(model: HeadModel, name: Path) -> None:
    name.parent.mkdir(parents=True, exist_ok=True)
    model.save(name, overwrite=True)  # in place, since it keeps a relative path


def _place(
    person: Person,
    tasks: list[Task],
    notes: list[str],
    settings: Settings,
    placed: list[_Placed],
) -> list[Row]:
    """Add tasks with the same inputs to ``placed``, or return their failures."""
    inputs, anatomy, given = tasks[0].inputs, tasks[0].anatomy, {}
    try:
        with gathering_warnings(notes):
            given = inputs.keywords(anatomy.folder if anatomy.own else None)
            info, trans = coregister(inputs.info, person.model, **given)
    except Exception as error:
        report = None
        # The pictures help most when the sensors do not fit.
        with suppress(Exception), gathering_warnings([]):
            scalp = Scalp(head_of(person.model), given.pop("fiducials", None))
            misplaced = place_sensors(inputs.info, scalp, **given, checked=False)
            report = _report(person, *misplaced, None, settings)
        return [
            _fail(t, _noted(t.row, notes, settings), error, report, settings)
            for t in tasks
        ]
    cap = "standard cap placed on the scalp, " * trans.placed
    origin = f"{cap}{METHODS[trans.method]}" + f" ({inputs.source})" * bool(
        inputs.source
    )
    for task in tasks:
        row = _noted(task.row | {"coregistration": origin}, notes, settings)
        placed.append(_Placed(task, info, trans, row))
    return []


def _solve(
    person: Person, runs: list[list[_Placed]], settings: Settings
) -> Iterator[Row]:
    """Solve once for each list of recordings, whose sensors are the same."""
    shared: list[str] = []
    infos, frames = ([same[0][field] for same in runs] for field in (1, 2))
    done = 0
    try:
        with gathering_warnings(shared):
            transfers = make_transfers(infos, frames, person.model, **settings.solve)
        for same, info, trans in zip(runs, infos, frames, strict=True):
            notes = list(shared)
            with gathering_warnings(notes):
                forward = next(transfers).make_forward(
                    person.src, mindist=settings.mindist or 0.0
                )
                fit = read_record(forward)["coregistration"]
                found = {f"fit_{key}": fit.get(key) for key in ("median_mm", "max_mm")}
                found["doubts"] = person.doubts
                report = _report(person, info, trans, forward, settings)
            for task, *_, row in same:
                yield _write(
                    task,
                    _noted(row | found, notes, settings),
                    forward,
                    report,
                    settings,
                )
            done += 1
    except Exception as error:
        if len(runs) > 1:  # alone, the others may do
            for same in runs[done:]:
                yield from _solve(person, [same], settings)
            return
        report = None
        with suppress(Exception), gathering_warnings([]):
            report = _report(person, infos[0], frames[0], None, settings)
        for task, *_, row in runs[0]:
            yield _fail(task, _noted(row, shared, settings), error, report, settings)


def _fail(
    task: Task,
    row: Row,
    error: Exception,
    report: mne.Report | None,
    settings: Settings,
) -> Row:
    row = fail(task.path, row, error, settings)
    _save_report(report, row, outputs.outputs_of(task.path, settings).report)
    return row


def _noted(row: Row, notes: list[str], settings: Settings) -> Row:
    texts = (outputs.shareable(text, settings) for text in row["warnings"] + notes)
    return row | {"warnings": list(dict.fromkeys(texts))}


def _report(
    person: Person,
    info: mne.Info,
    trans: mne.Transform,
    forward: mne.Forward | None,
    settings: Settings,
) -> mne.Report | None:
    if not settings.report:
        return None
    import matplotlib

    from ..viz.report import add_to_report

    matplotlib.use("Agg")
    report = mne.Report(verbose="error")
    report.add_html("", "Summary", section="Recording")
    where: dict[str, Any] = {
        "image": person.image,
        "subjects_dir": person.model.subjects_dir,
    }
    add_to_report(
        report, person.model, info, trans, person.src, forward=forward, **where
    )
    return report


def _save_report(report: mne.Report | None, row: Row, name: Path) -> None:
    if report is None:
        return
    report = copy.deepcopy(report)
    report.title = "".join(c for c in name.stem if c.isalnum() or c in "-_")
    cells = [(key, outputs.cell(row.get(key))) for key in outputs.COLUMNS]
    table = html_table([("Item", "Value"), *cells])
    report.add_html(table, "Summary", section="Recording", replace=True)
    with outputs.drafting(name) as draft:
        report.save(draft, open_browser=False, verbose="error")


def _write(
    task: Task,
    row: Row,
    forward: mne.Forward,
    report: mne.Report | None,
    settings: Settings,
) -> Row:
    names, bads = outputs.outputs_of(task.path, settings), task.inputs.info["bads"]
    forward["info"]["bads"] = [name for name in bads if name in forward.ch_names]
    result = row | {
        "status": "done",
        "n_channels": int(forward["nchan"]),
        "n_sources": int(forward["nsource"]),
        "forward": names.forward.relative_to(settings.out).as_posix(),
    }
    try:
        with mne.use_log_level("error"):
            trans = mne.transforms.invert_transform(forward["mri_head_t"])
            with outputs.drafting(names.trans) as draft:
                trans.save(draft)
            _save_report(report, result, names.report)
            with outputs.drafting(names.forward) as draft:
                forward.save(draft)
        outputs.finish(names, result, task.results_key)
    except OSError as error:
        return fail(task.path, row, error, settings)
    return result
