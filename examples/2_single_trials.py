"""
How do I fit single trials?
===========================

Make one operator, and fit each epoch with it. Here a source's strength fades over
60 trials, and the fits follow it. The last trials are too faint to place, which warns.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np

from mne_altproj import apply_ap_epochs, datasets, make_ap_operator
from mne_altproj.simulation import localization_error, simulate_dipoles

mne.set_log_level("warning")
head = datasets.load_template()
forward = mne.convert_forward_solution(head.forward, force_fixed=True)
sim = simulate_dipoles(head.info, forward, [1000], snr=np.inf, random_state=0)
noise = simulate_dipoles(head.info, forward, 0, n_times=60 * 50, random_state=0).evoked
strengths = np.geomspace(1, 0.02, 60)
data = strengths[:, None, None] * sim.evoked.data + np.split(noise.data, 60, axis=1)
epochs = mne.EpochsArray(data, noise.info)

operator = make_ap_operator(epochs.info, forward, sim.noise_cov)
with warnings.catch_warnings(action="always"):  # here the warning is expected
    fits = apply_ap_epochs(epochs, operator, n_dipoles=1)

fig, axes = plt.subplots(2, figsize=(7, 4), sharex=True, layout="constrained")
axes[0].plot(1e9 * strengths * sim.dipoles[0].amplitude.std(), "k", label="Truth")
axes[0].plot(
    [1e9 * fit[0].amplitude.std() for fit in fits], "o", color="#0072B2", label="Fit"
)
axes[0].set(ylabel="RMS amplitude (nAm)", yscale="log")
axes[0].legend()
axes[1].plot(
    [1e3 * localization_error(sim.dipoles, fit) for fit in fits], "o", color="#0072B2"
)
axes[1].set(xlabel="Trial", ylabel="Error (mm)")
plt.show()
