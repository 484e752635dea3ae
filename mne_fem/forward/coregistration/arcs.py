"""The 10-05 system, by its arcs over a scalp (Oostenveld and Praamstra 2001).

Cz halves the arcs from nasion to inion and from ear to ear. Three rings, at 0, 5 and
10 % of those arcs, are divided evenly in each quarter, and each row across the head is
divided evenly from the third ring to the midline. An arc is a plane section, measured
as by a taut tape.
"""

import numpy as np
from scipy.spatial import ConvexHull

from ..._runtime.arrays import Floats, unit_vectors
from .landmarks import Skin

_ROWS = "AFp AF AFF F FFC FC FCC C CCP CP CPP P PPO PO POO".split()  # noqa: SIM905
_MIDLINE = ["N", "NFp", "Fp", *_ROWS, "O", "OI", "I"]
_COLUMNS = [(7, "h"), (5, ""), (5, "h"), (3, ""), (3, "h"), (1, ""), (1, "h")]
_TEN_TWENTY = "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2"
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SAMPLES = 120  # rays in an arc, whose chords then fall short by under 0.01 %
_ROUNDS = 4  # in which Cz settles to a tenth of a millimetre


def _name(row: str, column: int, half: str) -> str:
    """Return a position's name. Over the temporal lobe, T takes the place of C."""
    return f"{row.replace('C', 'T') if column >= 7 else row}{column}{half}"


def names_of(system: str) -> list[str] | None:
    """Return the positions of "10-20", "10-10" or "10-05", from front to back."""
    if system == "10-20":
        return _TEN_TWENTY.split()
    if system not in ("10-10", "10-05", "10-5"):
        return None
    step, names = 2 if system == "10-10" else 1, []
    for row in _MIDLINE[::step]:
        odd = range(9 if row in _ROWS else 1, 0, -2)
        left = [(column, half) for column in odd for half in ("", "h")][::step]
        names += [*(_name(row, column, half) for column, half in left), f"{row}z"]
        names += [_name(row, column + 1, half) for column, half in left[::-1]]
    return names


def ten_five(skin: Skin, fiducials: Floats, inion: Floats) -> dict[str, Floats]:
    """Return every position by its name, given LPA, nasion and RPA, (3, 3)."""
    lpa, nasion, rpa = fiducials
    up = unit_vectors(np.cross(rpa - lpa, nasion - inion))
    top = skin.along((nasion + inion) / 2, up[None])[0]
    for _ in range(_ROUNDS):
        top = _divide(skin, lpa, top, rpa, 1, whole=True)[1]
        top = _divide(skin, nasion, top, inion, 1, whole=True)[1]
    midline = _divide(skin, nasion, top, inion, 10)
    found = {f"{row}z": point for row, point in zip(_MIDLINE, midline, strict=True)}
    coronal = _divide(skin, lpa, top, rpa, 10)
    for ring, (column, half) in enumerate([(9, ""), (9, "h"), (7, "")]):
        front, back = _MIDLINE[ring], _MIDLINE[-1 - ring]
        for side, ear in enumerate([coronal[ring], coronal[-1 - ring]]):
            names = [f"{front}{1 + side}h", f"{front}{1 + side}"]
            names += [_name(row, column + side, half) for row in _ROWS]
            names += [f"{back}{1 + side}", f"{back}{1 + side}h"]
            arc = _divide(skin, midline[ring], ear, midline[-1 - ring], 10)
            found |= zip(names, arc[1:-1], strict=True)
    for row in _ROWS:
        left, right = (found[_name(row, column, "")] for column in (7, 8))
        arc = _divide(skin, left, found[f"{row}z"], right, 8)
        for i, (column, half) in enumerate(_COLUMNS, 1):
            found[_name(row, column, half)] = arc[i]
            found[_name(row, column + 1, half)] = arc[-1 - i]
    return found | {old: found[new] for old, new in _OLD_NAMES.items()}


def _divide(
    skin: Skin, start: Floats, via: Floats, end: Floats, n: int, whole: bool = False
) -> Floats:
    """Return 2 n + 1 points of the arc through three, with ``via`` in the middle.

    With ``whole``, they divide the whole arc evenly instead.
    """
    origin, across = (start + end) / 2, unit_vectors(start - end)
    axes = np.array(
        [across, unit_vectors(via - origin - (via - origin) @ across * across)]
    )
    angles = np.linspace(0, np.pi, _SAMPLES)[1:-1]
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ axes
    points = np.vstack([start, skin.along(origin, rays), end])
    flat = (points[np.isfinite(points[:, 0])] - origin) @ axes.T
    if len(flat) < _SAMPLES / 2:
        raise ValueError(
            "The 10-05 system's arcs do not fit on this scalp. Check the fiducials, "
            "and that the model reaches down to them."
        )
    tape = flat[np.sort(ConvexHull(flat).vertices)]
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(tape, axis=0), axis=1)))
    x, y = axes @ (via - origin)
    turned = np.arctan2(np.abs(tape[:, 1]), tape[:, 0])
    middle = lengths[-1] / 2 if whole else np.interp(np.arctan2(y, x), turned, lengths)
    wanted = np.interp(np.arange(2 * n + 1), [0, n, 2 * n], [0, middle, lengths[-1]])
    marks = np.column_stack([np.interp(wanted, lengths, own) for own in tape.T])
    found = skin.surface.nearest(origin + marks @ axes).points
    found[[0, -1]] = start, end
    if not whole:
        found[n] = via
    return found
