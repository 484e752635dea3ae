"""Adapting a mesh to electrodes with a size, and to their shafts and sheets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats, Mask, unit_vectors
from ..._runtime.log import logger
from ..._runtime.tables import listing
from ...geometry.triangles import edge_lengths
from ...head.refinement import on_finer_mesh, refine_head
from ...head.tissue import is_intracranial
from ...meshing.implants.shafts import Shaft, make_shaft
from ...meshing.implants.sheets import Sheet, find_pitch, make_sheet
from ...sensors.complete_electrode import (
    SCALP,
    SHAFT,
    SHEET,
    CompleteElectrodeSpace,
    SizedElectrodes,
    scalp_normals,
)
from ...source_models.table import traits
from ..discretization import Discretization

# An edge is at most this fraction of its distance to an implanted electrode's centre.
_GRADING = 0.6
# Current crowds into the rim of an electrode, within the depth of tissue that resists
# as much as the contact does. Edges there are at most `_RIM_DEPTHS` times that depth,
# but no shorter than `_RIM_RADII` times the radius.
_RIM_DEPTHS, _RIM_RADII = 3.0, 0.25
# Faces that straddle the rim would be shorted as a whole if that depth were less than
# this fraction of their edges. So much impedance is the mesh's short circuit.
_MIN_DEPTH_RATIO = 0.1
_TYPICAL_CONDUCTIVITY = 0.33  # S/m, of the tissue at an electrode
_MIN_SCALP_EDGE = 1.5e-3  # m: a smaller disc shunts too little to need resolving
_MIN_IMPLANT_EDGE = 8e-4  # m, unless a rim or a shaft needs less
# Distances from the skull, m, beyond which `facing` must be given. A grid's is larger,
# since its own plane leaves only the side to be found.
_DEEP_STRIP, _DEEP_GRID = 0.01, 0.025
_NORMAL_WIDTH = 0.008  # m, over which the skull's normal is averaged
_MIN_CLEARANCE = 2e-4  # m, the least gap between a point contact and a shaft or a sheet
_SHIELDED_DISTANCE = 5e-3  # m, how far from a disc a point counts as right behind it


class ElectrodeArray(NamedTuple):
    """A cap, a grid or a shaft, in the model's frame."""

    names: list[str]
    support: int  # SCALP, SHEET or SHAFT
    positions: Floats  # (n, 3), m
    radius: float  # m
    length: float  # m, of a shaft's contacts
    impedance: float  # ohm
    joined: bool  # whether one sheet carries all the discs
    margin: float | None  # m, of the sheet
    facing: Floats | None  # (3,), unit, from the discs to the tissue


def fit_to_arrays(
    discretization: Discretization,
    arrays: Sequence[ElectrodeArray],
    points: dict[str, Floats],
) -> tuple[Discretization, SizedElectrodes]:
    """Refine the head around the electrodes, and carve shafts and sheets out of it.

    ``points`` are the implanted contacts that have no size, and must stay clear.
    """
    _check_supported(discretization, arrays)
    parts, bodies = [], []
    for array in arrays:
        try:
            centers, axes, body = _place_array(discretization, array)
        except ValueError as error:
            raise ValueError(
                f"Cannot model {listing(array.names, 4)}: {error}."
            ) from None
        numbers = array.support, array.radius, array.length, array.impedance
        supports, *sizes = (np.full(len(centers), number) for number in numbers)
        parts.append((supports, centers, axes, *sizes))
        bodies += [] if body is None else [body]
    electrodes = SizedElectrodes(*map(np.concatenate, zip(*parts, strict=True)))
    _check_apart(electrodes, [name for array in arrays for name in array.names])
    for body in bodies if points else ():
        if (
            hit := body.clearance(np.array(list(points.values()))) < _MIN_CLEARANCE
        ).any():
            raise ValueError(
                f"The contacts {listing(np.array(list(points))[hit])} have no size, "
                "but lie in a shaft or a sheet. Add them to its group."
            )

    head, per_ohm = discretization.head, _TYPICAL_CONDUCTIVITY * electrodes.areas
    widths = np.maximum(electrodes.radii, electrodes.lengths / 2)
    rims = np.maximum(
        _RIM_DEPTHS * per_ohm * electrodes.impedances, _RIM_RADII * widths
    )
    rims = np.maximum(rims, _MIN_SCALP_EDGE * (electrodes.supports == SCALP))
    if not head.mesh.shape.simplex:
        rims[:] = np.median(edge_lengths(head.mesh.vertices, head.mesh.cells[:, :2]))
    else:
        head = refine_head(head, _sizes(electrodes, rims, bodies))
        for body in sorted(bodies, key=lambda body: isinstance(body, Shaft)):
            head = on_finer_mesh(head, *body.carve(head.mesh))
        added = len(head.mesh.vertices) - len(discretization.head.mesh.vertices)
        logger.info(f"Added {added:,} vertices around {len(electrodes)} electrodes")
    least = _MIN_DEPTH_RATIO * rims / per_ohm
    electrodes = replace(
        electrodes, impedances=np.maximum(electrodes.impedances, least)
    )
    return replace(discretization, head=head, electrodes=electrodes), electrodes


