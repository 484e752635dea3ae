"""
Implanted electrodes
====================

sEEG, ECoG and DBS contacts lie inside the head, where MNE computes no lead field. Here
they get rows in the forward solution like any other channel.
"""

# %%
# Five depth electrodes
# ---------------------
# A contact needs only its channel type, and a position in head coordinates. Each of
# these shafts has eight contacts, 5 mm apart, and enters from the left.

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator
from mne.transforms import apply_trans

import mne_fem

mne.set_log_level("WARNING")
_, trans, _, bem = mne_fem.datasets.load_fsaverage()
model = mne_fem.make_surface_model(bem[::-1], (0.3, 0.006, 0.3))

shafts = {"A": (-15, 45), "B": (15, 45), "C": (0, 60), "D": (-15, 75), "E": (15, 75)}
contacts = {
    f"{shaft}{i + 1}": np.array([-15 - 5 * i, y, z]) / 1e3
    for shaft, (y, z) in shafts.items()
    for i in range(8)
}
info = mne.create_info(list(contacts), 1000.0, "seeg")
info.set_montage(mne.channels.make_dig_montage(contacts, coord_frame="head"))

# %%
# The sources are a grid around the shafts, since contacts see little beyond them.

grid = np.mgrid[-54:-9:4, -22:23:4, 38:83:4].reshape(3, -1).T / 1e3
normals = np.tile([0.0, 0.0, 1.0], (len(grid), 1))
src = mne.setup_volume_source_space(pos={"rr": apply_trans(trans, grid), "nn": normals})

transfer = mne_fem.make_transfer(info, trans, model)
forward = transfer.make_forward(src, mindist=3)
print(transfer)
middle = apply_trans(trans, contacts["C4"])
mne_fem.viz.plot_slices(model, info, trans, src, position=middle, show=False)

# %%
# What the contacts see
# ---------------------
# A dipole that points along the shafts gives a reversal of sign on the nearest one.

position = np.array([-0.033, 0.003, 0.054])
potentials = transfer.gain(position) @ (1e-8, 0, 0)
figure, axes = plt.subplots(layout="constrained")
for shaft, values in zip(shafts, potentials.reshape(len(shafts), -1), strict=True):
    axes.plot(range(1, 9), 1e6 * values, "o-", label=shaft)
axes.set(xlabel="Contact", ylabel="Potential (µV)")
axes.legend(title="Shaft")
plt.show()

# %%
# Back to the source
# ------------------
# As with EEG, the data and the lead field must share a reference, so we add an average
# reference as a projector. Sensitivity falls steeply away from a contact, which sLORETA
# allows for.

cov = mne.Covariance(np.eye(len(contacts)) * 0.3e-6**2, info.ch_names, [], [], nfree=1)
noise = np.random.default_rng(0).normal(scale=0.3e-6, size=len(contacts))
evoked = mne.EvokedArray((potentials + noise)[:, None], info)
evoked.set_eeg_reference(projection=True, ch_type="seeg")
inverse = make_inverse_operator(evoked.info, forward, cov, depth=None)
peak = apply_inverse(evoked, inverse, method="sLORETA").data.argmax()
error = 1e3 * np.linalg.norm(forward["source_rr"][peak] - position)
print(f"sLORETA peaks {error:.1f} mm from the source, on a 4 mm grid.")

# %%
# The fit of a single dipole is not tied to the grid.

dipole, _ = mne_fem.fit_dipole(evoked, cov, transfer)
print(f"The fitted dipole is {1e3 * np.linalg.norm(dipole.pos - position):.1f} mm off.")

# %%
# Saving
# ------
# A Forward from here keeps its contacts in a FIF file. Once read back it is MNE's own,
# which keeps them only as HDF5, by a name that ends in ``-fwd.h5``.

with TemporaryDirectory() as folder:
    forward.save(Path(folder) / "seeg-fwd.fif")
    print(mne.read_forward_solution(Path(folder) / "seeg-fwd.fif")["sol"]["data"].shape)
