"""Make a forward solution and a report for each recording of a BIDS data set.

Each person's head comes from their FreeSurfer subject, or else from their T1, or
else from a fitted template. OUT/study.tsv says which, with the fit, doubts
and warnings. A recording that fails stops no other, and makes the exit status 1.
Run the same command again to resume: it redoes only what is missing or changed.

examples:
  mne-fem study bids bids/derivatives/mne-fem --montage biosemi64 -j 4
  mne-fem study bids out --subjects-dir subjects --participant-label 01 02
"""

import os
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from . import heads, options, sensors
from .messages import say

if TYPE_CHECKING:
    from ..study.settings import Settings


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add, path = parser.add_argument, options.path
    add("bids_root", type=path, metavar="BIDS_ROOT", help="the data set")
    add("out", type=path, metavar="OUT", help="the folder for the results")
    add(
        "level",
        nargs="?",
        choices=("participant", "group"),
        default="participant",
        help="group only gathers the table, after separate runs for each participant",
    )
    add = parser.add_argument_group("recordings (default: all)").add_argument
    labels: dict[str, Any] = {"nargs": "+", "default": [], "metavar": "LABEL"}
    add("--participant-label", "--participant_label", **labels)
    add("--session-label", "--session_label", **labels)
    add("--task", **labels)
    add = parser.add_argument_group("heads").add_argument
    add(
        "-d",
        "--subjects-dir",
        type=path,
        metavar="DIR",
        help="default: BIDS_ROOT/derivatives/freesurfer",
    )
    add("--no-t1", action="store_true", help="make no head from a bare T1")
    add("--template", default="fsaverage", metavar="SUBJECT", help="or its folder")
    add(
        "--trans",
        metavar="PATTERN",
        help="the -trans.fif files, named with {subject}, {session}, {task} or {run}",
    )
    heads.add_subject_options(add)
    group = parser.add_argument_group("sources")
    add = group.add_mutually_exclusive_group().add_argument
    add("--spacing", metavar="oct6", help="on the cortex, as in MNE (default: oct6)")
    add("--grid", type=float, metavar="MM", help="a grid with this spacing")
    add = group.add_argument
    add("--mindist", type=float, metavar="MM", help="drop sources this near the skull")
    sensors.add_channels(parser)
    options.add_method(parser, jobs="heads to work on at once (default: 1)")
    add = parser.add_argument
    add("--dask", metavar="ADDRESS", help="work on the cluster of this Dask scheduler")
    add("--no-report", action="store_true", help="draw no pictures")
    add("--overwrite", action="store_true", help="redo what is already done")


def run(args: Namespace) -> int:
    """Run the command."""
    from ..formats.bids.layout import find_recordings
    from ..study.outputs import prepare_folder, write_table
    from ..study.run import run_study

    labels = args.participant_label, args.session_label, args.task
    settings = _settings(args)
    paths = find_recordings(settings.root, *labels)
    if args.level == "group":
        if not any(settings.out.glob("sub-*/**/*_fwd.json")):
            raise FileNotFoundError(f"{args.out} has no results. Leave out 'group'.")
        name, rows = write_table(settings)
    else:
        with _cluster(args.dask):
            prepare_folder(settings, args.overwrite)
            rows = []
            try:
                for row, old in run_study(paths, settings, args.n_jobs, args.overwrite):
                    rows.append(row | {"status": "up to date"} if old else row)
                    _print(rows[-1], f"[{len(rows)}/{len(paths)}]")
            finally:
                name = write_table(settings)[0]
    counts = Counter(row["status"] for row in rows)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    doubted = sum(bool(row.get("doubts") or row.get("warnings")) for row in rows)
    print(
        f"{summary or 'Nothing to do'}; {doubted} with doubts or warnings. See {name}"
    )
    return int(bool(counts.keys() - {"done", "up to date"}))


def _print(row: dict[str, Any], count: str) -> None:
    name = row["recording"].rpartition("/")[2]
    anatomy = f", {row['anatomy']}" if row.get("anatomy") else ""
    print(f"{count} {name}: {row['status']}{anatomy}", flush=True)
    if row["status"] != "up to date":
        for warning in row["warnings"]:
            say("warning", f"{name}: {warning}")
    if row.get("error"):
        say("error", f"{name}: {row['error']}")


def _settings(args: Namespace) -> "Settings":
    """Check the options once, so that a slip does not fail every recording in turn."""
    from .._runtime.threads import count_threads
    from ..forward.options import check, named_options
    from ..forward.sources import check_mindist
    from ..study.settings import Settings
    from ..study.sources import check_spacing

    root = args.bids_root.resolve()
    if not root.is_dir():
        raise FileNotFoundError(f"There is no folder {args.bids_root}.")
    if args.subjects_dir is not None and not args.subjects_dir.is_dir():
        raise FileNotFoundError(
            f"--subjects-dir: there is no folder {args.subjects_dir}."
        )
    derived = root / "derivatives" / "freesurfer"
    folders = (folder for folder in (derived / "subjects", derived) if folder.is_dir())
    subjects_dir = args.subjects_dir or next(folders, None)
    count_threads(args.n_jobs)
    solve = sensors.channels(args) | options.method(args)
    solve.pop("n_jobs", None)
    check(named_options(solve))
    check_mindist(args.mindist or 0.0)
    if args.spacing is not None:
        check_spacing(args.spacing)
    if args.grid is not None and not 0.1 <= args.grid < 100:
        raise ValueError(f"--grid must be a spacing in mm, got {args.grid:g}.")
    template = options.path(args.template)
    is_folder = len(template.parts) > 1
    return Settings(
        root=root,
        out=args.out.resolve(),
        subjects_dir=subjects_dir and subjects_dir.resolve(),
        t1=not args.no_t1,
        template=os.fspath(template.absolute()) if is_folder else args.template,
        cap=sensors.read_cap(args.montage),
        trans=args.trans and os.fspath(options.path(args.trans).absolute()),
        spacing=args.spacing,
        grid=args.grid,
        mindist=args.mindist,
        head=heads.subject_options(args),
        solve=solve,
        report=not args.no_report,
    )


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    """Have joblib send its work to a Dask cluster, if one is named."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise RuntimeError("--dask needs: pip install 'dask[distributed]'.") from None
    with Client(address), joblib.parallel_config("dask", n_jobs=-1):
        yield
