"""How the error moves with each constant of homogenisation and of drawing tissue maps.

The heads are small: a folded cortex, from surfaces and from 1 mm labels, against a mesh
fitted to its triangles, and spheres with thin layers against the exact series.
"""

import sys
from contextlib import ExitStack
from functools import cache, partial
from importlib import import_module
from unittest.mock import patch

import nibabel
import numpy as np

import mne_fem
from mne_fem import Tissue
from mne_fem.core import conduction
from mne_fem.core.cortex import correction, fine_fields, voxel_solver
from mne_fem.geometry.surface import Surface
from mne_fem.head import partial_volumes
from mne_fem.meshing.cortex import painting
from mne_fem.meshing.voxels import zones
from tests.benchmarks.tables import percent, print_table, run_parts
from tests.builders.test_unfitted_surfaces import fitted, median_errors
from tests.folded_heads import LABELS, SHELLS, cortex, folded_model, gain_of
from tests.shells import Shells


@cache
def _truth():
    return gain_of(fitted())


@cache
def _labels():
    affine = nibabel.affines.from_matvec(np.eye(3), [-35.7, -35.6, -35.9])
    points = np.indices((72,) * 3).reshape(3, -1).T + affine[:3, 3]
    depths = sum(Surface(*pair).contains(points) for pair in (*cortex(), *SHELLS))
    labels = ((6 - depths) % 6).reshape(72, 72, 72)
    return nibabel.Nifti1Image(labels.astype(np.uint8), affine)


def _from_surfaces():
    return percent(*median_errors(gain_of(folded_model.__wrapped__()), _truth()))


def _from_labels():
    model = mne_fem.make_volume_model(_labels(), LABELS, resolution=2)
    return percent(*median_errors(gain_of(model), _truth()))


def _in_sphere(radii, layers):
    tissues = [Tissue("brain", 0.33, True), *layers, Tissue("scalp", 0.43)]
    shells = Shells(np.array(radii), tissues)
    return percent(np.median(shells.errors(shells.model())) / 100)


def _in_bone(contrast=3.1):
    compact, spongy = Tissue("compact bone", 0.008), Tissue("diploe", 0.008 * contrast)
    return _in_sphere([29, 31, 34, 36, 40], [compact, spongy, compact])


def _under_csf(contrast):
    layers = [Tissue("csf", 0.33 * contrast), Tissue("skull", 0.01)]
    with patch.object(zones, "_SMOOTH", 0):  # as if the brain were folded
        return _in_sphere([29, 30.5, 35, 40], layers)


def _with(module, name, value, measure):
    """Measure with another value of a constant, in every module that imported it."""
    usual = getattr(module, name)
    import_module("mne_fem.builders.from_volume")  # or it would keep the first value
    with ExitStack() as stack:
        for key, other in list(sys.modules.items()):
            if key.startswith("mne_fem.") and vars(other).get(name) is usual:
                stack.enter_context(patch.object(other, name, value))
        return measure()


def _sweep(title, measure, constants):
    rows, usual = [("Constant", "Value", "Half", "As it is", "Double")], measure()
    for module, name in constants:
        value = getattr(module, name)
        low, high = (
            _with(module, name, type(value)(value * factor), measure)
            for factor in (0.5, 2)
        )
        rows.append((name, value, low, usual, high))
    print_table(title, rows)


def cells():
    """how cells read a tissue map"""
    names = "_POINT_SPACING", "_NORMAL_WIDTH", "_CURVATURE"
    constants = [
        *((partial_volumes, name) for name in names),
        (correction, "_SOURCE_WEIGHT"),
    ]
    _sweep("Folds from surfaces: median EEG / MEG, %", _from_surfaces, constants)


def fields():
    """how the brain's grid is solved, and read at a source"""
    constants = [(fine_fields, "_NORMALS")]
    constants += [(voxel_solver, name) for name in ("_STEPS", "_GROWTH", "_REDUCTION")]
    _sweep("Folds from surfaces: median EEG / MEG, %", _from_surfaces, constants)
    rows = [("Degree", "EEG / MEG, %")]
    rows += [(n, _with(fine_fields, "_DEGREE", n, _from_surfaces)) for n in (2, 3)]
    print_table("The harmonic fit", rows)


def labels():
    """how labels are drawn on the brain's grid"""
    constants = [(painting, name) for name in ("_BLUR", "_UNSHARP", "_SHARP")]
    _sweep("Folds from labels: median EEG / MEG, %", _from_labels, constants)


def bone():
    """how walls are smoothed, and layered bone is evened out"""
    constants = [(painting, "WALL_BLUR"), (painting, "WALL_UNSHARP")]
    constants += [(conduction, "_EXCHANGES"), (partial_volumes, "_OVERLAP")]
    _sweep("Bone of 2, 3 and 2 mm: median EEG, %", _in_bone, constants)


def contrasts():
    """homogenised layers beside layers between walls"""
    rows = [("Layer", "Contrast", "Homogenised", "Walls")]
    cases = [("spongy bone", _in_bone, c) for c in (4, 8, 16)]
    cases += [("CSF", _under_csf, c) for c in (20, 40, 80)]
    for name, head, contrast in cases:
        found = (
            _with(partial_volumes, "MAX_CONTRASTS", limits, partial(head, contrast))
            for limits in ((np.inf, np.inf), (1, 1))
        )
        rows.append((name, contrast, *found))
    print_table("Median EEG error, %", rows)


if __name__ == "__main__":
    run_parts(__doc__, [cells, fields, labels, bone, contrasts])
