"""
Where do MUSIC and LCMV put synchronous sources?
================================================

Two sources with one time course make one field pattern. A scan for single dipoles
looks for a dipole like that pattern; a joint fit explains it with two.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from mne_altproj import apply_ap, datasets
from mne_altproj.simulation import localization_error, simulate_dipoles

mne.set_log_level("error")
head = datasets.load_template()
forward = mne.convert_forward_solution(head.forward, force_fixed=True)
pos = forward["source_rr"]

errors = {"apply_ap": [], "rap_music": [], "LCMV, two highest peaks": []}
for seed in range(8):
    options = {
        "correlation": 1,
        "n_times": 1000,
        "equal": "field",
        "random_state": seed,
    }
    sim = simulate_dipoles(head.info, forward, 2, **options)
    inputs = sim.evoked, forward, sim.noise_cov, 2
    data_cov = mne.Covariance(np.cov(sim.evoked.data), sim.evoked.ch_names, [], [], 999)
    filters = mne.beamformer.make_lcmv(
        head.info,
        forward,
        data_cov,
        noise_cov=sim.noise_cov,
        weight_norm="nai",
        rank="full",
    )
    power = mne.beamformer.apply_lcmv_cov(data_cov, filters).data[:, 0]
    first = pos[power.argmax()]
    second = pos[np.argmax(power * (np.linalg.norm(pos - first, axis=1) > 0.02))]
    fits = apply_ap(*inputs), mne.beamformer.rap_music(*inputs), [first, second]
    for found, fit in zip(errors.values(), fits, strict=True):
        found.extend(1e3 * localization_error(sim.dipoles, fit))

fig, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
for row, found in enumerate(errors.values()):
    ax.plot(
        found, row + np.linspace(-0.25, 0.25, len(found)), "o", color="k", alpha=0.5
    )
ax.set_yticks(range(3), errors)
ax.set(xlabel="Error of each source in eight simulations (mm)", ylim=(2.6, -0.6))
plt.show()
