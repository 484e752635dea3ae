"""The volumes of a head's tissues, and the thickness of its layers over the vault.

Rays leave the centre of the cranium. The faces between cells of different kinds cut
each ray into segments, and a segment in cells with partial volumes is sampled in their
tissue map. A length along a ray, times the cosine of its angle to the skin's normal, is
a thickness.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints, Mask, unit_vectors
from ..geometry.cells import corner_jacobians, hexahedron_volumes
from ..geometry.tissue_map import TissueMap
from ..head.head import Head
from ..head.tissue import ROLES, role_of
from ..head.unfitted import UnfittedHead
from .rays import cast, directions

BRAIN, CSF, SKULL, SCALP = map(ROLES.index, ("brain", "csf", "skull", "scalp"))
VAULT = np.radians(80)  # from the vertex: above the orbits, the ears and the neck
_RAYS = 3000  # about 5 mm apart on an adult's skull
_SAMPLES = 100_000  # at least, which gives volumes to about 0.1 % of the head's
_STEP = 5e-4  # m between samples of a map: half its usual voxel
_NEIGHBOURS = 20  # rays to which the skin's tangent plane is fitted, across voxel steps


@dataclass(frozen=True, eq=False)
class Vault:
    """The layers over the cranial vault, at n places."""

    directions: Floats  # (n, 3), from the cranium's centre
    axes: Floats  # (3, 3), rows, of which the last points to the vertex
    points: Floats  # (n, 3), m, on the skin
    skull: Floats  # (n,), m
    scalp: Floats  # (n,), m, all soft tissue outside the skull
    # The RMS distance of the whole cranium's wall from an ellipsoid, over its radius.
    irregularity: float


def tissue_volumes(head: Head) -> tuple[Floats, Floats | None]:
    """Return each tissue's volume, m³, and the centre of brain and CSF, if any."""
    mesh, n_tissues = head.mesh, len(head.tissues)
    if mesh.shape.simplex:
        sizes: Floats = corner_jacobians(mesh.vertices, mesh.cells)[:, 0] / 6
    else:
        sizes = hexahedron_volumes(mesh.vertices, mesh.cells)
    plain, volumes = sizes.copy(), np.zeros(n_tissues)
    if isinstance(head, UnfittedHead):
        partial = head.partial_volumes
        # Stratified sampling: the cells' centres would misjudge a thin layer.
        counts = np.ceil(sizes * (_SAMPLES / sizes.sum())).astype(int)
        for index, tissues in enumerate(partial.maps):
            cells = np.flatnonzero(partial.map_index == index)
            cells = np.repeat(cells, counts[cells])
            places = np.random.default_rng(0).dirichlet(np.ones(4), len(cells))
            points = np.einsum("ni,nik->nk", places, mesh.vertices[mesh.cells[cells]])
            fractions, found = _sample(tissues, tissues.palette, points)
            parts = found * sizes[cells] / counts[cells]
            volumes += parts @ fractions
            plain -= np.bincount(cells, parts, len(plain))
    volumes += np.bincount(mesh.labels, plain.clip(0), n_tissues)
    weights = sizes * (roles_of(head) <= CSF)[mesh.labels]
    return volumes, weights @ mesh.centers / weights.sum() if weights.any() else None


def roles_of(head: Head) -> Ints:
    """Return each tissue's place in `ROLES`."""
    return np.array([ROLES.index(role_of(tissue)) for tissue in head.tissues])


def measure_vault(head: Head, center: Floats) -> Vault | None:
    """Measure skull and scalp, or return None if the centre sees no cranium."""
    rays = directions(_RAYS)
    ray, starts, ends, fractions = _segments(head, center, rays)

    def last(among: Mask) -> Floats:
        found = np.zeros(_RAYS)
        np.maximum.at(found, ray[among], ends[among])
        return found

    inner = last(fractions[:, : CSF + 1].sum(axis=1) > 0.5)
    if np.mean(inner > 0) < 0.9:
        return None
    # What lies beyond the first air outside the cranium is an ear, or the nose.
    air = ~fractions.any(axis=1) & (starts >= inner[ray])
    skin = last(np.ones(len(ray), bool))
    np.minimum.at(skin, ray[air], starts[air])
    lengths = (ends - starts) * (ends <= skin[ray])
    skull = np.bincount(ray, lengths * fractions[:, SKULL], _RAYS)
    outer = np.maximum(inner, last((fractions[:, SKULL] > 0.5) & (lengths > 0)))

    axes = _upright(rays, skin - inner)
    own = np.flatnonzero((rays @ axes[2] > np.cos(VAULT)) & (inner > 0))
    points = skin[:, None] * rays
    near = points[KDTree(rays).query(rays[own], _NEIGHBOURS)[1]]
    near -= near.mean(axis=1, keepdims=True)
    normals = np.linalg.eigh(near.swapaxes(1, 2) @ near)[1][..., 0]
    cosines = np.abs(np.sum(normals * rays[own], axis=1))
    return Vault(
        rays[own],
        axes,
        center + points[own],
        cosines * skull[own],
        cosines * (skin - outer)[own],
        _irregularity((inner[:, None] * rays)[inner > 0]),
    )


