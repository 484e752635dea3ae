"""Check this installation against exact solutions in spheres, and against MNE.

It prints each check's errors by depth, and exits with 1 if any is above its
tolerance. The default tolerances suit the default method.

examples:
  mne-fem validate --figure errors.png
  mne-fem validate --source-model localized_subtraction --tolerance eeg_exact=0.4
"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from . import options


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("--n-dipoles", type=int, metavar="N", help="per depth (default 100)")
    add(
        "--eccentricities",
        type=float,
        nargs="+",
        metavar="E",
        help="source radii over the brain's (default: 0.1 to 0.987)",
    )
    add("--resolution", type=float, metavar="MM", help="the size of the elements")
    add(
        "--tolerance",
        type=_tolerance,
        nargs="+",
        default=[],
        metavar="CHECK=PERCENT",
        help="for eeg_exact, meg_exact, eeg_mne or meg_mne",
    )
    add("--figure", type=options.path, metavar="FILE", help="save the box plots")
    options.add_overwrite(parser)
    options.add_method(parser)


def _tolerance(text: str) -> tuple[str, float]:
    check, _, percent = text.partition("=")
    try:
        return check, float(percent) / 100
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like eeg_exact=0.4") from None


def run(args: Namespace) -> int:
    """Run the command."""
    options.check_output(args.figure, args.overwrite, ".png", ".pdf", ".svg")
    from ..validation import validate_sphere

    result = validate_sphere(
        tolerances=dict(args.tolerance),
        **options.given(args, "n_dipoles", "eccentricities", "resolution"),
        **options.method(args),
    )
    print(result)
    if args.figure is not None:
        options.draw_off_screen()
        options.write(args.figure, args.overwrite, result.plot(show=False).savefig)
    print("Passed." if result.passed else "FAILED: see the rows marked above.")
    return 0 if result.passed else 1
