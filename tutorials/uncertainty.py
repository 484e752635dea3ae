"""
How wrong is my Forward?
========================

A lead field is wrong in two ways: the equations are solved inexactly, and the head is
not the subject's. This measures the first, shows that the skull's conductivity matters
far more, and then finds that conductivity from a recording.
"""

# %%
# The numerical error
# -------------------
# :func:`~mne_fem.estimate_error` takes what ``make_forward_solution`` takes. This head
# is coarse on purpose.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_fem

mne.set_log_level("WARNING")
info, trans, src, bem = mne_fem.datasets.load_fsaverage(n_vertices=500, spacing=10)
info = mne.pick_info(info, mne.pick_types(info, meg="mag", eeg=True))
model = mne_fem.make_surface_model(bem[::-1], (0.3, 0.006, 0.3), resolution=12)
estimate = mne_fem.estimate_error(info, trans, src, model)
print(estimate)
estimate.plot()

# %%
# To halve the error, ask for the settings. A second estimate shows what they gave.

advice = estimate.advise(max(estimate.p95.values()) / 2)
print(advice)
print(mne_fem.estimate_error(info, trans, src, advice.model, **advice.options))

# %%
# What the conductivities do
# --------------------------
# The derivative by a conductivity's logarithm tells by how many percent a lead field
# changes when that tissue conducts 1 % better. So a few percent in any of them outweigh
# the numerical error of EEG, while MEG feels about a tenth as much.

kinds = np.array(info.get_channel_types())


def size(gain, kind):
    """Return the norm of each source's field, with EEG average-referenced."""
    rows = gain[kinds == kind]
    rows = rows - rows.mean(axis=0) * (kind == "eeg")
    return np.sqrt((rows**2).reshape(len(rows), -1, 3).sum(axis=(0, 2)))


def relative(change, kind):
    return np.median(size(change, kind) / size(gain, kind))


gain = mne_fem.make_forward_solution(info, trans, src, model)["sol"]["data"]
for name, slope in mne_fem.make_conductivity_jacobian(info, trans, src, model).items():
    eeg, meg = (relative(slope["sol"]["data"], kind) for kind in ("eeg", "mag"))
    print(f"1 % in the {name} is {eeg:.2f} % in EEG and {meg:.3f} % in MEG")

# %%
# Between people the skull varies severalfold, which is more than a derivative can tell.
# A family gives the Forward anywhere in a range, after a few solutions.

family = mne_fem.make_forward_family(info, trans, src, model, {"skull": (0.002, 0.03)})
skulls = np.geomspace(0.002, 0.03, 40)
changes = [family.make_forward({"skull": s})["sol"]["data"] - gain for s in skulls]
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for kind, name, color in (("eeg", "eeg", "C0"), ("mag", "meg", "C1")):
    errors = [100 * relative(change, kind) for change in changes]
    axes.loglog(skulls, errors, color, label=name.upper())
    axes.axhline(
        estimate.median[name], color=color, ls=":", label="its numerical error"
    )
axes.set(xlabel="True skull (S/m)", ylabel="Error of assuming 0.006 S/m (%)")
ticks = [0.002, 0.005, 0.01, 0.02]
axes.set_xticks(ticks, ticks)
axes.set_xticks([], minor=True)
axes.legend()
plt.show()

# %%
# Calibrating the skull
# ---------------------
# Suppose the subject's skull has 0.015 S/m. This simulates an average of 400 responses
# of one source, in the finer head, so that the fit does not share its numerical error.

subject = advice.model.with_conductivity({"skull": 0.015})
field = mne_fem.make_transfer(info, trans, subject).gain([-0.045, 0.01, 0.085])
cov = mne.make_ad_hoc_cov(info, std=dict(mag=2e-13, eeg=3e-6))
noise = np.sqrt(cov.data / 400) * np.random.default_rng(0).normal(size=info["nchan"])
data = field @ [0, 2e-8, 5e-9] + noise
evoked = mne.EvokedArray(data[:, None], info, tmin=0.02, nave=400)

fit = mne_fem.fit_conductivity(evoked, cov, trans, model)
print(fit)
fit.plot()

# %%
# ``fit.model`` is the calibrated head, ready for ``make_forward_solution``. It is MEG
# that makes this work, by fixing the source. With EEG alone, a deeper and stronger
# dipole looks like a poorer skull, and the fit says that it cannot tell.

alone = mne_fem.fit_conductivity(
    evoked.copy().pick("eeg"), cov, trans, model, verbose="error"
)
print(*alone.doubts)
