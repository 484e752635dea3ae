"""
From a T1 to labelled sources
=============================

Make a subject from a T1 with no FreeSurfer, check its skull, and find the parcel and
the MNI coordinates of a source.
"""

# %%
# A T1
# ----
# Yours would be a file such as ``sub-01_T1w.nii.gz``, and the template fsaverage. To
# need no download, we take a made-up template. Its own T1, made smaller and turned in
# the scanner, stands in for a child's.

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np

import mne_fem

mne.set_log_level("WARNING")
scratch = TemporaryDirectory()
subjects_dir = Path(scratch.name)
template = mne_fem.datasets.make_toy_template(subjects_dir)

toy = nibabel.load(subjects_dir / template / "mri" / "T1.mgz")
moved = mne.transforms.rotation(x=0.15) @ mne.transforms.scaling(0.74, 0.76, 0.75)
t1 = nibabel.Nifti1Image(np.asarray(toy.dataobj), moved @ toy.affine)

# %%
# The subject and its head
# ------------------------
# :func:`~mne_fem.make_subject` labels the brain, the skull and the scalp, and carries
# the template's cortex into this head. The mesh is coarse here, to be quick.

folder = mne_fem.make_subject("sub-01", subjects_dir, t1=t1, template=template)
model = mne_fem.make_subject_model("sub-01", subjects_dir, resolution=5)
print(model)

# %%
# Sensors and sources
# -------------------
# These lines are the same after ``recon-all``. Nothing was digitised here, so
# :func:`~mne_fem.coregister` places the cap on the scalp. Always look at the skull over
# the T1.

names = mne.channels.make_standard_montage("biosemi32").ch_names
info = mne.create_info(names, 250.0, "eeg")
info, trans = mne_fem.coregister(info, model, montage="biosemi32")
src = mne.setup_source_space(
    "sub-01", "oct4", subjects_dir=subjects_dir, add_dist=False
)
fwd = mne_fem.make_forward_solution(info, trans, src, model)

image = folder / "mri" / "T1.mgz"
mne_fem.viz.plot_slices(model, info, trans, src, image=image, tissues="skull")

# %%
# A source, and its parcel
# ------------------------
# We simulate a dipole in the left precentral gyrus. The cortex's normals are the
# template's and not the person's, so the inverse leaves the orientations free.

labels = mne.read_labels_from_annot("sub-01", subjects_dir=subjects_dir)
active = next(label for label in labels if label.name == "precentral-lh")
source = np.linalg.norm(src[0]["rr"][src[0]["vertno"]] - active.pos.mean(0), axis=1)
source = source.argmin()

signal = 2e-8 * fwd["sol"]["data"][:, [3 * source + 2]]
evoked = mne.EvokedArray(signal, info).set_eeg_reference(projection=True)
cov = mne.make_ad_hoc_cov(info)
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, loose=1.0)
stc = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")

strengths = stc.extract_label_time_course(labels, src, mode="max")[:, 0]
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.barh([label.name for label in labels], strengths)
axes.set_xlabel("Peak of sLORETA in the parcel")
plt.show()

# %%
# The model takes the peak to MNI coordinates, as it would a fitted dipole.

peak = model.to_mni(fwd["source_rr"][stc.data.argmax()], trans)
print(f"The peak is in {labels[strengths.argmax()].name}, at {peak.round()} mm in MNI.")
scratch.cleanup()

# %%
# :doc:`/howto/subject` lists the subject's files, and says how to correct its skull.
