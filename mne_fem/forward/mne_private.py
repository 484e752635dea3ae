"""Every use of a private name of MNE's."""

from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.forward._make_forward import _prep_meg_channels, _to_forward_dict
from mne.source_space._source_space import (
    _add_interpolator,
    _adjust_patch_info,
    _ensure_src,
)
from mne.transforms import _get_trans

from .._runtime.arrays import Floats, Mask
from .._runtime.inputs import (
    SourcesLike,
    TransLike,
)
from .._runtime.threads import in_chunks


class CoilSet(NamedTuple):
    """MEG channels in head coordinates, each with its reference coils' points."""

    centers: Floats  # (n_channels, 3)
    points: list[Floats]  # per channel, (n, 3)
    normals: list[Floats]  # per channel, (n, 3), unit normal times weight


def coil_set(info: mne.Info, ignore_ref: bool) -> CoilSet:
    """Return the MEG channels' integration points, at the current compensation."""
    found = _prep_meg_channels(info, ignore_ref=ignore_ref, verbose=False)
    coils = found["defs"]
    mixing = (
        np.eye(len(coils)) if found["compensator"] is None else found["compensator"]
    )
    picks = range(len(coils)) if found["post_picks"] is None else found["post_picks"]
    result = CoilSet(np.array([coils[i]["r0"] for i in picks]), [], [])
    for i in picks:
        used = [(mixing[i, j], coils[j]) for j in np.flatnonzero(mixing[i])]
        result.points.append(np.vstack([coil["rmag"] for _, coil in used]))
        result.normals.append(
            np.vstack(
                [gain * coil["w"][:, None] * coil["cosmag"] for gain, coil in used]
            )
        )
    return result


def mri_to_head(trans: TransLike) -> mne.Transform:
    """Read whatever MNE takes as ``trans``."""
    return _get_trans(trans)[0].copy()


def head_to_mri(trans: TransLike) -> Floats:
    """Return the affine, (4, 4), from head to MRI coordinates of any such ``trans``."""
    return mne.transforms.invert_transform(mri_to_head(trans))["trans"]


def copy_source_spaces(src: SourcesLike) -> mne.SourceSpaces:
    """Read or copy whatever MNE takes as ``src``."""
    src = _ensure_src(src).copy()
    for key in ("working_dir", "command_line"):
        src.info.pop(key, None)
    return src


def restrict_source_space(space: dict[str, Any], keep: Mask) -> None:
    """Take out of use the vertices that this mask over ``vertno`` does not keep."""
    if not keep.all():
        space["inuse"][space["vertno"][~keep]] = 0
        space["vertno"] = np.flatnonzero(space["inuse"])
        space["nuse"] = len(space["vertno"])
        _adjust_patch_info(space, verbose=False)


def add_interpolator(src: mne.SourceSpaces) -> None:
    """Give a volume the matrix that carries its values to the MRI's voxels."""
    lent = src[0] | dict(vol_dims=src[0]["shape"], seg_name="the grid")
    _add_interpolator([lent])
    src[0]["interpolator"] = lent["interpolator"]


def forward_info(
    info: mne.Info, mri_head_t: mne.Transform, mri_file: TransLike, meas_file: str
) -> mne.Info:
    """Return the few entries of a measurement's info that a Forward carries."""
    kept = ("chs", "comps", "dev_head_t", "bads", "kit_system_id")
    result = mne.Info(
        **{key: info[key] for key in kept if key in info},
        mri_file=str(mri_file)
        if isinstance(mri_file, str | Path)
        else "instance of Transform",
        mri_id=dict(machid=np.zeros(2, np.int32), version=0, secs=0, usecs=0),
        meas_file=meas_file,
        meas_id=None,
        working_dir=str(Path.cwd()),
        command_line="mne_fem.make_forward_solution",
        mri_head_t=mri_head_t,
    )
    result._update_redundant()
    return result.copy()


def new_forward(gain: Floats, names: list[str], threads: int) -> mne.Forward:
    """Start a free-orientation Forward, in head coordinates, from its matrix."""
    # Given the matrix, MNE would make a transposed copy of it, slowly.
    forward = _to_forward_dict(gain.T[:0], names)
    forward["sol"].update(data=gain, ncol=gain.shape[1])
    forward["_orig_sol"] = copy = np.empty_like(gain)

    def fill(columns: slice) -> None:
        copy[:, columns] = gain[:, columns]

    list(in_chunks(fill, gain.shape[1], 4096, threads))
    return forward
