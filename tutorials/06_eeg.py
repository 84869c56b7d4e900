"""
EEG without an MRI
==================

A pulse to the right median nerve passes the brain stem, and reaches the left
hemisphere's hand area after about 19 ms. We fit the response from 15 to 35 ms, with 256
electrodes and a template head.
"""

# %%
# The template is scaled and placed to fit the electrodes.

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np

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
print(dipoles.to_data_frame().filter(regex="mni|peak|probability").round(3))

# %%
# The dipole near the midline, with the lowest z, stands for the deep activity. The
# strongest, at the top left, is the cortical response. The weak one beside it is less
# sure, and their radii overlap.

# %%
# One place, turning
# ------------------
# Does the hand area's current turn between 20 and 30 ms? A steady dipole can only
# change its sign, but a rotating one is free to turn.

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".* too few independent samples")  # as above
    turning = apply_ap(
        evoked, head.forward, noise_cov, 2, rotating=True, tmin=0.015, tmax=0.035
    )
upper = max(turning, key=lambda dipole: dipole.pos[0, 2])
fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(1e3 * upper.times, 1e9 * upper.amplitude[:, None] * upper.ori)
ax.legend(["x, to the right", "y, to the front", "z, upward"])
ax.set(xlabel="Time (ms)", ylabel="The upper dipole's moment (nAm)")

# %%
# The three curves are nearly multiples of one another. So this current reverses at
# about 23 ms and hardly turns, and the steady dipole describes it well.
#
# The hand area is near MNI (-40, -25, 55), and the nearest steady dipole lies this far
# from it:

mni = dipoles.to_data_frame().filter(like="mni")
print(f"{np.linalg.norm(mni - [-40, -25, 55], axis=1).min():.0f} mm")

# %%
# A template has neither this head's skull nor, without fiducials, its exact tilt. Take
# such positions as a region; the :ref:`benchmark <template>` gives the usual error.
