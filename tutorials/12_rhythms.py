"""
Rhythms: the sources whose power changes
========================================

Moving a hand weakens the mu rhythm over both hand areas, and closing the eyes
strengthens the occipital alpha rhythm. Neither is phase-locked, so neither is in an
average. We fit both, and compare the first with DICS.

The recording has 64 electrodes. It is from PhysioNet's motor imagery data, by Gerwin
Schalk and others, and takes 10 MB.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.beamformer import apply_dics_csd, make_dics
from mne.time_frequency import csd_multitaper

import mne_altproj

mne.set_log_level("warning")


def read(runs):
    """Return some runs of the first person as one recording."""
    folder = mne.get_config("MNE_DATASETS_ALTPROJ_PATH")  # if None, MNE's own
    files = mne.datasets.eegbci.load_data(1, runs, path=folder, update_path=False)
    raw = mne.concatenate_raws([mne.io.read_raw_edf(x, preload=True) for x in files])
    mne.datasets.eegbci.standardize(raw)
    raw.drop_channels(["AF3", "AF7"])  # these two are bridged
    raw.set_montage("fsaverage_1005").filter(1, 40)
    return raw.set_eeg_reference(projection=True)


raw = read([3, 7, 11])
head = mne_altproj.make_template_head(raw.info, spacing=0.008)
events, codes = mne.events_from_annotations(raw)
epochs = mne.Epochs(raw, events, codes, 0.5, 3.5, baseline=None, preload=True)
fists = epochs["T1", "T2"]
rest = epochs["T0"]

# %%
# Fists against rest
# ------------------
# No noise covariance is needed. Permuting the epochs shows what chance can do.

with warnings.catch_warnings(action="always"):  # a radius over 40 mm would warn
    mu = mne_altproj.apply_ap_power(fists, head.forward, rest, fmin=8, fmax=13)
mu.plot()
mu.to_data_frame().filter(regex="mni|region|change|probability|radius").round(1)

# %%
# The spectra show the mu rhythm at rest, and its loss in movement. Two halves of rest
# do not differ, and get no source:

print(mne_altproj.apply_ap_power(rest[::2], head.forward, rest[1::2], fmin=8, fmax=13))

# %%
# The same with DICS
# ------------------
# DICS gives a map, here of the change in dB under a common filter. It does not say how
# many sources there are, or how sure each is. The circles are our dipoles.

csds = [csd_multitaper(x, 8, 13).mean() for x in (epochs, fists, rest)]
filters = make_dics(epochs.info, head.forward, csds[0], reg=0.05, pick_ori="max-power")
moving, resting = (apply_dics_csd(x, filters)[0].data[:, 0] for x in csds[1:])
change = 10 * np.log10(moving / resting)

fig, ax = plt.subplots(figsize=(5.5, 5), layout="compressed")
order = np.argsort(np.abs(change))  # the largest change is drawn on top
x, y, _ = 1e3 * head.forward["source_rr"][order].T
dots = ax.scatter(x, y, 90, change[order], marker="s", cmap="RdBu_r", vmin=-5, vmax=5)
ours = 1e3 * np.array([dipole.pos[0] for dipole in mu])
ax.scatter(ours[:, 0], ours[:, 1], 200, "none", edgecolors="k", linewidths=2)
ax.set(xlabel="Left to right (mm)", ylabel="Back to front (mm)", aspect="equal")
fig.colorbar(dots, label="DICS: change of power (dB)")

# %%
# Both find the hand areas. DICS misplaces coherent sources that are in phase, as the
# :ref:`benchmark <rhythm_scores>` shows.
#
# Time courses
# ------------
# The waveforms are ordinary epochs, for MNE's time-frequency functions. Here they run
# from before the cue to after the movement.

whole = mne.Epochs(raw, events, codes, -1.5, 5.5, baseline=None)["T1", "T2"]
waveforms = mne_altproj.extract_source_waveforms(mu, whole, head.forward)
freqs = np.arange(6, 31)
power = waveforms.compute_tfr("morlet", freqs, n_cycles=freqs / 2, picks="dipole")
power = power.average().apply_baseline((-1, 0), "logratio").crop(-1, 5)

fig, axes = plt.subplots(
    1, len(mu), figsize=(9, 3), layout="constrained", squeeze=False
)
for ax, own, region in zip(
    axes[0], power.data, mu.to_data_frame()["region"], strict=True
):
    mesh = ax.pcolormesh(power.times, freqs, 10 * own, cmap="RdBu_r", vmin=-6, vmax=6)
    ax.set(title=region, xlabel="Time from the cue (s)", ylabel="Frequency (Hz)")
fig.colorbar(mesh, label="Change of power (dB)")

# %%
# Occipital alpha
# ---------------
# Continuous recordings are cut into segments. With closed eyes, alpha rises over much
# of the occipital lobe. We ask for the three main sources, which sum that up.

closed = read([2])
opened = read([1])
with warnings.catch_warnings(action="always"):
    alpha = mne_altproj.apply_ap_power(closed, head.forward, opened, 3, fmin=8, fmax=13)
alpha.plot()
