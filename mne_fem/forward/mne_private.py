"""Every use of a private name of MNE's.

Each is imported on use, so that a rename breaks only the feature that needs it.
"""

import inspect
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.inputs import SourcesLike, TransLike
from .._runtime.threads import in_chunks
from .marks import IMPLANTED

_SOURCE_SPACE = "mne.source_space._source_space"
_MRI_HEAD = (FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_COORD_HEAD)


def _private(module: str, name: str, feature: str) -> Callable[..., Any]:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"For {feature}, mne-fem needs {module}.{name}, which MNE "
            f"{mne.__version__} does not have. Upgrade mne-fem, or install an earlier "
            "MNE."
        ) from error


class CoilSet(NamedTuple):
    """MEG channels in head coordinates, each with its reference coils' points."""

    centers: Floats  # (n_channels, 3)
    points: list[Floats]  # per channel, (n, 3)
    normals: list[Floats]  # per channel, (n, 3), unit normal times weight


def coil_set(info: mne.Info, ignore_ref: bool) -> CoilSet:
    """Return the MEG channels' integration points, at the current compensation."""
    prepare = _private("mne.forward._make_forward", "_prep_meg_channels", "MEG")
    found = prepare(info, ignore_ref=ignore_ref, verbose=False)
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
    if trans is None:
        return mne.Transform("mri", "head")
    if isinstance(trans, str | os.PathLike) and str(trans).endswith((".fif", ".gz")):
        trans = mne.read_trans(trans)
    if isinstance(trans, mne.Transform):
        if (frames := (trans["from"], trans["to"])) == _MRI_HEAD:
            return trans.copy()
        if frames == _MRI_HEAD[::-1]:
            return mne.transforms.invert_transform(trans)
    return _private("mne.transforms", "_get_trans", "this trans")(trans)[0].copy()


def head_to_mri(trans: TransLike) -> Floats:
    """Return the affine, (4, 4), from head to MRI coordinates of any such ``trans``."""
    return mne.transforms.invert_transform(mri_to_head(trans))["trans"]


def copy_source_spaces(src: SourcesLike) -> mne.SourceSpaces:
    """Read or copy whatever MNE takes as ``src``."""
    if isinstance(src, str | os.PathLike):
        src = mne.read_source_spaces(src, verbose=False)
    elif isinstance(src, mne.SourceSpaces):
        src = src.copy()
    else:
        raise ValueError(
            f"src must be a path or an instance of SourceSpaces, got {type(src)}."
        )
    for key in ("working_dir", "command_line"):
        src.info.pop(key, None)
    for space in src:
        _sort_vertices(space)
    return src


def _sort_vertices(space: dict[str, Any]) -> None:
    """Make ``vertno`` the ascending list of ``inuse``, as FIF files and STCs assume."""
    vertno = np.unique(space["vertno"])
    if not np.array_equal(vertno, np.flatnonzero(space["inuse"])):
        raise ValueError(
            f'A source space lists {len(vertno)} vertices in "vertno", and marks '
            f'{np.count_nonzero(space["inuse"])} in "inuse", which are not the same. '
            "After editing one, set the other to match."
        )
    if not np.array_equal(vertno, space["vertno"]):
        _use_vertices(space, vertno)


def restrict_source_space(space: dict[str, Any], keep: Mask) -> None:
    """Take out of use the vertices that this mask over ``vertno`` does not keep."""
    if not keep.all():
        _use_vertices(space, space["vertno"][keep])


def _use_vertices(space: dict[str, Any], vertno: Ints) -> None:
    space["inuse"][:] = 0
    space["inuse"][vertno] = 1
    space.update(vertno=vertno, nuse=len(vertno))
    if space.get("patch_inds") is not None:
        adjust = _private(_SOURCE_SPACE, "_adjust_patch_info", "cortical patches")
        adjust(space, verbose=False)


def add_interpolator(src: mne.SourceSpaces) -> None:
    """Give a volume the matrix that carries its values to the MRI's voxels."""
    space = src[0] | dict(vol_dims=src[0]["shape"], seg_name="the grid")
    _private(_SOURCE_SPACE, "_add_interpolator", "a grid tied to an MRI")([space])
    src[0]["interpolator"] = space["interpolator"]


def forward_info(
    info: mne.Info, mri_head_t: mne.Transform, mri_file: TransLike, meas_file: str
) -> mne.Info:
    """Return the few entries of a measurement's info that a Forward carries."""
    kept = ("chs", "comps", "dev_head_t", "bads", "kit_system_id")
    result = mne.Info(
        **{key: info[key] for key in kept if key in info},
        mri_file=Path(mri_file).name
        if isinstance(mri_file, str | Path)
        else "instance of Transform",
        mri_id=dict(machid=np.zeros(2, np.int32), version=0, secs=0, usecs=0),
        meas_file=meas_file,
        meas_id=None,
        command_line="mne_fem.make_forward_solution",
        mri_head_t=mri_head_t,
    )
    result._update_redundant()
    return result.copy()


def new_forward(gain: Floats, names: list[str], threads: int) -> mne.Forward:
    """Start a free-orientation Forward, in head coordinates, from its matrix."""
    copy, (rows, columns) = np.empty_like(gain), gain.shape
    forward = mne.Forward(
        sol=dict(data=gain, nrow=rows, ncol=columns, row_names=names, col_names=[]),
        source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        nsource=columns // 3,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        sol_grad=None,
        nchan=rows,
        _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        _orig_sol=copy,
        _orig_sol_grad=None,
    )

    def fill(chunk: slice) -> None:
        copy[:, chunk] = gain[:, chunk]

    list(in_chunks(fill, columns, 4096, threads))
    return forward


class _ImplantedForward(mne.Forward):
    """A Forward whose implanted contacts survive MNE's FIF writer.

    That writes the rows of MEG and EEG channels only, and calls no method here. So once
    it has written the channels with their true types, it is shown the contacts as EEG.
    `mne.read_forward_solution` then returns every row.
    """

    def __getitem__(self, key: str) -> Any:
        value = super().__getitem__(key)
        frame = inspect.currentframe() if key == "info" else None
        caller = frame.f_back if frame else None
        if not caller or caller.f_code.co_name != "_write_forward_solution":
            return value
        if "sol" not in caller.f_locals:
            return value
        value = value.copy()
        for channel, kind in zip(value["chs"], value.get_channel_types(), strict=True):
            if kind in IMPLANTED:
                channel["kind"] = FIFF.FIFFV_EEG_CH
        return value

    def copy(self) -> mne.Forward:
        """Copy the Forward."""
        return _ImplantedForward(super().copy())


def guard_fif(forward: mne.Forward) -> mne.Forward:
    """Return the Forward, made to keep its implanted contacts in a FIF file."""
    plain = set(forward["info"].get_channel_types()).isdisjoint(IMPLANTED)
    return forward if plain else _ImplantedForward(forward)
