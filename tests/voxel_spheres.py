"""The four-layer voxel spheres of Wolters et al. (2007) and Piastra et al. (2018)."""

import nibabel
import numpy as np

import mne_fem

RADII = (78, 80, 86, 92)  # mm
LEAKY_RADII = (78, 80, 82, 92)
PIASTRA = (0.33, 1.79, 0.01, 0.43)  # S/m
WOLTERS = (0.33, 1.0, 0.0042, 0.33)


def sphere_image(voxel, radii=RADII):
    """Return concentric balls about the origin, labelled from 1 outwards; all in mm.

    A voxel belongs to the layer that holds its centre. The origin is a corner of eight
    voxels, which gives the vertex and leak counts of Piastra et al.
    """
    half = int(radii[-1] // voxel) + 1
    axis = voxel * (np.arange(-half, half) + 0.5)
    squares = axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2
    layers = np.searchsorted(np.square(radii), squares) + 1
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = axis[0]
    return nibabel.Nifti1Image((layers % (len(radii) + 1)).astype(np.uint8), affine)


def sphere_tissues(conductivity=PIASTRA):
    """Return the tissues of `sphere_image`'s four labels."""
    names = ("brain", "csf", "skull", "scalp")
    return {
        label: mne_fem.Tissue(name, value, sources=label == 1)
        for label, (name, value) in enumerate(zip(names, conductivity, strict=True), 1)
    }


def voxel_sphere(
    voxel, radii=RADII, conductivity=PIASTRA, *, node_shift=0.0, seal_leaks=False
):
    """Return the head model that has one hexahedron for each voxel of the sphere."""
    return mne_fem.make_volume_model(
        sphere_image(voxel, radii),
        sphere_tissues(conductivity),
        resolution=voxel,
        node_shift=node_shift,
        seal_leaks=seal_leaks,
    )
