"""
Validation against MNE's sphere
===============================

In concentric spheres the answer is known, so the error of a forward solution can be
measured, with nothing rescaled.
"""

# %%
# One call, two programs
# ----------------------
# :func:`mne_fem.make_forward_solution` takes MNE's sphere model, and meshes it. MNE
# evaluates formulas for it, so the two share no numerical method.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_fem
from mne_fem.validation import compare_forwards, eeg_sphere, relative_error

mne.set_log_level("WARNING")
sphere = mne.make_sphere_model(r0=(0, 0, 0), head_radius=0.09)
cap = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
cap = {name: 0.09 * xyz / np.linalg.norm(xyz) for name, xyz in cap.items()}
info = mne.create_info(list(cap), 1000.0, "eeg")
info.set_montage(mne.channels.make_dig_montage(cap, coord_frame="head"))

radii = np.linspace(0.005, 0.079, 38)  # the brain ends at 81 mm
direction = np.tile([0.36, 0.48, 0.8], (len(radii), 1))
rr = radii[:, None] * direction
src = mne.setup_volume_source_space(pos={"rr": rr, "nn": direction})

ours = mne_fem.make_forward_solution(info, None, src, sphere)
theirs = mne.make_forward_solution(info, None, src, sphere)
print(compare_forwards(ours, theirs))

# %%
# Which of them is off?
# ---------------------
# MNE approximates the sphere's potential by that of three dipoles.
# :func:`~mne_fem.validation.eeg_sphere` sums the exact series, and can judge both.

exact = eeg_sphere(
    list(cap.values()),
    rr,
    radii=[layer["rad"] for layer in sphere["layers"]],
    conductivity=[layer["sigma"] for layer in sphere["layers"]],
)
figure, axes = plt.subplots(layout="constrained")
for name, forward in (("finite elements", ours), ("MNE's approximation", theirs)):
    errors = relative_error(forward["sol"]["data"], exact).reshape(-1, 3)
    axes.plot(1e3 * radii, 100 * errors.max(axis=1), ".-", label=name)
axes.set(xlabel="Distance from the centre (mm)", ylabel="Relative error (%)")
axes.legend()

# %%
# The full check
# --------------
# :func:`~mne_fem.validation.validate_sphere` does this for EEG and MEG, for random
# radial and tangential dipoles, and for a skull that is anisotropic. Each reference has
# its own tolerance. The command ``mne-fem validate`` runs it with more dipoles.

result = mne_fem.validation.validate_sphere(
    eccentricities=(0.3, 0.7, 0.9, 0.97), n_dipoles=25
)
print(result)
print("Passed:", result.passed)
result.plot()
