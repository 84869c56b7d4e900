"""
EEG without an MRI
==================

A pulse to the right median nerve reaches the brain stem after about 14 ms, and the left
hand area after 19 ms. We locate both from 256 electrodes, on a template head.
"""

# %%
# The template is scaled and placed to fit the electrodes. With ``Epochs``, the call
# below needs no covariance.

import warnings

import mne

from mne_altproj import apply_ap, datasets, make_template_head

mne.set_log_level("warning")
evoked, _, noise_cov = datasets.load_sep()

head = make_template_head(evoked.info, spacing=0.007)
with warnings.catch_warnings(action="always"):  # here the warning is expected
    dipoles = apply_ap(evoked, head.forward, noise_cov, tmin=0.015, tmax=0.035)
dipoles.plot()

# %%
# The warning is right: this file has only a hundred samples of noise, so weak sources
# may be missed. The electrodes fit the template's scalp well:

print(f"{1e3 * head.distances.mean():.1f} mm from the scalp, on average")
dipoles.to_data_frame().filter(regex="mni|peak").round(3)

# %%
# One place, turning
# ------------------
# Between 20 and 30 ms the hand area's current changes its direction. A steady
# dipole can only change its sign; a rotating one follows the turn.

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".* too few independent samples")  # as above
    turning = apply_ap(
        evoked, head.forward, noise_cov, 2, rotating=True, tmin=0.015, tmax=0.035
    )
turning.plot()

# %%
# The upper dipole lies about 2 cm below the postcentral gyrus. A template has neither
# this head's skull nor, without fiducials, its exact tilt. Take such positions as a
# region.
