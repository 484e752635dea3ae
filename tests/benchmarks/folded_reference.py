"""Make the folded reference: a converged lead field in a cortex with real folds.

    python -m tests.benchmarks.folded_reference [lh] [rh]

One hemisphere of ``sample_ecog`` lies in CSF inside that subject's BEM surfaces. Its
sulci are opened by about 0.8 mm, so that its white and pial surfaces neither touch nor
cross, and these are then the exact geometry. Quadratic tetrahedra are fitted to their
flat triangles, at two resolutions. Nothing here uses a lattice or mixes tissues.

The result goes to the folder in ``MNE_FEM_REFERENCES`` (default ``build/references``).
"""

import sys
import warnings
from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import ndimage
from scipy.spatial import KDTree

import mne_fem
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.formats.surfaces.loading import load_surfaces
from mne_fem.geometry.bisect import shorten_edges
from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.refine import refine
from mne_fem.geometry.surface import Surface
from mne_fem.geometry.triangles import compact, join, pieces, vertex_normals
from mne_fem.head.head import Head
from mne_fem.head.model import as_model
from mne_fem.meshing.cortex.rasterise import rasterise
from mne_fem.meshing.surfaces.closure import check_closed
from mne_fem.meshing.surfaces.compartments import find_compartments
from mne_fem.meshing.surfaces.decimate import decimate
from mne_fem.meshing.surfaces.nesting import check_apart
from mne_fem.meshing.tetrahedra.tetgen import fill_surfaces
from mne_fem.validation import layouts
from tests.benchmarks.jobs import reference_path
from tests.benchmarks.tables import print_table
from tests.folded_heads import TISSUES
from tests.real_data import IDENTITY, data_folder, errors

N_SOURCES, N_SENSORS = 250, 32
DEPTH = 0.5e-3  # m, of the sources over the white surface
# The longest edges, m: at the sources, in the rest of the cortex, and elsewhere.
RESOLUTIONS = {"coarse": (1.2e-3, 5e-3, 12e-3), "fine": (0.8e-3, 3.3e-3, 8e-3)}
_STEP = 0.6e-3  # m, of the grid on which the surfaces are cleaned


def path(hemisphere):
    return reference_path(f"folded-{hemisphere}.npz")


def shells():
    bem = data_folder() / "subjects/sample_ecog/bem/sample_ecog-5120-5120-5120-bem.fif"
    with warnings.catch_warnings(action="ignore"):
        return find_compartments(load_surfaces(bem, "m"), lenient=True).walls


def clean_cortex(hemisphere, inner_skull):
    """Return white and pial surfaces that are 1 mm apart, and as far from the skull."""
    folder = data_folder() / "subjects/sample_ecog/surf"
    given = load_surfaces(
        [folder / f"{hemisphere}.{n}" for n in ("white", "pial")], "mm"
    )
    low = given[1].vertices.min(axis=0) - 0.005
    shape = tuple(((given[1].vertices.max(axis=0) + 0.005 - low) / _STEP).astype(int))
    affine = np.diag([_STEP] * 3 + [1])
    affine[:3, 3] = low

    def level(surface, inwards):
        moved = surface.vertices - inwards * vertex_normals(surface)
        inside = rasterise(replace(surface, vertices=moved), affine, shape)
        return ndimage.gaussian_filter(inside, 0.5)

    offsets = np.indices((5, 5, 5)) - 2
    ball = (offsets**2).sum(axis=0) <= 4
    room = level(inner_skull, 1.2e-3)
    white = np.minimum(
        level(given[0], 4e-4), ndimage.grey_erosion(room, footprint=ball)
    )
    pial = np.maximum(
        level(given[1], 4e-4), ndimage.grey_dilation(white, footprint=ball)
    )
    found = []
    for values in (white, np.minimum(pial, room)):
        values = values - 0.5
        values += np.where(values < 0, -0.02, 0.02)  # no corner falls on a voxel
        import pyvista  # here, to keep it out of the peak memory of other benchmarks

        image = pyvista.ImageData(dimensions=shape, spacing=[_STEP] * 3, origin=low)
        level_set = image.contour([0], values.ravel("F"), method="flying_edges")
        parts = pieces(Surface(level_set.points, level_set.regular_faces))
        found.append(check_closed(max(parts, key=lambda part: len(part.triangles))))
    whole = join(found)
    owners = np.repeat([0, 1], [len(surface.vertices) for surface in found])
    sizes, tolerances = np.full(len(owners), 2e-3), np.full(len(owners), 1.5e-4)
    triangles = decimate(whole, owners, sizes, tolerances, 2e-4)
    return [
        compact(whole.vertices, triangles[owners[triangles[:, 0]] == i], name)
        for i, name in enumerate(("white", "pial"))
    ]


def oct6():
    """Return the source space that most users have, in ``sample_ecog``."""
    return mne.setup_source_space(
        "sample_ecog", "oct6", subjects_dir=data_folder() / "subjects", add_dist=False
    )


