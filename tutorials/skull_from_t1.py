"""
The skull from a T1
===================

Find the scalp, skull and CSF in a T1, check them, and make a head model of them.
"""

# %%
# A T1 and its aseg
# -----------------
# Yours would be FreeSurfer's ``mri/T1.mgz`` and ``mri/aseg.mgz``. To need no download,
# we simulate a small head, whose skull is 4 mm thick at the back and 8 mm in front. The
# scan has bright marrow and fat, a bias field and noise. It ends just under the brain.

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

import mne_fem

mne.set_log_level("WARNING")
x, y, z = np.ogrid[-72:73, -82:83, -52:73]
radius = np.sqrt(x**2 + (y / 1.15) ** 2 + z**2)
height = radius - 48  # over the brain, mm
folds = 2 * np.clip(np.sin(x / 4) + np.sin(y / 4) + np.sin(z / 4), 0, None)
bone = 6 + 2 * y / 65
layers = [
    (height < -4 - 2 * folds, 1.0),  # white matter
    (height < -folds, 0.7),  # cortex
    (height < 2, 0.25),  # CSF
    (height < 4, 0.08),  # inner table
    (height < bone, 0.7),  # marrow
    (height < 2 + bone, 0.08),  # outer table
    (height < 7 + bone, 1.4),  # fat
    (height < 9 + bone, 0.7),  # skin
]
masks, brightness = zip(*layers, strict=True)
scan = gaussian_filter(np.select(masks, brightness), 0.6) * (1 + x / 300)
scan = abs(scan + np.random.default_rng(0).normal(0, 0.03, scan.shape))
labels = np.select(masks[:2], [np.where(x < 0, 2, 41), np.where(x < 0, 3, 42)])

affine = nibabel.affines.from_matvec(np.eye(3), [-72, -82, -52])
t1 = nibabel.Nifti1Image(scan, affine)
aseg = nibabel.Nifti1Image(labels.astype(np.uint8), affine)

# %%
# The segmentation
# ----------------
# The result has SimNIBS's labels. Its grid is the T1's, here extended downwards: the
# scan has no neck, so a plain one was added. Always look at the walls over the T1.

image = mne_fem.segment_head(t1, aseg)
found = np.asarray(image.dataobj)
added = found.shape[2] - scan.shape[2]

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
left.imshow(np.pad(scan[90], [(0, 0), (added, 0)]).T, "gray", origin="lower")
left.contour(np.isin(found[90], [7, 8]).T, [0.5], colors="r", linewidths=0.8)
left.set_title("The skull over the T1")
right.imshow(found[90].T, "tab10", origin="lower", interpolation="nearest")
right.set_title("All tissues")

# %%
# We know the truth here, so we can compare it with the bone above the head's equator.

true_bone = (masks[5] & ~masks[2])[..., 52:].sum() / 1e3
found_bone = np.isin(found[..., added + 52 :], [7, 8]).sum() / 1e3
print(f"{found_bone:.0f} ml of bone were found, where there are {true_bone:.0f} ml.")

# %%
# The model
# ---------
# Save the image with ``image.to_filename`` to edit it. As it is, or edited, it goes to
# :func:`~mne_fem.make_volume_model`. The mesh is coarse here, to be quick.

model = mne_fem.make_volume_model(image, "simnibs", resolution=5)
print(model)
plt.show()

# %%
# With a FreeSurfer subject, one call does all this and takes the cortex from its
# surfaces: ``make_subject_model(subject)``. For three shells,
# use :func:`~mne_fem.make_bem_model`. :doc:`/howto/skull` has both.
