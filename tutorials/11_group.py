"""
One fit for a group
===================

Twenty people read words and nonwords. From their 40 averages, with no MRI, we get the
sources that hold for their population, each person's waveforms, and a paired test.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.stats import ttest_rel

import mne_altproj as ap

mne.set_log_level("warning")
data = ap.datasets.load_words()
for condition in data.values():
    condition[0].info["bads"] = ["Oz"]  # it drifts by hundreds of µV, and a fit warns
evokeds = data["word"] + data["nonword"]
forward = ap.make_template_head(evokeds[0].info, spacing=0.01).forward

# %%
# The group's sources
# -------------------
# ``subjects`` says whose each average is. The noise is then how people differ, so the
# p-value, the probabilities and the radii hold for the population. People with other
# caps would each bring a forward, in a list.

with warnings.catch_warnings(action="always"):  # a radius over 40 mm warns
    fits = ap.apply_ap_joint(
        evokeds, forward, subjects=2 * list(range(20)), tmin=0.14, tmax=0.22
    )
print(f"p = {fits[0].p_response:.1g}")
fits[0].to_data_frame().filter(regex="mni|region|probability|radius").round(2)

# %%
# With 31 electrodes, a source is a region and not a point. Every fit has these places,
# and one person's orientations and time courses. This is the first person's, for words:

fits[0].plot()

# %%
# Waveforms, and a paired test
# ----------------------------
# We take the likeliest source. Its signs agree across people, by geometry alone.

source = fits[0].to_data_frame()["probability"].idxmax()
each = [
    ap.extract_source_waveforms(fit, evoked, forward).crop(tmax=0.5)
    for fit, evoked in zip(fits, evokeds, strict=True)
]
waveforms = 1e9 * np.reshape([x.data[source] for x in each], (2, 20, -1))
plt.figure(layout="constrained")
plt.plot(1e3 * each[0].times, waveforms.mean(axis=1).T, label=list(data))
plt.gca().set(xlabel="Time (ms)", ylabel="Amplitude (nAm)")
plt.legend()

# %%
# Both conditions placed the source alike, so their difference can be tested. One
# condition against zero cannot: see :ref:`circular`.

words, nonwords = np.reshape([fit[source].amplitude.mean() for fit in fits], (2, 20))
test = ttest_rel(words, nonwords)
print(f"t({test.df}) = {test.statistic:.1f}, p = {test.pvalue:.2f}")
