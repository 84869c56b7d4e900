"""
How do I build up a model, dipole by dipole?
============================================

Fit a source where it is clearest, and hold it with ``known`` while you seek the
next. The left auditory cortex answers first, so we take it from an early window.
"""

import mne

from mne_altproj import apply_ap, datasets, make_ap_operator

mne.set_log_level("warning")
evoked, forward, noise_cov = datasets.load_audvis("Right Auditory")
operator = make_ap_operator(evoked.info, forward, noise_cov, reduce_rank=True)

early = apply_ap(evoked.copy().crop(0.07, 0.085), operator, n_dipoles=1)
both = apply_ap(evoked.copy().crop(0.05, 0.15), operator, n_dipoles=1, known=early)

# %%
# With no new dipole, the model gives its time courses over any window.

apply_ap(evoked.copy().crop(-0.1, 0.3), operator, n_dipoles=0, known=both).plot()
