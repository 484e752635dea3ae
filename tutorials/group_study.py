"""
A group study without MRIs
==========================

Go from a cap's name and each person's head circumference to a group's source estimate,
with no MRI, no digitiser and no morph.
"""

# %%
# A template
# ----------
# For real data, leave out ``subject`` and ``subjects_dir``, and fsaverage is fetched.
# To need no download, we write a made-up template with fsaverage's scalp and a cortex
# without folds. Its mesh and its sources are coarser here than the defaults.

import tempfile

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_fem

mne.set_log_level("WARNING")
folder = tempfile.TemporaryDirectory()
subject = mne_fem.datasets.make_toy_template(folder.name)
template = dict(
    subject=subject, subjects_dir=folder.name, spacing="oct5", resolution=12
)

# %%
# One person
# ----------
# The tape scales the template, and the cap is placed on its scalp by the arcs of the
# 10-10 system. Digitised electrodes would take the same two calls, and the template
# would be fitted to them.


def prepare(circumference):
    cap = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(cap.ch_names, 250.0, "eeg")  # in a study, raw.info
    model, trans, src = mne_fem.make_template_model(
        info, head_circumference=circumference, **template
    )
    info, trans = mne_fem.coregister(info, model)
    return info, trans, src, model


info, trans, src, model = prepare(0.56)
print(mne_fem.check_anatomy(model))
mne_fem.viz.plot_slices(model, info, trans, src, show=False)

# %%
# The group
# ---------
# The template is meshed only once, so each further person costs little more than the
# solve. We simulate one noisy response for each, from the same vertex over the left
# central sulcus. The simulation uses the Forward that also inverts it, so this shows
# the workflow and not its accuracy, which :doc:`/explanation/templates` measures.

rng = np.random.default_rng(0)
rr = np.vstack([space["rr"][space["vertno"]] for space in src])
source = np.linalg.norm(rr - (-0.04, -0.02, 0.05), axis=1).argmin()
estimates = []
for circumference in (0.53, 0.55, 0.56, 0.58, 0.60):
    info, trans, src, model = prepare(circumference)
    forward = mne_fem.make_forward_solution(info, trans, src, model)
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    cov = mne.make_ad_hoc_cov(info, std=5e-7)
    data = 2e-8 * fixed["sol"]["data"][:, source] + 5e-7 * rng.normal(size=64)
    evoked = mne.EvokedArray(data[:, None], info).set_eeg_reference(projection=True)
    inverse = make_inverse_operator(evoked.info, forward, cov)
    estimates.append(apply_inverse(evoked, inverse, method="sLORETA"))

# %%
# Everyone's estimate is on the template's vertices, so they average as they are.
# Labels, ``mne.spatial_src_adjacency(src)`` and ``group.plot()`` need no morph either.

group = sum(estimates[1:], estimates[0]) / len(estimates)
print(group)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
top = np.vstack([space["nn"][space["vertno"]] for space in src])[:, 2] > 0.2
for axes, name, estimate in zip(
    panels, ("One person", "The group"), (estimates[0], group), strict=True
):
    values = estimate.data[:, 0]
    error = 1e3 * np.linalg.norm(rr[values.argmax()] - rr[source])
    image = axes.tripcolor(*1e3 * rr[top, :2].T, values[top], shading="gouraud")
    axes.plot(*1e3 * rr[source, :2], "r+")
    axes.set(title=f"{name}: the peak is {error:.0f} mm off", aspect="equal")
    axes.set(xlabel="x (mm)", ylabel="y (mm)")
    figure.colorbar(image, label="sLORETA")
plt.show()

# %%
# The Forward says how it was made, in words for a paper's methods.

print(mne_fem.describe(forward))
folder.cleanup()
