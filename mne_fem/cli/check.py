"""Check a head's surfaces and the alignment of its sensors and sources.

It meshes the head and runs every check that a forward solution would, but
solves nothing. It exits with 1 if the forward solution would be refused.

examples:
  mne-fem check --subject sample
  mne-fem check --bem sample-fem.h5 --meas sample-ave.fif \\
      --trans sample-trans.fif --src sample-oct6-src.fif --report check.html
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from . import options
from .heads import add_head, make_head

if TYPE_CHECKING:
    from ..core.problem import Problem
    from ..viz.markers import Markers


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_head(parser)
    options.add_sensors(parser, required=False)
    options.add_channels(parser)
    add = parser.add_argument
    add("--report", type=options.path, metavar="FILE", help="write pictures as HTML")
    add("--image", type=options.path, metavar="FILE", help="an MRI for the report")
    options.add_overwrite(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    options.check_output(args.report, args.overwrite, ".html")
    if args.meas is not None and args.trans is None:
        raise ValueError("--meas needs --trans.")
    if args.image is not None and args.report is None:
        raise ValueError("--image needs --report.")
    options.draw_off_screen()
    import mne

    from .._runtime.tables import text_table
    from ..core.problem import make_problem
    from ..forward import mne_private, pipeline
    from ..forward.sources import place_source_spaces
    from ..head.head import head_of
    from ..viz.markers import find_markers
    from ..viz.quality import quality_rows

    info, trans, src = options.read_sensors(args)
    model = make_head(args)
    head = head_of(model)
    print(f"{model}\n\n{text_table(quality_rows(head))}\n")
    problem, markers = make_problem(head, order=1), find_markers(info, trans, src)
    if markers:
        print(text_table(_distances(problem, markers)) + "\n")
    # The pictures come before the checks, since they help most when one fails.
    if args.report is not None:
        from ..viz import add_to_report

        report = mne.Report(title="mne-fem check", subjects_dir=args.subjects_dir)
        add_to_report(report, model, info, trans, src, image=args.image)
        options.write(
            args.report, args.overwrite, lambda name: report.save(name, False)
        )
    if info is not None:
        choices = pipeline.Options(order=1, **options.channels(args))
        pipeline.set_up(info, trans, model, choices)
    if src is not None:
        to_head, to_model = (
            mne_private.mri_to_head(trans),
            mne_private.head_to_mri(trans),
        )
        placed = place_source_spaces(problem, src, to_head, to_model, 0.0)
        total = len(markers["sources"].points)
        print(f"{len(placed.places.cells):,} of {total:,} sources would be kept.")
    print("Passed.")
    return 0


def _distances(problem: "Problem", markers: dict[str, "Markers"]) -> list[list[str]]:
    """Return a table of how far outside the scalp each kind of point is."""
    import numpy as np

    scalp = problem.space.scalp
    rows = [["Outside the scalp, mm", "Count", "min", "median", "max"]]
    for kind, found in markers.items():
        gaps = np.linalg.norm(
            found.points - scalp.nearest(found.points).positions, axis=1
        )
        gaps *= np.where(scalp.contains(found.points), -1e3, 1e3)
        figures = [f"{gap:z.1f}" for gap in np.percentile(gaps, [0, 50, 100])]
        rows.append([kind, f"{len(gaps):,}", *figures])
    return rows
