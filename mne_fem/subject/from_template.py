"""The files of a subject who has no MRI: a template's, stretched to fit."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans

from .._runtime.arrays import Floats
from .._runtime.inputs import InfoLike
from .._runtime.log import stage
from ..builders.to_bem import head_shells
from ..formats import template as files
from ..formats.images import read_image, scanner_to_mri
from ..formats.subject import find_t1
from ..formats.subject_record import TEMPLATE_HEAD
from ..forward.coregistration.caps import CapLike
from ..head.head import head_of
from ..head.storage import write_head
from ..template.layers import center_of
from ..template.model import make_template_model
from .cortex import carry_cortex
from .folder import write_together
from .scalp import write_bem
from .volumes import TO_SURFACE, conform, write_volumes

_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1])


def write_fitted(
    folder: Path,
    template: Path,
    info: InfoLike,
    montage: CapLike | None,
    head_circumference: float | None,
) -> Floats:
    """Write all but the Talairach transform. Return the affine to the template, mm.

    The subject's scanner RAS is its surface RAS, and the frame of the fitted model.
    """
    point = center_of(files.read_brain(template))[None]
    one_source = dict(rr=point, nn=np.eye(3)[2:])  # which spares a whole source space
    model, trans, _ = make_template_model(
        info,
        subject=template.name,
        subjects_dir=template.parent,
        montage=montage,
        head_circumference=head_circumference,
        src=mne.setup_volume_source_space(pos=one_source, verbose="error"),
    )
    head = head_of(model)
    fit = head.provenance["template"]
    stretch = np.array(fit["affine"])
    from_scanner = (
        _MILLIMETRES @ stretch @ scanner_to_mri(template.name, template.parent)
    )

    def outside() -> None:
        scalp = files.read_scalp(template)[0]
        scalp = replace(scalp, vertices=apply_trans(stretch, scalp.vertices))
        fiducials = np.array(fit["landmarks"])
        write_bem(folder, TO_SURFACE, head_shells(head), scalp, fiducials)
        trans.save(folder / f"{folder.name}-trans.fif", verbose="error")
        write_head(folder / TEMPLATE_HEAD, replace(head, subjects_dir=None), False)

    def inside() -> None:
        carry = partial(
            apply_trans, _MILLIMETRES @ stretch @ np.linalg.inv(_MILLIMETRES)
        )
        parcels = carry_cortex(template, folder, carry, TO_SURFACE)
        aseg, affine = read_image(template / files.ASEG, "the template's aseg")
        labels = conform(aseg.astype(np.int16), from_scanner @ affine, TO_SURFACE)
        image = (labels > 0).astype(np.float32)
        if (path := find_t1(template) or template / "mri" / "brain.mgz").is_file():
            values, affine = read_image(path, "the template's T1")
            image = conform(values.astype("f"), from_scanner @ affine, TO_SURFACE, 1)
        write_volumes(folder, TO_SURFACE, image, labels, parcels)

    with stage("Subject's files"):
        write_together(outside, inside)
    return np.linalg.inv(from_scanner)
