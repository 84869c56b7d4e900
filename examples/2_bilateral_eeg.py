"""
How do I fit a bilateral response in EEG?
=========================================

The default call considers mirrored pairs. If you know that the response is one, ask for
it: a pair has half as many coordinates to find, and this average has only six trials.
"""

import mne

from mne_altproj import apply_ap, datasets

mne.set_log_level("warning")
evoked, forward, noise_cov = datasets.load_audvis(ch_type="eeg", spacing=0.007)
apply_ap(evoked, forward, noise_cov, 2, symmetric=True, tmin=0.05, tmax=0.15).plot()