def choose_sources(hemisphere, white, pial):
    """Return some of oct-6's vertices on this white surface, normals, and mid-cortex.

    The medial wall, where the original cortex is under 1 mm thick, is left out.
    """
    space = oct6()[("lh", "rh").index(hemisphere)]
    outer = data_folder() / f"subjects/sample_ecog/surf/{hemisphere}.pial"
    rr, outer = (x[space["vertno"]] for x in (space["rr"], mne.read_surface(outer)[0]))
    cortex = rr[np.linalg.norm(1e-3 * outer - rr, axis=1) > 1e-3]
    gaps, nearest = KDTree(white.vertices).query(cortex)
    kept = np.unique(nearest[gaps < 2e-3])  # cleaning removes a few thin gyri
    picks = np.random.default_rng(0).choice(kept, N_SOURCES, replace=False)
    feet = white.vertices[picks]
    return feet, vertex_normals(white)[picks], (feet + pial.nearest(feet).points) / 2


def sensors(scalp, center):
    """Return electrodes on the upper scalp, and Vectorview's coils 20 mm over it."""
    rays = layouts.spiral(round(1.6 * N_SENSORS))[:N_SENSORS]
    sights = unit_vectors(scalp.vertices - center)
    electrodes = scalp.vertices[(rays @ sights.T).argmax(axis=1)]
    across = unit_vectors(
        np.cross(rays, np.random.default_rng(0).normal(size=rays.shape))
    )
    coils = np.hstack([electrodes + 0.02 * rays, across, np.cross(rays, across), rays])
    kinds = FIFF.FIFFV_COIL_VV_MAG_T3, *[FIFF.FIFFV_COIL_VV_PLANAR_T1] * 2
    return layouts.sensor_info(electrodes, coils, np.resize(kinds, N_SENSORS))


def fitted_head(walls, points, sizes):
    """Fit tetrahedra to all five surfaces, with edges that shorten towards points."""
    at_points, in_cortex, elsewhere = sizes
    walls = [*walls[:2], *(shorten_edges(wall, elsewhere) for wall in walls[2:])]
    mesh = Mesh(*fill_surfaces(walls, [elsewhere / 2] * 3 + [elsewhere] * 2))
    sources, cortex = KDTree(points), KDTree(join(walls[:2]).vertices)

    def size(x):
        near = sources.query(x, distance_upper_bound=0.02)[0]
        off = cortex.query(x, distance_upper_bound=0.01)[0]
        return np.minimum(at_points * np.maximum(near / 1.5e-3, 1), in_cortex + off)

    return Head(refine(mesh, size)[0], TISSUES)


def normal_part(gain, normals):
    """Return the lead field with each source's tangential part removed."""
    along = np.einsum("csi,si->cs", gain.reshape(len(gain), -1, 3), normals)
    return (along[..., None] * normals).reshape(gain.shape)


def summary(found):
    """Format `errors` as medians and 95th percentiles, in percent."""
    return [
        "{:.2f} / {:.2f}".format(*np.nanpercentile(100 * values, [50, 95]))
        for values in found.values()
    ]


def make(hemisphere):
    outer = shells()
    walls = [*clean_cortex(hemisphere, outer[0]), *outer]
    check_apart(walls)
    feet, normals, middles = choose_sources(hemisphere, *walls[:2])
    rr = np.stack([middles, feet + DEPTH * normals])
    info = sensors(walls[4], walls[2].vertices.mean(axis=0))
    saved, unknowns = {"rr": rr, "feet": feet, "normals": normals}, []
    for i, wall in enumerate(walls):
        saved |= {f"vertices {i}": wall.vertices, f"triangles {i}": wall.triangles}
    for name, sizes in RESOLUTIONS.items():
        model = as_model(fitted_head(walls, rr.reshape(-1, 3), sizes))
        transfer = mne_fem.make_transfer(info, IDENTITY, model, verbose=True)
        saved[name] = np.stack([transfer.gain(points) for points in rr])
        unknowns.append(f"{transfer._solved.matrix.discretization.space.size:,}")
        del transfer, model
    np.savez(path(hemisphere), **saved)
    pairs = list(zip(saved["coarse"], saved["fine"], strict=True))
    pairs.append([normal_part(gain, normals) for gain in pairs[1]])
    names = "mid-cortex", "white surface", "white surface, normal"
    rows = [
        [name, *summary(errors(info, *pair))]
        for name, pair in zip(names, pairs, strict=True)
    ]
    title = f"{hemisphere}: {' against '.join(unknowns)} unknowns, median / 95th, %"
    print_table(title, [["Sources", "EEG", "MEG"], *rows])


def load(hemisphere):
    """Return the five surfaces, the sensors and the saved arrays, made if need be."""
    if not path(hemisphere).exists():
        make(hemisphere)
    saved = dict(np.load(path(hemisphere)))
    walls = [Surface(saved[f"vertices {i}"], saved[f"triangles {i}"]) for i in range(5)]
    return walls, sensors(walls[4], walls[2].vertices.mean(axis=0)), saved


if __name__ == "__main__":
    for hemisphere in sys.argv[1:] or ("lh", "rh"):
        make(hemisphere)
