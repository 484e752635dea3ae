"""The channels that a fit uses, their reference, and their whitening."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF

from .._runtime.arrays import Floats
from .._runtime.inputs import TransLike
from .._runtime.log import logger, warn
from .._runtime.tables import listing
from ..forward import mne_private
from ..forward.marks import ELECTRODES, bipolar_names, is_bipolar
from ..forward.transfer import Transfer

Rank: TypeAlias = str | dict[str, int] | None

_POSITION_TOLERANCE = 1e-4  # m, or radians


class FitChannels:
    """The good channels that both a recording and a transfer matrix have."""

    def __init__(
        self, evoked: mne.Evoked, cov: mne.Covariance, transfer: Transfer, rank: Rank
    ) -> None:
        names = _shared_names(evoked.info, transfer.ch_names)
        check_same_sensors(evoked.info, transfer.info, names)
        self._transfer = transfer
        self._rows = [transfer.ch_names.index(name) for name in names]
        self._picks = [evoked.ch_names.index(name) for name in names]
        self._evoked = evoked.copy()
        pairs = set(bipolar_names(transfer.info))
        if projectors := _missing_references(evoked.info, names, pairs):
            self._evoked.add_proj(projectors, verbose=False)
        data = self._evoked.data[self._picks]
        if np.iscomplexobj(data) or not np.isfinite(data).all():
            raise ValueError("The evoked data must be real and finite.")
        self._whitener = mne.cov.compute_whitener(
            cov, self._evoked.info, picks=self._picks, rank=rank, pca=True
        )[0]
        self.rank = len(self._whitener)
        self.data: Floats = (self._whitener @ data).T  # (n_times, rank)

    def gain(self, rr: Floats) -> Floats:
        """Return whitened lead fields, (n_points, 3, rank), at head coordinates."""
        gain = self._transfer.gain(rr)[self._rows]
        return (gain.T @ self._whitener.T).reshape(len(rr), 3, self.rank)

    def residual(self, rr: Floats, moments: Floats) -> mne.Evoked:
        """Take one dipole per time point from the data, and apply the projectors."""
        places, index = np.unique(rr, axis=0, return_inverse=True)
        gain = self._transfer.gain(places)[self._rows].reshape(-1, len(places), 3)
        residual = self._evoked.copy()
        residual.data[self._picks] -= np.einsum(
            "ctk,tk->ct", gain[:, index.ravel()], moments
        )
        # Channels that were not fitted must not leak in through a projector.
        fitted = residual.copy()
        fitted.info["bads"] = list(
            set(fitted.ch_names) - {fitted.ch_names[pick] for pick in self._picks}
        )
        for projector in fitted.info["projs"]:
            projector["active"] = False
        residual.apply_proj(verbose=False)
        residual.data[self._picks] = fitted.apply_proj(verbose="error").data[
            self._picks
        ]
        return residual


def _shared_names(info: mne.Info, modelled: list[str]) -> list[str]:
    picks = mne.pick_types(
        info, meg=True, ref_meg=False, **dict.fromkeys(ELECTRODES, True)
    )
    good = [info.ch_names[pick] for pick in picks]
    names = [name for name in good if name in modelled]
    if not names:
        raise ValueError(
            f"None of the {len(good)} good data channels is in the transfer matrix, "
            f"whose channels start with {modelled[:3]}. Make it from evoked.info."
        )
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    used = {kinds[name] for name in names}
    if lost := [name for name in good if name not in modelled and kinds[name] in used]:
        warn(f"The fit leaves out {lost}, which the transfer matrix does not have.")
    logger.info(f"Fitting {len(names)} channels ({', '.join(sorted(used))})")
    return names


def check_solved(
    transfer: Transfer, trans: TransLike, options: Mapping[str, Any]
) -> None:
    """Refuse a ``trans`` or options that contradict a solved transfer."""
    if options:
        raise ValueError(
            f"A transfer is solved already. Give {listing(options)} to make_transfer."
        )
    if trans is not None and not np.allclose(
        mne_private.head_to_mri(trans), transfer.trans["trans"], 0, 1e-5
    ):
        raise ValueError("trans differs from the transfer's own. Leave it out.")


def check_same_sensors(
    info: mne.Info, solved: mne.Info, names: list[str], references: bool = False
) -> None:
    """Refuse a transfer matrix from another run, which would fit without complaint."""
    for name in names:
        ours, theirs = (i["chs"][i.ch_names.index(name)] for i in (info, solved))
        meg = ours["kind"] == FIFF.FIFFV_MEG_CH
        second, expected = np.nan_to_num([ours["loc"][3:6], theirs["loc"][3:6]])
        if np.abs(ours["loc"][:3] - theirs["loc"][:3]).max() > _POSITION_TOLERANCE:
            change = f"position of {name}"
        elif is_bipolar(ours) and not is_bipolar(theirs):
            change = f"reference of {name}, which is bipolar,"
        elif references and np.abs(second - expected).max() > _POSITION_TOLERANCE:
            change = f"{'orientation' if meg else 'reference'} of {name}"
        elif meg and ours["coil_type"] >> 16 != theirs["coil_type"] >> 16:
            change = "compensation grade"
        elif meg and not np.allclose(
            info["dev_head_t"]["trans"],
            solved["dev_head_t"]["trans"],
            0,
            _POSITION_TOLERANCE,
        ):
            change = "head position (dev_head_t)"
        else:
            continue
        raise ValueError(
            f"The {change} differs between the data and the transfer matrix. "
            "Make the transfer matrix from the data's info."
        )


def _missing_references(
    info: mne.Info, names: list[str], pairs: set[str]
) -> list[mne.Projection]:
    """Return an average reference for each kind of electrode that has none.

    Bipolar channels need none, and one that includes them cancels no reference.
    """
    averaged = [
        set(projector["data"]["col_names"])
        for projector in info["projs"]
        if projector["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        and pairs.isdisjoint(projector["data"]["col_names"])
    ]
    kinds = np.array(info.get_channel_types(names))
    projectors = []
    for kind in ELECTRODES:
        group = [n for n in np.array(names)[kinds == kind].tolist() if n not in pairs]
        if group and not any(known.issuperset(group) for known in averaged):
            logger.info(f"Adding an average {kind.upper()} reference")
            vector = np.full((1, len(group)), len(group) ** -0.5)
            data = dict(
                nrow=1, ncol=len(group), row_names=None, col_names=group, data=vector
            )
            projectors.append(
                mne.Projection(
                    data=data,
                    desc=f"Average {kind.upper()} reference",
                    kind=FIFF.FIFFV_PROJ_ITEM_EEG_AVREF,
                )
            )
    return projectors