def behind_sheets(discretization: Discretization, points: Floats) -> Mask:
    """Tell which points lie right behind a disc on a sheet."""
    electrodes = discretization.electrodes
    if electrodes is None or not len(
        discs := np.flatnonzero(electrodes.supports == SHEET)
    ):
        return np.zeros(len(points), bool)
    distances, nearest = KDTree(electrodes.centers[discs]).query(points)
    offsets = points - electrodes.centers[discs[nearest]]
    heights = np.einsum("mk,mk->m", offsets, electrodes.axes[discs[nearest]])
    return (distances < _SHIELDED_DISTANCE) & (heights > distances / 2)


def check_contact_area(
    discretization: Discretization, measured: dict[str, int]
) -> None:
    """Refuse if much of one of these electrodes does not touch the head."""
    assert isinstance(discretization.space, CompleteElectrodeSpace)
    footprints, areas = (
        discretization.space.footprints,
        discretization.space.electrodes.areas,
    )
    if hidden := [n for n, i in measured.items() if footprints[i].area < areas[i] / 2]:
        raise ValueError(
            f"Less than half of the electrodes {listing(hidden)} touches the head. "
            "They lie at its edge, or in another shaft. Check their positions."
        )


def _check_supported(
    discretization: Discretization, arrays: Sequence[ElectrodeArray]
) -> None:
    if not discretization.continuous or traits(discretization.source_model).singular:
        raise ValueError(
            'Electrodes with a size need method="cg" and a source model without '
            'subtraction, such as "auto".'
        )
    implanted = any(array.support != SCALP for array in arrays)
    if implanted and not discretization.head.mesh.shape.simplex:
        raise ValueError(
            "Shafts and sheets cannot be carved out of hexahedra. Use a model of "
            "tetrahedra, or leave the implanted contacts as points."
        )


def _place_array(
    discretization: Discretization, array: ElectrodeArray
) -> tuple[Floats, Floats, Shaft | Sheet | None]:
    """Return the electrodes' centres and axes, and what carries them."""
    positions, radius = array.positions, array.radius
    if array.support == SCALP:
        feet = discretization.space.scalp.nearest(positions).positions
        return feet, scalp_normals(discretization.space, feet, radius), None
    if array.support == SHAFT:
        shaft, axes = make_shaft(positions, radius, array.length)
        return positions, axes, shaft
    backs = (
        _outwards(discretization, positions) if array.facing is None else -array.facing
    )
    margin = array.margin or max(array.joined * find_pitch(positions) / 2, 2 * radius)
    backs = np.broadcast_to(backs, positions.shape)
    sheet = make_sheet(positions, backs, margin, array.joined)
    return positions, sheet.normals, sheet


