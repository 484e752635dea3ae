"""Make a head model and save it.

examples:
  mne-fem model --subject sample --out sample-fem.h5
  mne-fem model --surfaces inner.stl outer.stl skin.stl \\
      --conductivity 0.3 0.006 0.3 --out head-fem.h5
  mne-fem model --volume final_tissues.nii.gz --tissues simnibs \\
      --conductivity csf=1.79 --out ernie-fem.h5

With --volume, --subject places the image in that subject's mri frame.
"""

from argparse import ArgumentParser, Namespace

from . import options
from .heads import add_head, make_head


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_head(parser)
    add = parser.add_argument
    add(
        "-o",
        "--out",
        type=options.path,
        required=True,
        metavar="FILE",
        help="a .h5 file",
    )
    add("--vtu", type=options.path, metavar="FILE", help="also export for ParaView")
    options.add_overwrite(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    options.check_output(args.out, args.overwrite, ".h5", ".hdf5")
    options.check_output(args.vtu, args.overwrite, ".vtu")
    model = make_head(args)
    print(model)
    model.save(args.out, overwrite=args.overwrite)
    print(f"Wrote {args.out}")
    if args.vtu is not None:
        from ..viz import write_vtu

        write_vtu(args.vtu, model, overwrite=args.overwrite)
        print(f"Wrote {args.vtu}")
    return 0
