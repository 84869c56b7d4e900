"""
How much does an error in the head position matter?
===================================================

We simulate two correlated sources with a tilted head, and fit them with the upright
one. The published search, which moves one dipole at a time, adds errors of its own.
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

tilts, searches = [0, 2, 4], ["pairs", "single"]
errors = np.empty((len(tilts), 30, len(searches)))
for tilt, rows in zip(tilts, errors, strict=True):
    info = move_head(head.info, rotation=(0, tilt, 0))
    tilted = mne.make_forward_solution(info, head.trans, upright["src"], head.bem)
    tilted = mne.convert_forward_solution(tilted, force_fixed=True)
    for seed, row in enumerate(rows):
        sim = simulate_dipoles(head.info, tilted, 2, correlation=1, random_state=seed)
        fits = [apply_ap(sim.evoked, operator, n_dipoles=2, search=s) for s in searches]
        row[:] = [1e3 * localization_error(sim.dipoles, fit).mean() for fit in fits]

fig, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
for search, found, style in zip(searches, errors.T, ["ko-", "ks--"], strict=True):
    spread = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    ax.errorbar(
        tilts, found.mean(axis=0), spread, fmt=style, label=f'search="{search}"'
    )
ax.set(xlabel="Tilt (°)", ylabel="Mean error ± SE (mm)", xticks=tilts)
ax.legend(loc="upper left")
plt.show()
