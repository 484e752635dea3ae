"""The difference between two forward solutions, source by source."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._runtime.arguments import check_type
from .._runtime.arrays import Floats, Ints
from .._runtime.tables import Rows, Table
from .measures import mag, rdm, relative_error

BASELINE = 0.02  # m: brings planar gradiometers to the magnetometers' scale
_SAME_PLACE = 1e-6  # m: well above what saving in single precision changes


@dataclass(frozen=True, eq=False, repr=False)
class ForwardComparison(Table):
    """What `compare_forwards` found. Print it for a summary in percent.

    Each measure maps a kind of sensor ("meg", "eeg", "ecog", "seeg", "dbs") to plain
    ratios of shape (n_sources,), with NaN for a source that is silent.

    Attributes
    ----------
    rr : ndarray, shape (n_sources, 3)
        The sources that both solutions hold, in m, in their coordinate frame.
    ch_names : dict
        For each kind of sensor, the channels that both hold.
    relative_error : dict
        See `relative_error`.
    rdm : dict
        See `rdm`.
    mag : dict
        See `mag`.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> fwd = mne_fem.make_forward_solution(info, trans, src, model, meg=False)
    >>> double = fwd.copy()
    >>> double["sol"]["data"] *= 2
    >>> comparison = mne_fem.validation.compare_forwards(double, fwd)
    >>> np.allclose(comparison.mag["eeg"], 2), np.allclose(comparison.rdm["eeg"], 0)
    (True, True)
    """

    rr: Floats
    ch_names: dict[str, list[str]]
    relative_error: dict[str, Floats]
    rdm: dict[str, Floats]
    mag: dict[str, Floats]

    _n_left = 2

    def _rows(self) -> Rows:
        rows = [[f"{len(self.rr)} sources", "%", "median", "95th pct", "max"]]
        for kind, names in self.ch_names.items():
            for measure, values in (
                ("RE", self.relative_error[kind]),
                ("RDM", self.rdm[kind]),
                ("|MAG - 1|", np.abs(self.mag[kind] - 1)),
            ):
                heard = 100 * values[np.isfinite(values)]
                figures = [
                    f"{np.percentile(heard, q):.2f}" if heard.size else "silent"
                    for q in (50, 95, 100)
                ]
                rows.append([f"{len(names)} {kind.upper()}", measure, *figures])
        return rows


def compare_forwards(a: mne.Forward, b: mne.Forward) -> ForwardComparison:
    """Measure how far one forward solution is from another, at each source.

    Channels are matched by name and sources by position, and those that only one
    solution has are left out. A source's three orientations count as one field. If
    only one solution has fixed orientations, the other is projected onto them.
    Each kind of electrode is average-referenced, and planar gradiometers are
    multiplied by 0.02 m to join the magnetometers.

    Parameters
    ----------
    a : instance of mne.Forward
        The solution under test.
    b : instance of mne.Forward
        The reference.

    Returns
    -------
    instance of ForwardComparison
        The relative error, RDM and MAG of each source, for each kind of sensor.

    Examples
    --------
    A skull that conducts better makes the EEG of every source larger:

    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> leaky = model.with_conductivity({"skull": 0.02})
    >>> a = mne_fem.make_forward_solution(info, trans, src, leaky, meg=False)
    >>> b = mne_fem.make_forward_solution(info, trans, src, model, meg=False)
    >>> comparison = mne_fem.validation.compare_forwards(a, b)
    >>> print(comparison.mag["eeg"].min() > 1)
    True
    """
    for name, forward in (("a", a), ("b", b)):
        remedy = "Read a file with mne.read_forward_solution."
        check_type(forward, name, mne.Forward, remedy)
    sources_a, sources_b = _common_sources(a, b)
    fixed = [
        forward["source_nn"][sources]
        for forward, sources in ((a, sources_a), (b, sources_b))
        if _is_fixed(forward)
    ]
    normals = fixed[0] if fixed else None
    result = ForwardComparison(b["source_rr"][sources_b], _common(a, b), {}, {}, {})
    for kind, names in result.ch_names.items():
        pair = (
            _fields(a, kind, names, sources_a, normals),
            _fields(b, kind, names, sources_b, normals),
        )
        result.relative_error[kind] = relative_error(*pair)
        result.rdm[kind] = rdm(*pair)
        result.mag[kind] = mag(*pair)
    return result


def _is_fixed(forward: mne.Forward) -> bool:
    return bool(forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI)


def _common_sources(a: mne.Forward, b: mne.Forward) -> tuple[Ints, Ints]:
    if a["coord_frame"] != b["coord_frame"]:
        raise ValueError(
            f"The solutions are in different frames, {a['coord_frame']} and "
            f"{b['coord_frame']}. Compute both in head coordinates."
        )
    here, there = a["source_rr"], b["source_rr"]
    # Sources may share a position and differ in orientation: then the order tells.
    if here.shape == there.shape and np.abs(here - there).max() < _SAME_PLACE:
        return np.arange(len(here)), np.arange(len(there))
    distances, nearest = KDTree(here).query(there)
    shared = np.flatnonzero(distances < _SAME_PLACE)
    if not shared.size:
        raise ValueError(
            "The solutions share no source: the closest two are "
            f"{1e3 * distances.min():.3g} mm apart. Use the same src and trans."
        )
    return nearest[shared], shared


def _common(a: mne.Forward, b: mne.Forward) -> dict[str, list[str]]:
    """Return the names of the channels that both have, by kind of sensor."""
    groups: dict[str, list[str]] = {}
    known = set(a.ch_names)
    for name, kind in zip(b.ch_names, b["info"].get_channel_types(), strict=True):
        if name in known:
            group = "meg" if kind in ("mag", "grad") else kind
            groups.setdefault(group, []).append(name)
    if not groups:
        raise ValueError(
            f"The solutions share no channel: one starts with {a.ch_names[:2]} and "
            f"the other with {b.ch_names[:2]}. Use the same info for both."
        )
    return groups


def _fields(
    forward: mne.Forward,
    kind: str,
    names: list[str],
    sources: Ints,
    normals: Floats | None,
) -> Floats:
    """Return one column per source, in which all of its orientations are stacked."""
    rows = [forward["sol"]["row_names"].index(name) for name in names]
    gain = np.asarray(forward["sol"]["data"][rows], float)
    gain = gain.reshape(len(rows), forward["nsource"], -1)[:, sources]
    if not _is_fixed(forward):
        axes = forward["source_nn"].reshape(-1, 3, 3)[sources]
        if normals is not None:
            axes = axes @ normals[..., None]
        gain = np.einsum("csi,sik->csk", gain, axes)
    if kind == "meg":
        gain[np.array(forward["info"].get_channel_types(names)) == "grad"] *= BASELINE
    else:
        gain -= gain.mean(axis=0)
    return gain.transpose(0, 2, 1).reshape(-1, len(sources))
