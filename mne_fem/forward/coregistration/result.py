"""The trans that `coregister` returns, which remembers how it was found."""

from typing import Any

import mne
import numpy as np
from mne.channels import DigMontage

from ..._runtime.arrays import Floats
from .digitisation import Named, channels_of

METHODS = {  # for a paper's methods
    "given": "by a given transform",
    "image": "by their coordinates in its image",
    "fiducials": "by the three fiducials",
    "scalp": "by a robust fit of the digitised points to the scalp",
    "axes": "by the model's nasion and preauricular points",
}


def sentence(method: str, placed: bool) -> str:
    """Say how sensors came to be on a head."""
    cap = "A standard cap was placed on the scalp, and the" if placed else "The"
    return f"{cap} sensors were aligned with the head {METHODS[method]}."


class Coregistration(mne.Transform):
    """A transform from the head frame to the model's. Saved, it is a plain one."""

    method: str  # a key of METHODS
    placed: bool  # whether the electrodes are a standard cap's
    contacts: Named  # of the electrodes' channels, in the head frame
    state: bytes  # what it was made for, so that a later edit of either shows

    @classmethod
    def of(
        cls, to_model: Floats, method: str, placed: bool, contacts: Named
    ) -> "Coregistration":
        """Return the transform that puts these contacts on a model."""
        made = cls("head", "mri", to_model)
        made.method, made.placed, made.contacts = method, placed, contacts
        made.state = np.asarray(made["trans"]).tobytes()
        return made

    @property
    def summary(self) -> str:
        """A sentence on how it was found."""
        return sentence(self.method, self.placed)

    def montage_for(self, info: mne.Info) -> DigMontage | None:
        """Return the contacts, if the info's own channels do not name them all."""
        if self.contacts.keys() <= set(info["ch_names"]):
            return None
        return mne.channels.make_dig_montage(dict(self.contacts), coord_frame="head")


def coregistration_of(info: mne.Info, trans: Any) -> Coregistration | None:
    """Return ``trans`` if `coregister` made it for these electrodes, as they are."""
    if not isinstance(trans, Coregistration):
        return None
    same = all(
        np.allclose(channel["loc"][:3], trans.contacts[name], rtol=0, atol=1e-6)
        for channel in channels_of(info)
        if (name := channel["ch_name"]) in trans.contacts
    )
    return trans if same and trans["trans"].tobytes() == trans.state else None
