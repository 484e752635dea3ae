"""Compute a forward solution and save it.

example:
  mne-fem forward --meas sample-ave.fif --trans sample-trans.fif \\
      --src sample-oct6-src.fif --bem sample-fem.h5 --out sample-fwd.fif
"""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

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
    add = parser.add_argument_group("a grid of sources, in place of --src").add_argument
    add("--grid", type=float, metavar="MM", help="its spacing")
    add("--grid-tissues", nargs="+", metavar="NAME", help="default: the source tissue")
    add("--subject", help="whose MRI it exports to (default: the model's subject)")
    add("--subjects-dir", type=options.path, metavar="DIR", help="where that is")
    group = parser.add_argument_group("several numbered files, which share their work")
    add = group.add_mutually_exclusive_group().add_argument
    add("--runs", type=options.path, nargs="+", metavar="FILE", help="more recordings")
    add("--head-pos", type=options.path, metavar="FILE", help="a .pos file")
    options.add_channels(parser)
    options.add_overwrite(parser)
    options.add_method(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    import mne

    from ..builders.from_bem import as_head_model
    from ..forward.grid import setup_volume_source_space
    from ..forward.runs import make_transfers
    from ..forward.solution import make_forward_solution

    if (args.src is None) == (args.grid is None):
        raise ValueError("Give the sources with either --src or --grid.")
    head_pos = options.read(mne.chpi.read_head_pos, args.head_pos, "--head-pos")
    several = head_pos is not None or args.runs is not None
    count = 1 + len(args.runs or ()) if head_pos is None else len(head_pos)
    names = _numbered(args.out, count) if several else [args.out]
    for name in names:
        options.check_output(name, args.overwrite, ".fif", ".fif.gz", ".h5")

    info, trans, src = options.read_sensors(args)
    infos = [
        info,
        *(options.read(options.read_info, r, "--runs") for r in args.runs or ()),
    ]
    kinds = {kind for run in infos if run for kind in run.get_channel_types()}
    if (
        kinds & {"seeg", "ecog", "dbs"}
        and not args.megonly
        and args.out.suffix != ".h5"
    ):
        raise ValueError(
            "A FIF file cannot hold the rows of implanted contacts. Give --out a name "
            "that ends in -fwd.h5, which mne.read_forward_solution also opens."
        )
    chosen = options.channels(args) | options.method(args)
    bem, mindist = args.bem, options.given(args, "mindist")
    if src is None:
        bem, where = as_head_model(bem), options.given(args, "subject", "subjects_dir")
        src = setup_volume_source_space(
            bem, args.grid, tissues=args.grid_tissues, **where, **mindist
        )
    if several:
        transfers = make_transfers(infos, trans, bem, head_pos=head_pos, **chosen)
        forwards = (
            t.make_forward(src, n_jobs=args.n_jobs, **mindist) for t in transfers
        )
    else:
        forwards = (
            make_forward_solution(i, trans, src, bem, **chosen, **mindist)
            for i in infos
        )
    for name, forward in zip(names, forwards, strict=True):
        print(f"{forward['nchan']} channels and {forward['nsource']:,} sources")
        options.write(name, args.overwrite, forward.save)
    return 0


def _numbered(name: Path, count: int) -> list[Path]:
    """Return names such as a-01-fwd.fif for a-fwd.fif."""
    stem = re.sub(r"([-_]fwd)?\.(fif|fif\.gz|h5)$", "", name.name)
    ending, width = name.name[len(stem) :], len(str(count))
    return [name.with_name(f"{stem}-{i + 1:0{width}}{ending}") for i in range(count)]
