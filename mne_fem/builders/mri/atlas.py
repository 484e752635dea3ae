"""A template's aseg and scalp as an atlas."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ...anatomy.atlas import Atlas, head_classes
from ...anatomy.resampling import resample_labels
from ...anatomy.tissues import GREY, WHITE
from ...formats import template as files
from ...formats.images import scanner_to_mri
from ...meshing.cortex.rasterise import rasterise
from .aseg import brain_tissues, read_aseg

_AIR = 12  # mm around the scalp


def read_atlas(folder: Path) -> Atlas:
    """Return the atlas of the template in this folder."""
    return _read_atlas(folder, files.stamps(folder))


@lru_cache(1)
def _read_atlas(folder: Path, stamps: object) -> Atlas:
    labels, _, affine = read_aseg(folder / files.ASEG)
    scalp, to_mri = (
        files.read_scalp(folder)[0],
        scanner_to_mri(folder.name, folder.parent),
    )
    to_scanner = np.linalg.inv(to_mri)
    points = scalp.vertices @ to_scanner[:3, :3].T + to_scanner[:3, 3]
    grid = np.eye(4)
    grid[:3, 3] = np.floor(points.min(axis=0)) - [_AIR, _AIR, -_AIR]  # the neck goes on
    shape = tuple((points.max(axis=0) + _AIR - grid[:3, 3]).astype(int).tolist())
    numbers = np.where(
        labels <= 255, labels, np.where(labels % np.int16(2000) < 1000, 42, 3)
    )
    structures = resample_labels(numbers, np.linalg.solve(affine, grid), shape)
    tissues = brain_tissues(structures)
    head = rasterise(scalp, to_mri @ grid, shape) > 0.5
    return Atlas(
        structures, head_classes(tissues == WHITE, tissues == GREY, head), grid
    )
