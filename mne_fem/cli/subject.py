"""Write a subject for MNE from a T1, or from a fitted template.

No FreeSurfer is needed. The folder serves as --subject for the other commands,
and for MNE's own. Its cortex is the template's, carried into this head: it gives
sources and labels, but its folds and normals are not the person's.

examples:
  mne-fem subject -s sub-01 -d subjects --t1 sub-01_T1w.nii.gz
  mne-fem subject -s sub-02 -d subjects --meas sub-02_raw.fif
  mne-fem subject -s sub-03 -d subjects --head-circumference 0.56
"""

from argparse import ArgumentParser, Namespace
from functools import partial

from . import options


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add, path = parser.add_argument, options.path
    add("-s", "--subject", required=True, help="the name of the new subject")
    add("-d", "--subjects-dir", type=path, metavar="DIR", help="default: $SUBJECTS_DIR")
    template = "a subject's name or its folder (default: fsaverage, which is fetched)"
    add("--template", metavar="NAME", help=template)
    add("-j", "--n-jobs", type=int, metavar="N", help="threads (default: every core)")
    replace = "replace a subject that this command wrote"
    add("--overwrite", action="store_true", help=replace)
    add = parser.add_argument_group("with an MRI").add_argument
    add("--t1", type=path, metavar="FILE", help="a T1-weighted MRI of the whole head")
    add("--aseg", type=path, metavar="FILE", help="its brain, with FreeSurfer's labels")
    add = parser.add_argument_group("with no MRI").add_argument
    add("--meas", type=path, metavar="FILE", help="a recording with digitised points")
    add("--montage", metavar="FILE", help="the positions, if --meas lacks them")
    add("--head-circumference", type=float, metavar="M", help="in m, such as 0.56")


def run(args: Namespace) -> int:
    """Run the command."""
    from .._runtime.threads import thread_budget
    from ..formats.bids.recordings import read_recording
    from ..study.inputs import inputs_of
    from ..subject.make import make_subject
    from .sensors import read_cap

    info, montage = None, read_cap(args.montage)
    read = partial(read_recording, positions=montage is None)
    if recording := options.read(read, args.meas, "--meas"):
        inputs = inputs_of(recording, own=False, trans=None, meg=True, eeg=True)
        info, montage = inputs.info, inputs.montage if montage is None else montage
    names = "t1", "aseg", "head_circumference", "template", "overwrite"
    with thread_budget(args.n_jobs):
        folder = make_subject(
            args.subject,
            args.subjects_dir,
            info=info,
            montage=montage,
            **options.given(args, *names),
        )
    print(f"Wrote {folder}")
    return 0
