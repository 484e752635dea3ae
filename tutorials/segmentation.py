"""
From a segmentation
===================

Turn a volume of tissue labels into a head model, and compute its EEG lead field.
"""

# %%
# The labels
# ----------
# Yours would come from SimNIBS, SPM or FieldTrip, and you would pass their path. To
# need no download, we draw a head with a folded cortex in 1.5 mm voxels.

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np

import mne_fem

mne.set_log_level("WARNING")
affine = np.diag([1.5, 1.5, 1.5, 1.0])
affine[:3, 3] = -96
x, y, z = 1.5 * np.indices((129, 129, 129)) - 96
axes_mm = np.array([75, 92, 80])
depth = 80 * (1 - np.sqrt((x / 75) ** 2 + (y / 92) ** 2 + (z / 80) ** 2))
folds = 3 * np.clip(np.sin(x / 6) + np.sin(y / 6) + np.sin(z / 6), 0, None)
labels = np.select(
    [depth > 24 + 2 * folds, depth > 16 + folds, depth > 13, depth > 6, depth > 0],
    [1, 2, 3, 4, 5],  # SimNIBS's white, grey, CSF, bone and scalp
)
image = nibabel.Nifti1Image(labels.astype(np.uint8), affine)

# %%
# The model
# ---------
# The preset says what each label is and how well it conducts, and any value can be
# replaced. For other labels, give a dict of :class:`~mne_fem.Tissue`. The image is
# read at its own resolution, whatever the cells' size. Their nodes are ``resolution``
# apart: 1.5 mm by default, and more here, to be quick.
#
# If the image belongs to a FreeSurfer subject, also pass ``subject``. The model is then
# in that subject's frame, where your ``trans`` and ``src`` expect it.

model = mne_fem.make_volume_model(
    image, "simnibs", conductivity={"csf": 1.79}, resolution=3
)
print(model)
mne_fem.viz.plot_slices(model, show=False)
mne_fem.viz.plot_quality(model, show=False)

# %%
# The forward solution
# --------------------
# Sources belong in grey matter, so we take some of its voxels. Our electrodes are in
# the image's own coordinates, which makes ``trans`` the identity.

rng = np.random.default_rng(0)
voxels = rng.choice(np.argwhere(labels == 2), 2000, replace=False)
rr = nibabel.affines.apply_affine(affine, voxels) / 1e3
normals = rr / np.linalg.norm(rr, axis=1, keepdims=True)
src = mne.setup_volume_source_space(pos={"rr": rr, "nn": normals})

cap = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
cap = {name: axes_mm / 1e3 * xyz / np.linalg.norm(xyz) for name, xyz in cap.items()}
info = mne.create_info(list(cap), 1000.0, "eeg")
info.set_montage(mne.channels.make_dig_montage(cap, coord_frame="head"))

forward = mne_fem.make_forward_solution(info, mne.Transform("head", "mri"), src, model)
print(forward)

# %%
# These are the potentials of the topmost source, for 10 nA m along each axis.

top = forward["source_rr"][:, 2].argmax()
figure, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for axis, axes in enumerate(panels):
    potential = 1e-8 * forward["sol"]["data"][:, 3 * top + axis]
    mne.viz.plot_topomap(potential, info, axes=axes, sphere=0.092, show=False)
    axes.set_title(f"Along {'xyz'[axis]}: up to {1e6 * abs(potential).max():.1f} µV")
plt.show()
