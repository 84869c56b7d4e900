"""
How much does an error in the head position matter?
===================================================

We simulate two sources with a tilted head, and fit them with the upright one. The same
sources and the same noise serve for each tilt, so that only the tilt differs.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from mne_altproj import apply_ap, datasets, make_ap_operator
from mne_altproj.simulation import localization_error, move_head, simulate_dipoles

mne.set_log_level("error")
head = datasets.load_template()
upright = mne.convert_forward_solution(head.forward, force_fixed=True)
operator = make_ap_operator(head.info, upright, mne.make_ad_hoc_cov(head.info))

tilts = [0, 2, 4]
errors = np.empty((len(tilts), 30))
for tilt, row in zip(tilts, errors, strict=True):
    info = move_head(head.info, rotation=(0, tilt, 0))
    tilted = mne.make_forward_solution(info, head.trans, upright["src"], head.bem)
    tilted = mne.convert_forward_solution(tilted, force_fixed=True)
    for seed in range(len(row)):
        sim = simulate_dipoles(head.info, tilted, 2, equal="field", random_state=seed)
        fit = apply_ap(sim.evoked, operator, n_dipoles=2)
        row[seed] = 1e3 * localization_error(sim.dipoles, fit).mean()

standard_errors = errors.std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
fig, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
ax.errorbar(tilts, errors.mean(axis=1), standard_errors, fmt="ko-")
ax.set(xlabel="Tilt (°)", ylabel="Mean error ± SE (mm)", xticks=tilts)
plt.show()
