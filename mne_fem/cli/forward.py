"""Compute a forward solution and save it.

examples:
  mne-fem forward --meas sample-ave.fif --trans sample-trans.fif \\
      --src sample-oct6-src.fif --bem sample-fem.h5 --out sample-fwd.fif
  mne-fem forward --meas rest.edf --montage cap.csv --trans sample-trans.fif \\
      --spacing oct6 --bem sample-fem.h5 --out rest-fwd.fif
"""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import options, sensors
from .heads import read_head


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    sensors.add_sensors(parser, required=True)
    add = parser.add_argument
    for flags, text in (
        (["--bem"], "a saved head model, or MNE's -bem.fif or -bem-sol.fif"),
        (["-o", "--out"], "the -fwd.fif or -fwd.h5 file to write"),
    ):
        add(*flags, type=options.path, required=True, metavar="FILE", help=text)
    add("--mindist", type=float, metavar="MM", help="drop sources this near the skull")
    add = parser.add_argument_group("sources, in place of --src").add_argument
    add("--spacing", metavar="oct6", help="on the subject's cortex, as in MNE")
    add("--grid", type=float, metavar="MM", help="a grid with this spacing")
    add("--grid-tissues", nargs="+", metavar="NAME", help="default: the source tissue")
    add("--subject", help="the FreeSurfer subject (default: the model's)")
    add("--subjects-dir", type=options.path, metavar="DIR", help="where that is")
    group = parser.add_argument_group("several numbered files, which share their work")
    add = group.add_mutually_exclusive_group().add_argument
    add("--runs", type=options.path, nargs="+", metavar="FILE", help="more recordings")
    add("--head-pos", type=options.path, metavar="FILE", help="a .pos file")
    sensors.add_channels(parser)
    options.add_overwrite(parser)
    options.add_method(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    import mne

    from ..forward.grid import setup_volume_source_space
    from ..forward.runs import make_transfers
    from ..forward.solution import make_forward_solution
    from ..study.sources import cortical_sources

    if len(options.given(args, "src", "spacing", "grid")) != 1:
        raise ValueError("Give the sources with one of --src, --spacing and --grid.")
    head_pos = options.read(mne.chpi.read_head_pos, args.head_pos, "--head-pos")
    several = head_pos is not None or args.runs is not None
    count = 1 + len(args.runs or ()) if head_pos is None else len(head_pos)
    names = _numbered(args.out, count) if several else [args.out]
    for name in names:
        options.check_output(name, args.overwrite, ".fif", ".fif.gz", ".h5")

    recordings, src = sensors.read_sensors(args, args.runs or ())
    # With --trans, a grid's --subject only names the MRI that it exports to.
    bem = read_head(
        args.bem, None if args.grid and args.trans else args.subject, args.subjects_dir
    )
    infos, frames = sensors.on_head(args, recordings, bem)
    chosen = sensors.channels(args) | options.method(args)
    mindist = options.given(args, "mindist")
    if args.spacing is not None:
        if bem.subject is None:
            raise ValueError(f"--spacing needs --subject, since {args.bem} names none.")
        src = cortical_sources(
            bem.subject, args.subjects_dir or bem.subjects_dir, args.spacing
        )
    elif args.grid is not None:
        where = options.given(args, "subject", "subjects_dir")
        src = setup_volume_source_space(
            bem, args.grid, tissues=args.grid_tissues, **where, **mindist
        )
    if several:
        transfers = make_transfers(infos, frames, bem, head_pos=head_pos, **chosen)
        forwards = (
            t.make_forward(src, n_jobs=args.n_jobs, **mindist) for t in transfers
        )
    else:
        forwards = (
            make_forward_solution(i, trans, src, bem, **chosen, **mindist)
            for i, trans in zip(infos, frames, strict=True)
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
