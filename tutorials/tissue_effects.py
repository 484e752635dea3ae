"""
What a cortex, anisotropy and a skull hole change
=================================================

Three things that a three-layer BEM leaves out, and what each does to EEG and to MEG.
"""

# %%
# A head with a cortex
# --------------------
# For a FreeSurfer subject this is one call, ``make_subject_model(subject)``.
# To need no download, we draw white and pial surfaces with folds 12 mm deep inside the
# template's skull. The default ``resolution`` is 1.5 mm, and ours is coarse, for speed.

import matplotlib.pyplot as plt
import mne
import numpy as np
import pyvista
from matplotlib.colors import LogNorm

import mne_fem

mne.set_log_level("WARNING")
info, trans, _, (scalp, outer_skull, inner_skull) = mne_fem.datasets.load_fsaverage(
    n_vertices=1000, spacing=40
)
info = mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True))
center = inner_skull["rr"].mean(axis=0)
wall = pyvista.PolyData.from_regular_faces(inner_skull["rr"], inner_skull["tris"])
wall = wall.subdivide(3)
rays = np.array(wall.points) - center
radii = np.linalg.norm(rays, axis=1, keepdims=True)
folds = 0.006 * (1 + np.tanh(2 * np.sin(400 * rays).sum(axis=1, keepdims=True) - 1))
white, middle, pial = (
    center + rays * (1 - (depth + folds) / radii) for depth in (0.007, 0.0045, 0.002)
)
cortex = [(vertices, wall.regular_faces) for vertices in (white, pial)]
detailed = mne_fem.make_surface_model(
    [*cortex, inner_skull, outer_skull, scalp],
    {"white": 0.14, "grey": 0.33, "csf": 1.79, "skull": 0.006, "scalp": 0.3},
    resolution=4,
)
mne_fem.viz.plot_slices(detailed, show=False)

# %%
# Four heads
# ----------
# The sources lie in mid-cortex. Models are immutable, and each change returns a new
# one. A pair of conductivities is radial and tangential. The hole is 20 mm wide, and is
# filled with scalp.

rr = middle[::20]
src = mne.setup_volume_source_space(pos={"rr": rr, "nn": (rays / radii)[::20]})
plain = mne_fem.make_surface_model([inner_skull, outer_skull, scalp], (0.3, 0.006, 0.3))
source = rr[np.linalg.norm(rr - (-0.035, -0.02, 0.06), axis=1).argmin()]
outwards = (source - center) / np.linalg.norm(source - center)


def in_hole(points):
    """Tell which points are in a cylinder that runs outwards from the source."""
    from_axis = np.linalg.norm(np.cross(points - source, outwards), axis=1)
    return (from_axis < 0.01) & ((points - source) @ outwards > 0)


heads = {
    "Cortex and CSF": detailed,
    "Anisotropic skull": plain.with_conductivity({"skull": (0.006, 0.06)}),
    "Skull hole": plain.with_region(in_hole, "scalp", within="skull"),
}

# %%
# The lead fields
# ---------------
# Each map shows, from above, how much the lead field of each source changes. The
# cortex and its CSF change both kinds of sensor. The skull matters far more to EEG, and
# a hole most right beneath it.

reference = mne_fem.make_forward_solution(info, trans, src, plain)
figure, panels = plt.subplots(2, 3, figsize=(9, 6), layout="constrained")
top, scale = rr[:, 2] > 0.01, LogNorm(0.1, 100)
for column, (name, head) in zip(panels.T, heads.items(), strict=True):
    forward = mne_fem.make_forward_solution(info, trans, src, head)
    changes = mne_fem.validation.compare_forwards(forward, reference).relative_error
    for axes, kind in zip(column, ("eeg", "meg"), strict=True):
        percent = 100 * changes[kind]
        image = axes.tripcolor(
            *rr[top, :2].T, percent[top], norm=scale, shading="gouraud"
        )
        figures = f"median {np.median(percent):.1f} %, max {percent.max():.1f} %"
        axes.set(title=f"{name}, {kind.upper()}\n{figures}", aspect="equal")
        axes.axis("off")
figure.colorbar(image, ax=panels, label="Change of the lead field (%)", shrink=0.7)

# %%
# Where the current goes
# ----------------------
# The hole is a short cut to the scalp, while CSF carries current along under the skull.

head = detailed.with_region(in_hole, "scalp", within="skull")
mne_fem.viz.plot_dipole_field(head, source, 1e-8 * outwards)
