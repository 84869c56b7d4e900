"""
How do I fit a bilateral response in EEG?
=========================================

With a mirrored pair. Two free dipoles miss the right auditory cortex in this average of
six trials; a pair has half as many coordinates to find.
"""

import mne

from mne_altproj import apply_ap, datasets

mne.set_log_level("warning")
evoked, forward, noise_cov = datasets.load_audvis(ch_type="eeg", spacing=0.007)
apply_ap(evoked, forward, noise_cov, 2, symmetric=True, tmin=0.05, tmax=0.15).plot()
