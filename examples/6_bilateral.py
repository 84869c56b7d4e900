"""
How do I find a bilateral response?
===================================

With the default call. Both auditory cortices follow a 40 Hz tone in phase, so a
beamformer cancels them, and a joint fit does not.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv

from mne_altproj import apply_ap, datasets, extract_source_waveforms

mne.set_log_level("warning")
head = datasets.load_template()
forward = mne.convert_forward_solution(head.forward, force_fixed=True)
gain = forward["sol"]["data"]
pos = forward["source_rr"]

# %%
# We simulate 10 nAm on each side, in 60 trials of sensor noise and brain noise.

rng = np.random.default_rng(0)
times = np.arange(-200, 300) / 1000
near = np.linalg.norm(pos - [[[-0.052, 0.01, 0.05]], [[0.052, 0.015, 0.05]]], axis=2)
sources = np.argmax((near < 0.01) * np.linalg.norm(gain, axis=0), axis=1)
course = 1e-8 * np.sin(2 * np.pi * 40 * times) * (times > 0)
brain = gain[:, rng.choice(len(pos), 300)] @ rng.normal(0, 2e-9, (60, 300, 500))
hiss = np.sqrt(mne.make_ad_hoc_cov(head.info).data)[:, None] * rng.normal(
    size=brain.shape
)
trials = np.outer(gain[:, sources].sum(axis=1), course) + brain + hiss
epochs = mne.EpochsArray(trials, head.info, tmin=-0.2, baseline=(None, 0))
evoked = epochs.average()
noise_cov = mne.compute_covariance(epochs, tmax=0)

dipoles = apply_ap(evoked, head.forward, noise_cov, tmin=0)
dipoles.plot()

# %%
# The beamformer is given the true places and orientations, and still loses most of the
# amplitude.

ours = extract_source_waveforms(dipoles, evoked, head.forward, noise_cov).data
data_cov = mne.compute_covariance(epochs, tmin=0)
lcmv = make_lcmv(head.info, forward, data_cov, noise_cov=noise_cov, weight_norm=None)
theirs = apply_lcmv(evoked, lcmv).data[sources]

fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(1e3 * times, 1e9 * course, "0.7", linewidth=4, label="True")
sign = np.sign(ours[0] @ course)  # a free dipole's orientation may be the opposite one
ax.plot(1e3 * times, 1e9 * sign * ours[0], label="Dipole waveform")
ax.plot(1e3 * times, 1e9 * theirs[0], label="LCMV beamformer")
ax.set(xlabel="Time (ms)", ylabel="Amplitude (nAm)", xlim=(-50, 200))
fig.legend(loc="outside upper center", ncols=3, frameon=False)

# %%
# If you know that a response is a mirrored pair, ask for one. A pair has half as many
# coordinates to find, which helps in this real EEG average of only six trials.

evoked, forward, noise_cov = datasets.load_audvis(ch_type="eeg", spacing=0.007)
apply_ap(evoked, forward, noise_cov, 2, symmetric=True, tmin=0.05, tmax=0.15).plot()
