"""
What CSF, anisotropy and a skull hole change
============================================

Three things that a three-layer BEM leaves out, and what each does to EEG and to MEG.
"""

# %%
# Four heads
# ----------
# We add a fourth surface about 3 mm inside the inner skull. With the brain's
# conductivity in the gap, this is still the usual three-layer head.

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.colors import LogNorm

import mne_fem

mne.set_log_level("WARNING")
info, trans, src, (scalp, outer_skull, inner_skull) = mne_fem.datasets.load_fsaverage(
    n_vertices=1000, spacing=7
)
info = mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True))
center = inner_skull["rr"].mean(axis=0)
brain = (center + 0.96 * (inner_skull["rr"] - center), inner_skull["tris"])
plain = mne_fem.make_surface_model(
    [brain, inner_skull, outer_skull, scalp],
    {"brain": 0.3, "csf": 0.3, "skull": 0.006, "scalp": 0.3},
)

# %%
# Models are immutable, and each change returns a new one. A pair of conductivities is
# radial and tangential. The hole is 20 mm wide, and is filled with scalp.

rr = src[0]["rr"]
source = rr[np.linalg.norm(rr - (-0.035, -0.02, 0.06), axis=1).argmin()]
outwards = (source - center) / np.linalg.norm(source - center)


def in_hole(points):
    """Tell which points are in a cylinder that runs outwards from the source."""
    from_axis = np.linalg.norm(np.cross(points - source, outwards), axis=1)
    return (from_axis < 0.01) & ((points - source) @ outwards > 0)


heads = {
    "CSF": plain.with_conductivity({"csf": 1.79}),
    "Anisotropic skull": plain.with_conductivity({"skull": (0.006, 0.06)}),
    "Skull hole": plain.with_region(in_hole, "scalp", within="skull"),
}

# %%
# The lead fields
# ---------------
# Each map shows, from above, how much the lead field of each source changes. EEG
# changes far more than MEG, and a hole matters most right beneath it.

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

head = heads["Skull hole"].with_conductivity({"csf": 1.79})
mne_fem.viz.plot_dipole_field(head, source, 1e-8 * outwards)
