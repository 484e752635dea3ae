"""
Fitting dipoles
===============

:func:`mne.fit_dipole` needs a BEM or a sphere. :func:`mne_fem.fit_dipole` does the same
job in any finite element head.
"""

# %%
# Solve once
# ----------
# A fit asks for lead fields at positions that are not known beforehand. A transfer
# matrix holds the expensive part, after which any position is cheap.
# ``transfer.save`` keeps it for another day.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_fem

mne.set_log_level("WARNING")
info, trans, _, bem = mne_fem.datasets.load_fsaverage()
info = mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True))
model = mne_fem.make_surface_model(bem[::-1], (0.3, 0.006, 0.3))
transfer = mne_fem.make_transfer(info, trans, model)
print(transfer)

# %%
# A noisy response
# ----------------
# Positions and moments are in head coordinates here, as in :class:`mne.Dipole`.

position, orientation = np.array([-0.045, 0.01, 0.075]), np.array([0.0, 0.8, 0.6])
times = np.arange(41) / info["sfreq"]
amplitude = 5e-8 * np.exp(-(((times - 0.02) / 0.012) ** 2))
cov = mne.make_ad_hoc_cov(info)
noise = np.random.default_rng(0).normal(size=(info["nchan"], len(times)))
data = np.outer(transfer.gain(position) @ orientation, amplitude)
evoked = mne.EvokedArray(data + np.sqrt(cov.data)[:, None] * noise, info)

# %%
# The fit
# -------
# There is one dipole for each time point, with confidence limits.

dipole, residual = mne_fem.fit_dipole(evoked, cov, transfer)
errors = 1e3 * np.linalg.norm(dipole.pos - position, axis=1)
best = dipole.gof.argmax()
print(
    f"The best fit explains {dipole.gof[best]:.1f} %, and is {errors[best]:.1f} mm off."
)
print(f"Its 95 % limit in depth is {1e3 * dipole.conf['depth'][best]:.1f} mm.")

# %%
# With the position and the orientation held fixed, the fit gives a waveform.

fixed, _ = mne_fem.fit_dipole(
    evoked, cov, transfer, pos=dipole.pos[best], ori=dipole.ori[best]
)
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
panels[0].plot(1e3 * times, dipole.gof)
panels[1].semilogy(1e3 * times, errors)
panels[2].plot(1e3 * times, 1e9 * fixed.data[0], label="fitted")
panels[2].plot(1e3 * times, 1e9 * amplitude, "--", label="true")
panels[2].legend()
names = ("Goodness of fit (%)", "Position error (mm)", "Amplitude (nA m)")
for axes, name in zip(panels, names, strict=True):
    axes.set(xlabel="Time (ms)", ylabel=name)
plt.show()

# %%
# The price of a wrong head
# -------------------------
# A good fit does not prove a good model. With a skull that conducts three times too
# well, the EEG is explained about as well as before, by a dipole in another place.

eeg = evoked.copy().pick("eeg").crop(0.02, 0.02)
for skull in (0.006, 0.018):
    head = model.with_conductivity({"skull": skull})
    fit, _ = mne_fem.fit_dipole(eeg, cov, mne_fem.make_transfer(eeg.info, trans, head))
    error = 1e3 * np.linalg.norm(fit.pos[0] - position)
    print(f"Skull of {skull} S/m: {fit.gof[0]:.1f} % explained, {error:.1f} mm off")
