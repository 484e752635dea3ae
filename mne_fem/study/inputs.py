"""What a BIDS data set gives `coregister` for one recording."""

from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.channels import DigMontage
from mne.transforms import apply_trans

from .._runtime.arrays import Floats
from .._runtime.tables import listing
from ..formats.bids.layout import entities_of, find_t1s, read_metadata
from ..formats.bids.recordings import Recording
from ..formats.images import open_image, scanner_to_mri
from ..formats.montages import FIDUCIALS, find_fiducials
from ..forward.coregistration.images import to_subjects_scan
from ..forward.marks import ELECTRODES

# Among several tables of positions, the first of these frames is taken.
_FOR_OWN_HEAD = ("ras", "mri", "head", "unknown", "mni_tal")
_FOR_TEMPLATE = ("head", "mni_tal", "unknown", "ras", "mri")


class Inputs(NamedTuple):
    """A recording, with what its data set says of its place on a head."""

    info: mne.Info
    montage: DigMontage | list[str] | None = None
    frame: str | None = None  # of `montage`, if that is from an electrodes.tsv
    trans: mne.Transform | None = None
    landmarks: Floats | None = None  # (3, 3), voxels of the image
    images: tuple[
        Path, ...
    ] = ()  # the scans that `montage` or `landmarks` may refer to
    source: str = ""  # the name of the file that places the sensors

    def keywords(self, folder: Path | None) -> dict[str, Any]:
        """Return `coregister`'s keywords, for the FreeSurfer subject in a folder."""
        found = {"montage": self.montage, "trans": self.trans}
        if folder is None or not self.images:
            return found
        motion, *others = (to_subjects_scan(image, folder) for image in self.images)
        if not all(np.allclose(motion, other, atol=0.02, rtol=0.1) for other in others):
            raise ValueError(
                f"{self.source} could be in the coordinates of any of "
                f"{listing(image.name for image in self.images)}, which differ. Name "
                "its image as IntendedFor in coordsystem.json."
            )
        if self.landmarks is not None:
            affine = scanner_to_mri(folder.name, folder.parent) @ motion
            affine = affine @ open_image(self.images[0], "the T1").affine
            return found | {"fiducials": apply_trans(affine, self.landmarks)}
        assert isinstance(self.montage, DigMontage)
        montage = self.montage.copy()
        for point in montage.dig:
            point["r"] = apply_trans(motion, 1e3 * point["r"]) / 1e3
        return found | {"montage": montage}


def inputs_of(
    recording: Recording, own: bool, trans: mne.Transform | None, meg: bool, eeg: bool
) -> Inputs:
    """Choose among a recording's sidecars, for the person's own head or a template."""
    info, path = recording.info, recording.path
    unwanted = ("mag", "grad", "ref_meg") * (not meg) + ELECTRODES * (not eeg)
    kinds = info.get_channel_types()
    if (
        set(kinds) & set(unwanted)
        and (kept := np.isin(kinds, unwanted, invert=True)).any()
    ):
        info = mne.pick_info(info, np.flatnonzero(kept), verbose="error")
    order = _FOR_OWN_HEAD if own else _FOR_TEMPLATE
    table = min(recording.tables, key=lambda t: order.index(t.frame), default=None)
    found = Inputs(info, trans=trans)
    if table is not None and eeg:
        found = Inputs(info, table.montage, table.frame, trans, source=table.name)
        if own and table.frame == "ras":
            images = [table.image] if table.image else find_t1s(path)
            return found._replace(images=tuple(images))
    if own and trans is None and recording.in_bids and found.frame != "mri":
        return _with_landmarks(found, path)
    return found


def _with_landmarks(inputs: Inputs, path: Path) -> Inputs:
    """Add the fiducials of a T1's sidecar: the session's own, or else any."""
    label = entities_of(path).get("session")
    # With several sessions, mne-bids appends the session to each landmark's name.
    endings = (f"_ses-{label}", f"_ses{label}", f"_{label}", "")
    images = dict.fromkeys([*find_t1s(path), *find_t1s(path, every=True)])
    for ending in endings:
        for image in images:
            voxels = read_metadata(image).get("AnatomicalLandmarkCoordinates") or {}
            named = {
                key.removesuffix(ending): at
                for key, at in voxels.items()
                if key.endswith(ending)
            }
            if found := find_fiducials(named):
                points = np.array([found[key] for key in FIDUCIALS])
                return inputs._replace(
                    landmarks=points, images=(image,), source=image.name
                )
    return inputs
