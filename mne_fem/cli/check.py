"""Check a head's surfaces and anatomy, and its sensors' and sources' alignment.

It meshes the head, compares its tissues with human ranges, and runs every check
that a forward solution would. It exits with 1 if that would be refused. Given
sensors and sources, it also estimates the numerical error, unless told --no-error.

examples:
  mne-fem check --subject sample
  mne-fem check --bem sample-fem.h5 --meas sample-ave.fif \\
      --trans sample-trans.fif --src sample-oct6-src.fif --report check.html
"""

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from . import options, sensors
from .heads import add_head, make_head

if TYPE_CHECKING:
    from ..core.discretization import Discretization
    from ..head.model import HeadModel
    from ..uncertainty.error.estimate import ErrorEstimate
    from ..viz.markers import Markers


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_head(parser)
    sensors.add_sensors(parser, required=False)
    sensors.add_channels(parser)
    add = parser.add_argument
    add("--report", type=options.path, metavar="FILE", help="write pictures as HTML")
    add("--image", type=options.path, metavar="FILE", help="an MRI for the report")
    options.add_overwrite(parser)
    group = parser.add_argument_group("the numerical error")
    add = group.add_mutually_exclusive_group().add_argument
    add("--no-error", action="store_true", help="solve nothing, and give no estimate")
    add(
        "--target",
        type=float,
        metavar="PERCENT",
        help="name the settings that reach this 95th percentile",
    )
    add = group.add_argument
    add("--mindist", type=float, metavar="MM", help="drop sources this near the skull")
    options.add_method(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    options.check_output(args.report, args.overwrite, ".html")
    if args.image is not None and args.report is None:
        raise ValueError("--image needs --report.")
    if args.target is not None and (args.meas is None or args.src is None):
        raise ValueError("--target needs --meas and --src.")
    if args.target is not None and not 0 < args.target < float("inf"):
        raise ValueError(f"--target must be positive, in percent, got {args.target}.")
    options.draw_off_screen()
    import mne

    from .._runtime.tables import text_table
    from ..checks.anatomy import anatomy_of
    from ..core.discretization import discretize
    from ..formats.images import open_image
    from ..forward import mne_private, pipeline
    from ..forward.options import named_options
    from ..forward.sources import check_mindist, place_source_spaces
    from ..head.head import head_of
    from ..viz.markers import find_markers
    from ..viz.quality import quality_rows

    if args.image is not None:
        open_image(args.image, "--image")
    recordings, src = sensors.read_sensors(args)
    model = make_head(args)
    where = _subject_of_image(args, model)
    # Unchecked, so that the report can show a misfit. The checks follow.
    placed_on_head = zip(*sensors.on_head(args, recordings, model, False), strict=True)
    info, trans = next(placed_on_head, (None, None))
    head = head_of(model)
    print(f"{model}\n\n{text_table(quality_rows(head))}\n")
    anatomy = anatomy_of(head)
    print(f"{anatomy}\n")
    discretization, markers = discretize(head, order=1), find_markers(info, trans, src)
    if markers:
        print(text_table(_distances(discretization, markers)) + "\n")
    linear = {} if args.order else {"order": discretization.order}
    estimate, mindist = None, args.mindist or 0.0
    try:
        check_mindist(mindist)
        chosen = sensors.channels(args) | options.method(args)
        if info is not None:
            pipeline.set_up(info, trans, model, named_options(chosen | linear))
        if src is not None:
            frames = mne_private.mri_to_head(trans), mne_private.head_to_mri(trans)
            placed = place_source_spaces(discretization, src, *frames, mindist)
            total = len(markers["sources"].points)
            print(f"{len(placed.places.cells):,} of {total:,} sources would be kept.")
        if info is not None and src is not None and not args.no_error:
            estimate = _estimate(
                args, info, trans, src, model, mindist=mindist, **chosen
            )
    finally:
        # The pictures help most when a check fails.
        if args.report is not None and not isinstance(
            sys.exception(), KeyboardInterrupt
        ):
            from ..viz import add_to_report

            report = mne.Report(title="mne-fem check")
            add_to_report(
                report,
                model,
                info,
                trans,
                src,
                image=args.image,
                error=estimate,
                **where,
            )
            options.write(
                args.report, args.overwrite, lambda name: report.save(name, False)
            )
    print("Passed, but the anatomy is doubtful." if anatomy.doubts else "Passed.")
    return 0


def _subject_of_image(args: Namespace, model: "HeadModel") -> dict[str, Any]:
    """Return the subject and folder that take ``--image`` into the model's frame."""
    from mne.utils import get_subjects_dir

    from ..formats.images import scanner_to_mri
    from ..head.head import head_of

    if args.image is None:
        return {}
    subject, folder = model.subject, args.subjects_dir or model.subjects_dir
    home = args.image.absolute().parent
    # Only a BEM is in FreeSurfer's frame without naming its subject.
    if home.name == "mri" and (
        subject == home.parent.name or subject is None and head_of(model).like_bem
    ):
        subject, folder = home.parent.name, folder or home.parents[1]
    if subject is not None and get_subjects_dir(folder) is None:
        raise ValueError(
            f"--image needs --subjects-dir, the folder that holds {subject!r}: the "
            "model is in that subject's frame, and the image in the scanner's."
        )
    if subject is None and head_of(model).like_bem:
        raise ValueError(
            "--image needs --subject and --subjects-dir: a BEM is in a subject's "
            "frame, and the image in the scanner's."
        )
    scanner_to_mri(subject, folder, args.image)
    return {"subject": subject, "subjects_dir": folder}


def _estimate(args: Namespace, *job: Any, **chosen: Any) -> "ErrorEstimate | None":
    """Print the forward solution's error, and the advice that was asked for."""
    from ..uncertainty.error.estimate import estimate_error

    try:
        # The checks have given their warnings already.
        estimate = estimate_error(*job, verbose="error", **chosen)
    except MemoryError as error:
        if args.target is not None:
            raise
        print(f"\nThe error was not estimated. {error}\n")
        return None
    print(f"\n{estimate}\n")
    if args.target is not None:
        advice = estimate.advise(args.target, verbose="error")
        print(advice)
        if advice.refine > 1:
            factor = advice.refine * (args.refine or 1)
            print(f"That head comes from `mne-fem model` with --refine {factor:.3g}.")
        elif advice.resolution is not None:
            print(f"From the shell, that is --resolution {advice.resolution:g}.")
        print()
    return estimate


def _distances(
    discretization: "Discretization", markers: dict[str, "Markers"]
) -> list[list[str]]:
    """Return a table of how far outside the scalp each kind of point is."""
    import numpy as np

    scalp = discretization.space.scalp
    rows = [["Outside the scalp, mm", "Count", "min", "median", "max"]]
    for kind, found in markers.items():
        gaps = np.linalg.norm(
            found.points - scalp.nearest(found.points).positions, axis=1
        )
        gaps *= np.where(scalp.contains(found.points), -1e3, 1e3)
        figures = [f"{gap:z.1f}" for gap in np.percentile(gaps, [0, 50, 100])]
        rows.append([kind, f"{len(gaps):,}", *figures])
    return rows
