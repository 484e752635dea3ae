"""
From BEM to FEM, and on to dSPM
===============================

Change one word of an MNE analysis, see what that does to the lead field, and localise
a source with it.
"""

# %%
# The four arguments are those that MNE takes. With your own data they are
# ``evoked.info`` and the paths of a ``-trans.fif``, a ``-src.fif`` and a ``-bem.fif``.
# The example head gets as many vertices here as a BEM with ``ico=3``.

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_fem

mne.set_log_level("WARNING")
info, trans, src, bem = mne_fem.datasets.load_fsaverage(n_vertices=642, spacing=7)

fem_forward = mne_fem.make_forward_solution(info, trans, src, bem)
print(fem_forward)

# %%
# How far is the BEM from it?
# ---------------------------
# The BEM needs one more step, and gives the same channels and sources. Both describe
# the same three layers, so they differ only by their numerical errors. With surfaces
# this coarse, the difference is large for EEG.

bem_forward = mne.make_forward_solution(info, trans, src, mne.make_bem_solution(bem))
print(mne_fem.validation.compare_forwards(bem_forward, fem_forward))

# %%
# To learn whose error that is, mesh the same surfaces more finely. The finite element
# solution hardly moves.

fine = mne_fem.make_surface_model(bem[::-1], (0.3, 0.006, 0.3), resolution=5)
fine_forward = mne_fem.make_forward_solution(info, trans, src, fine, meg=False)
print(mne_fem.validation.compare_forwards(fem_forward, fine_forward))

# %%
# Look at the head
# ----------------
# A model that you make yourself can be inspected, saved and reused. Always check that
# the sensors sit where they should. ``fine.plot(info, trans, src)`` shows this in 3D.

print(fine)
mne_fem.viz.plot_slices(fine, info, trans, src, show=False)

# %%
# Localise a source
# -----------------
# The result is an ordinary :class:`mne.Forward`, so the rest is plain MNE. We simulate
# a noisy response under the left central sulcus, and invert it with each solution.

rr = src[0]["rr"]
source = np.linalg.norm(rr - (-0.042, -0.025, 0.055), axis=1).argmin()
field = fem_forward["sol"]["data"][:, 3 * source : 3 * source + 3] @ (0, 3e-8, 0)
cov = mne.make_ad_hoc_cov(info)
noise = np.sqrt(cov.data) * np.random.default_rng(0).normal(size=len(field))
evoked = mne.EvokedArray((field + noise)[:, None], info)
evoked.set_eeg_reference(projection=True)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
top = rr[:, 2] > 0.01
for axes, name, forward in zip(
    panels, ("FEM", "BEM"), (fem_forward, bem_forward), strict=True
):
    inverse = make_inverse_operator(evoked.info, forward, cov)
    dspm = apply_inverse(evoked, inverse, method="dSPM").data[:, 0]
    error = 1e3 * np.linalg.norm(rr[dspm.argmax()] - rr[source])
    image = axes.tripcolor(*1e3 * rr[top, :2].T, dspm[top], shading="gouraud")
    axes.plot(*1e3 * rr[source, :2], "r+")
    axes.set(title=f"{name}: the peak is {error:.1f} mm off", aspect="equal")
    axes.set(xlabel="x (mm)", ylabel="y (mm)")
    figure.colorbar(image, label="dSPM")
plt.show()
