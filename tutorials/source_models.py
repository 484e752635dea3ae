"""
Choosing a source model
=======================

A point dipole has an infinite potential, which no element can hold. A source model is
a way around that. This compares four of them where the answer is known.
"""

# %%
# The test
# --------
# The sphere has a thin layer of CSF, and the dipoles come to within 1 mm of it. That is
# where source models differ. The mesh is coarser than the default, to bring this out.

import time

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_fem
from mne_fem.validation import eeg_sphere, relative_error

mne.set_log_level("WARNING")
layers = (0.078, 0.080, 0.086, 0.092), (0.33, 1.79, 0.01, 0.43)
model = mne_fem.make_sphere_model(*layers, resolution=8)

rng = np.random.default_rng(0)
directions = rng.normal(size=(62, 3))
directions /= np.linalg.norm(directions, axis=1, keepdims=True)
electrodes = 0.092 * directions[:32]
info = mne.create_info(len(electrodes), 1000.0, "eeg")
positions = dict(zip(info.ch_names, electrodes, strict=True))
info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))

depths = np.array([1, 2, 4, 8, 16, 32])  # mm
rr = ((0.078 - depths[:, None, None] / 1e3) * directions[32:]).reshape(-1, 3)
exact = eeg_sphere(electrodes, rr, *layers)

# %%
# Errors and cost
# ---------------
# The source model is chosen with the transfer matrix, which then gives the lead field
# at any points.

names = ("multipole", "localized_subtraction", "venant", "partial_integration")
figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for axes, order, title in zip(panels, (2, 1), ("Quadratic", "Linear"), strict=True):
    for name in names:
        transfer = mne_fem.make_transfer(
            info, None, model, source_model=name, order=order
        )
        transfer.gain(rr[:1])  # the first call loads the compiled code
        start = time.perf_counter()
        gain = transfer.gain(rr)
        cost = 1e3 * (time.perf_counter() - start) / len(rr)
        errors = 100 * relative_error(gain, exact).reshape(len(depths), -1)
        axes.loglog(depths, np.median(errors, axis=1), "o-", label=name)
        print(
            f"{title:9} {name:21} max {errors.max():5.2f} %, {cost:.2f} ms per dipole"
        )
    axes.set(title=f"{title} elements", xlabel="Depth under the CSF (mm)")
    axes.set_xticks(depths, depths)
panels[0].set_ylabel("Median relative error (%)")
panels[0].legend()
plt.show()

# %%
# What to choose
# --------------
# The order of the elements matters more than the source model, so keep the default of
# quadratic tetrahedra, and keep ``source_model="auto"``. Localized subtraction rests on
# another idea than the multipole model, which makes it a good second opinion. Venant
# and partial integration are there to reproduce other software, and ``"subtraction"``
# and ``"projected_subtraction"``, which are much slower, to reproduce papers.
#
# To set a model's parameters, pass an instance in place of its name:

source_model = mne_fem.Multipole(degree=3, n_nodes=40)
transfer = mne_fem.make_transfer(info, None, model, source_model=source_model)
print(f"max {100 * relative_error(transfer.gain(rr), exact).max():.2f} %")