def _outwards(discretization: Discretization, positions: Floats) -> Floats:
    """Return the inner skull's smoothed normal near each point."""
    mesh = discretization.head.mesh
    faces = mesh.boundary(discretization.head.in_cells(is_intracranial))
    a, b, c = mesh.vertices[mesh.face_vertices(*faces).T]
    middles, areas = (a + b + c) / 3, np.cross(b - a, c - a)
    normals, depths = [], []
    for position in positions:
        distances = norm(middles - position, axis=1)
        nearest = distances.argmin()
        weights = np.exp(
            (distances[nearest] ** 2 - distances**2) / (2 * _NORMAL_WIDTH**2)
        )
        normals.append(weights @ areas)
        depths.append((middles[nearest] - position) @ unit_vectors(areas[nearest]))
    across = np.cross(
        positions - positions.mean(axis=0), unit_vectors(np.sum(normals, axis=0))
    )
    width = np.sqrt(abs(np.linalg.eigvalsh(across.T @ across)[1]) / len(positions))
    if np.median(depths) > (
        _DEEP_GRID if width > 0.4 * find_pitch(positions) > 0 else _DEEP_STRIP
    ):
        raise ValueError(
            f"the contacts lie {1e3 * np.median(depths):.0f} mm from the skull, which "
            "so cannot tell the side that is bare. Give a sheet its facing, or a shaft "
            "its length"
        )
    return unit_vectors(np.array(normals))


def _check_apart(electrodes: SizedElectrodes, names: list[str]) -> None:
    pairs = KDTree(electrodes.centers).query_pairs(
        2 * electrodes.radii.max(), output_type="ndarray"
    )
    gaps = norm(
        electrodes.centers[pairs[:, 0]] - electrodes.centers[pairs[:, 1]], axis=1
    )
    alike = electrodes.supports[pairs[:, 0]] == electrodes.supports[pairs[:, 1]]
    touching = (gaps < electrodes.radii[pairs].sum(axis=1)) & alike
    if (touching := touching & (electrodes.supports[pairs[:, 0]] != SHAFT)).any():
        found = listing(f"{names[i]} and {names[j]}" for i, j in pairs[touching])
        raise ValueError(
            f"These electrodes overlap: {found}. Check diameter and their positions."
        )


def _sizes(
    electrodes: SizedElectrodes, rims: Floats, bodies: Sequence[Shaft | Sheet]
) -> Callable[[Floats], Floats]:
    """Return the longest edges that resolve the electrodes and their fields, m."""
    # A disc on the scalp that carries no current only averages what is there.
    counted = (electrodes.supports != SCALP) | (electrodes.impedances < np.inf)
    kinds = np.column_stack(
        [electrodes.supports, electrodes.radii, electrodes.lengths, rims]
    )
    groups = [
        np.flatnonzero((kinds == kind).all(axis=1))
        for kind in np.unique(kinds[counted], axis=0)
    ]
    trees = [KDTree(electrodes.centers[group]) for group in groups]

    def size(points: Floats) -> Floats:
        sizes = np.full(len(points), np.inf)
        for body in bodies:
            np.minimum(sizes, body.sizes(points), out=sizes)
        for group, tree in zip(groups, trees, strict=True):
            support, radius, length, rim = kinds[group[0]]
            distances, nearest = tree.query(points)
            offsets = points - electrodes.centers[group[nearest]]
            along = np.einsum("mk,mk->m", offsets, electrodes.axes[group[nearest]])
            if support == SCALP:
                own = (distances - radius / 2).clip(max(radius, _MIN_SCALP_EDGE))
            else:
                behind = along.clip(0) * (support == SHEET)  # the field is smooth there
                own = _GRADING * distances + 2 * behind
                own = own.clip(max(0.8 * radius, length / 2, _MIN_IMPLANT_EDGE))
            across = np.sqrt((distances**2 - along**2).clip(0))
            to_rim = np.hypot(np.abs(along) - length / 2, across - radius)
            sizes = np.min([sizes, own, to_rim.clip(rim)], axis=0)
        return sizes

    return size
