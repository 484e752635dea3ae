"""Segment the scalp, skull, air, CSF and brain in a T1.

The labels are SimNIBS's, to look at, edit, and give to `mne-fem model` as
--skull, or as --volume with --tissues simnibs. The brain is found in the T1,
unless there is an aseg from FreeSurfer's recon-all, FastSurfer or SynthSeg.

examples:
  mne-fem segment --subject sample --out sample-tissues.nii.gz --figure check.png
  mne-fem segment --t1 T1.nii.gz --out tissues.nii.gz
"""

import gzip
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from . import options

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

# SimNIBS's labels that are drawn. The brain is left to show through.
_DRAWN = {
    3: ("CSF", "deepskyblue"),
    5: ("scalp", "salmon"),
    7: ("compact bone", "gold"),
    8: ("spongy bone", "darkorange"),
    9: ("blood", "mediumorchid"),
}


def configure(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add, path = parser.add_argument, options.path
    add("-s", "--subject", help="a FreeSurfer subject, whose T1 and aseg are used")
    add("-d", "--subjects-dir", type=path, metavar="DIR", help="default: $SUBJECTS_DIR")
    add("--t1", type=path, metavar="FILE", help="a T1-weighted MRI of the whole head")
    add("--aseg", type=path, metavar="FILE", help="its brain, with FreeSurfer's labels")
    guide = "with no aseg, the subject or folder that guides the search for the brain"
    add("--template", default="fsaverage", help=f"{guide} (default: fsaverage)")
    names = "a .nii.gz, .nii or .mgz file"
    add("-o", "--out", type=path, required=True, metavar="FILE", help=names)
    add("--figure", type=path, metavar="FILE", help="draw the labels over the T1")
    options.add_overwrite(parser)


def run(args: Namespace) -> int:
    """Run the command."""
    options.check_output(args.out, args.overwrite, ".nii.gz", ".nii", ".mgz")
    options.check_output(args.figure, args.overwrite, ".png", ".pdf", ".svg")
    t1, aseg = _scans(args)
    if args.out.resolve() in (t1.resolve(), aseg and aseg.resolve()):
        raise ValueError(f"--out would replace {args.out}, which is an input.")
    import nibabel
    import numpy as np

    from .._runtime.tables import text_table
    from ..builders.mri.segmentation import segment_head
    from ..formats.images import open_image
    from ..formats.template import template_folder

    scan, template = open_image(t1, "the T1"), args.template
    if aseg is None:
        template = template_folder(template, args.subjects_dir)
    image = segment_head(scan, aseg, template=template)
    labels = np.asarray(image.dataobj)
    sizes = np.bincount(labels.ravel(), minlength=10) * abs(np.linalg.det(image.affine))
    rows = [[name, f"{sizes[k] / 1e3:.0f}"] for k, (name, _) in _DRAWN.items()]
    print(text_table([["Tissue", "ml"], *rows]))
    saved = (
        nibabel.MGHImage(labels, image.affine) if args.out.suffix == ".mgz" else image
    )
    content = saved.to_bytes()
    content = (
        content if args.out.suffix == ".nii" else gzip.compress(content, 6, mtime=0)
    )
    options.write(args.out, args.overwrite, lambda name: name.write_bytes(content))
    if args.figure is not None:
        options.write(args.figure, args.overwrite, _draw(t1, image).savefig)
    return 0


def _scans(args: Namespace) -> tuple[Path, Path | None]:
    """Return the T1 and the aseg: those that were named, or else the subject's."""
    t1, aseg = args.t1, args.aseg
    if args.subject is not None:
        from ..formats.subject import find_aseg, find_t1, subject_folder

        folder = subject_folder(args.subject, args.subjects_dir)
        own = find_t1(folder), find_aseg(folder)
        t1, aseg = t1 or own[0], aseg or own[1]
        if t1 is None:
            raise FileNotFoundError(
                f"{folder / 'mri'} has no T1.mgz. Name one with --t1."
            )
    if t1 is None:
        raise ValueError("Name the scan with --t1, or its subject with --subject.")
    return t1, aseg


def _draw(t1: Path, image: "Nifti1Image") -> "Figure":
    """Draw three slices in each plane, through the brain."""
    import nibabel
    import numpy as np
    from matplotlib.colors import to_rgba
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from scipy.ndimage import affine_transform

    from ..formats.images import read_image

    image = nibabel.as_closest_canonical(image)
    labels, (values, affine) = np.asarray(image.dataobj), read_image(t1, "the T1")
    values = np.nan_to_num(values.reshape(*values.shape[:3], -1)[..., 0])
    to_t1 = np.linalg.inv(affine) @ image.affine
    values = affine_transform(values, to_t1, output_shape=labels.shape, order=0)
    colors = np.zeros((256, 4))
    colors[list(_DRAWN)] = [to_rgba(color, 0.3) for _, color in _DRAWN.values()]
    brain, brightest = np.nonzero(labels == 1), np.percentile(values[labels > 0], 99)
    figure = Figure(figsize=(12, 12), layout="constrained")
    for axis, row in enumerate(figure.subplots(3, 3)):
        across, up = np.delete(image.header.get_zooms()[:3], axis)
        for axes, level in zip(
            row, np.percentile(brain[axis], [15, 55, 85]), strict=True
        ):
            under, over = (v.take(int(level), axis).T for v in (values, labels))
            view = {"origin": "lower", "aspect": up / across}
            axes.imshow(under, "gray", vmax=brightest, **view)
            axes.imshow(colors[over], interpolation="nearest", **view)
            axes.set_axis_off()
    handles = [Patch(color=color, label=name) for name, color in _DRAWN.values()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure
