"""
How many sources, and how sure
==============================

We let the data choose the number of dipoles, move those off the grid, and put error
bars on them in three ways.
"""

import warnings

import mne
import numpy as np

import mne_altproj
from mne_altproj.datasets import load_audvis, load_audvis_head
from mne_altproj.simulation import simulate_dipoles

mne.set_log_level("warning")
whole, forward, noise_cov = load_audvis("Right Auditory")
head = load_audvis_head()
operator = mne_altproj.make_ap_operator(whole.info, forward, noise_cov)

# %%
# The number of sources
# ---------------------
# Without ``n_dipoles``, the fit first asks whether there is a response at all. Before
# the tone there is none.

print(mne_altproj.apply_ap(whole.copy().crop(-0.15, -0.05), operator))

evoked = whole.copy().crop(0.05, 0.15)
dipoles = mne_altproj.apply_ap(evoked, operator)
dipoles.plot_evidence()
dipoles.evidence

# %%
# A third dipole would still raise the goodness of fit, which therefore cannot tell
# where to stop. Each source's probability can, and its 95% radius says how well it is
# placed.

dipoles.to_data_frame().filter(regex="^._head|probability|radius").round(2)

# %%
# When dipoles are the wrong model
# --------------------------------
# A P300 is a clear response, but much of it is no dipole. The fit gives its likeliest
# sources, and says how much is widespread. Trials need no covariance.

trials, eeg_forward, _ = mne_altproj.datasets.load_visual()
with warnings.catch_warnings(action="always"):  # here a warning is expected
    p300 = mne_altproj.apply_ap(trials, eeg_forward, tmin=0.25, tmax=0.45)
p300.plot()
print(p300)

# %%
# Confidence intervals
# --------------------
# Refinement needs the head model, since it computes fields between the grid's points.
# Its result is again ordered by strength, so numbers and colours may swap.

refined = mne_altproj.refine_dipoles(dipoles, evoked, noise_cov, head.bem)
refined.plot(subjects_dir=head.subjects_dir)
refined.to_data_frame().filter(like="conf").round(1)

# %%
# These intervals cover what the residual shows. The head's registration is uncertain
# too, here by perhaps 2 mm and 1°, which widens them.

wider = mne_altproj.refine_dipoles(
    refined, evoked, noise_cov, head.bem, registration_error=(0.002, 1)
)
wider.to_data_frame().filter(like="conf").round(1)

# %%
# Both kinds of interval assume point sources. The radius also allows for a source's
# extent and for other explanations of the data, so report that for a real response.

wider.to_data_frame().filter(like="radius").round(1)

# %%
# The bootstrap
# -------------
# With the trials at hand, we can resample them. This recording has only averages, so
# we make 40 trials from the fitted field and simulated noise.

field = dipoles.predict(evoked)
n_times = 40 * len(field.times)
noise = simulate_dipoles(
    evoked.info,
    forward,
    0,
    n_times=n_times,
    noise_cov=noise_cov,
    lowpass=40,
    random_state=0,
).evoked
trials = 0.3 * field.data + np.array(np.split(noise.data, 40, axis=1))
epochs = mne.EpochsArray(trials, field.info, tmin=field.tmin)

bootstrap = mne_altproj.bootstrap_ap(epochs, operator, n_resamples=40, random_state=0)
bootstrap.plot()
print(bootstrap)
