"""Compute a forward solution and save it.

example:
  mne-fem forward --meas sample-ave.fif --trans sample-trans.fif \\
      --src sample-oct6-src.fif --bem sample-fem.h5 --out sample-fwd.fif
"""

from argparse import ArgumentParser, Namespace

from . import options


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    options.add_sensors(parser, required=True)
    add = parser.add_argument
    for flags, text in (
        (["--bem"], "a saved head model, or MNE's -bem.fif or -bem-sol.fif"),
        (["-o", "--out"], "the -fwd.fif or -fwd.h5 file to write"),
    ):
        add(*flags, type=options.path, required=True, metavar="FILE", help=text)
    add("--mindist", type=float, metavar="MM", help="drop sources this near the skull")
    options.add_channels(parser)
    options.add_overwrite(parser)
    options.add_method(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    options.check_output(args.out, args.overwrite, ".fif", ".fif.gz", ".h5")
    from ..forward.solution import make_forward_solution

    info, trans, src = options.read_sensors(args)
    assert info is not None  # this command requires --meas
    contacts = {"seeg", "ecog", "dbs"} & set(info.get_channel_types())
    if contacts and not args.megonly and args.out.suffix != ".h5":
        raise ValueError(
            "A FIF file cannot hold the rows of implanted contacts. Give --out a name "
            "that ends in -fwd.h5, which mne.read_forward_solution also opens."
        )
    forward = make_forward_solution(
        info,
        trans,
        src,
        args.bem,
        **options.channels(args),
        **options.given(args, "mindist"),
        **options.method(args),
    )
    print(f"{forward['nchan']} channels and {forward['nsource']:,} sources")
    options.write(args.out, args.overwrite, forward.save)
    return 0
