"""
Can I fit EEG without an MRI?
=============================

Yes, on a template head under the recording's own electrodes. This is a real response to
the right median nerve. Any common reference will do.
"""

import mne

from mne_altproj import apply_ap, datasets, make_template_head

mne.set_log_level("warning")
evoked, _, noise_cov = datasets.load_sep()
head = make_template_head(evoked.info, spacing=0.007)
print(f"The electrodes lie {1e3 * head.distances.mean():.1f} mm from the scalp.")

# The covariance comes from a hundred samples, and a warning says so.
dipoles = apply_ap(evoked, head.forward, noise_cov, tmin=0.015, tmax=0.035)
dipoles.plot()
dipoles.to_data_frame().filter(regex="mni|peak").round(3)