def _sample(tissues: TissueMap, table: Floats, points: Floats) -> tuple[Floats, Mask]:
    """Return volume fractions that sum to 1, and the mask of points that have any."""
    fractions = tissues.means(table, points)
    totals = fractions.sum(axis=1, keepdims=True)
    return fractions / np.maximum(totals, 1e-12), totals[:, 0] > 0


def _segments(
    head: Head, center: Floats, rays: Floats
) -> tuple[Ints, Floats, Floats, Floats]:
    """Return each segment's ray, its two ends, m, and its fraction of each role."""
    mesh, roles = head.mesh, roles_of(head)
    air = len(ROLES)  # a cell's kind is its role, or a number above this for its map
    kinds = roles.astype(np.int8)[mesh.labels]
    if isinstance(head, UnfittedHead):
        partial = head.partial_volumes
        kinds = np.where(partial.mixed, air + 1 + partial.map_index, kinds)
    across = mesh.across(kinds, air)
    cells, faces = np.nonzero((across > kinds[:, None]) | (across == air))
    triangles = mesh.face_vertices(cells, faces)[:, mesh.shape.fans].reshape(-1, 3)
    hits = cast(mesh.vertices, triangles, center, rays)
    crossed = hits.triangles // len(mesh.shape.fans)
    cells, faces = cells[crossed], faces[crossed]
    kind = np.where(hits.outward, kinds[cells], across[cells, faces])
    starts = np.where(np.diff(hits.rays, prepend=-1), 0, np.roll(hits.distances, 1))

    counts = np.where(kind > air, (hits.distances - starts) // _STEP + 1, 1).astype(int)
    whole = np.repeat(np.arange(len(kind)), counts)
    left = np.cumsum(counts)[whole] - np.arange(len(whole))
    steps = ((hits.distances - starts) / counts)[whole]
    ray, kind, ends = hits.rays[whole], kind[whole], hits.distances[whole]
    starts, ends = ends - left * steps, ends - (left - 1) * steps
    starts[1:] = np.where(np.diff(ray), 0, ends[:-1])  # to the last bit
    fractions = (kind[:, None] == np.arange(air)).astype(np.float32)
    for index, tissues in enumerate(head.maps):
        own = np.flatnonzero(kind == air + 1 + index)
        table = tissues.palette @ np.eye(air)[roles]
        points = center + (starts + ends)[own, None] / 2 * rays[ray[own]]
        fractions[own], found = _sample(tissues, table, points)
        fractions[own[~found], table.sum(axis=0).argmax()] = 1
    return ray, starts, ends, fractions


def _upright(rays: Floats, depths: Floats) -> Floats:
    """Return axes, as rows, whose third points to the vertex.

    That is z, unless face and neck lie there, as they can in an imported mesh. Then it
    is the middle of the half over which the brain is nearest the skin.
    """
    up = unit_vectors(rays[depths <= np.median(depths)].mean(axis=0))
    given, found = (depths[rays @ axis > np.cos(VAULT)] for axis in (np.eye(3)[2], up))
    if not up.any() or np.percentile(given, 90) <= 1.5 * np.percentile(found, 90):
        return np.eye(3)
    ahead = unit_vectors(np.cross(up, np.eye(3)[np.abs(up).argmin()]))
    return np.array([np.cross(ahead, up), ahead, up])


def _irregularity(points: Floats) -> float:
    """Fit a quadric ``x^T A x + b^T x = 1``, whose residual is twice the distance."""
    i, j = np.triu_indices(3)
    terms = np.column_stack([points[:, i] * points[:, j], points])
    fitted = terms @ np.linalg.lstsq(terms, np.ones(len(terms)))[0]
    return float(np.sqrt(np.mean((fitted - 1) ** 2)) / 2)
