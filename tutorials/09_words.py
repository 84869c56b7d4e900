"""
What 31 electrodes can tell
===========================

Twenty people read words. We fit their visual responses with no MRI and no covariance,
and read what the fit says of each: whether it is there, where, and how surely.
"""

import warnings

import mne

from mne_altproj import apply_ap, datasets, make_template_head

mne.set_log_level("warning")
evokeds = datasets.load_words()
grand = mne.grand_average(evokeds["word"])
forward = make_template_head(grand.info, spacing=0.01).forward
grand.copy().crop(tmax=0.4).plot_joint([0.1, 0.18])

# %%
# Is there a response?
# --------------------
# The baseline shows the noise. Just after the word appears, the window holds no more
# than that, and the fit is empty.

print(apply_ap(grand, forward, tmin=0, tmax=0.04))

# %%
# Where is it?
# ------------
# The P1 has a focus over each side of the occiput. The colours behind the dipoles are
# the probability map: where else the sources could be.

with warnings.catch_warnings(action="always"):  # a radius over 40 mm warns
    p1 = apply_ap(grand, forward, tmin=0.085, tmax=0.12)
p1.plot()
p1.to_data_frame().filter(regex="mni|region|probability|radius").round(2)

# %%
# Report each source with its probability and its radius. With so few electrodes, and
# none below the ears, a source is a region and not a point. One with a probability
# near 0.5 is only a possibility.
#
# Does it repeat?
# ---------------
# Words and nonwords give one person much the same N170, so the second is a retest.

for condition in evokeds:
    with warnings.catch_warnings(action="always"):
        n170 = apply_ap(evokeds[condition][6], forward, tmin=0.14, tmax=0.22)
    n170.plot()

# %%
# Trust what has a high probability in both. The :ref:`benchmark <real>` makes this
# comparison for everyone.
#
# A broad response
# ----------------
# A few dipoles do not describe the late response. The fit still gives its likeliest
# sources, but they explain little. It says so, and points to a distributed method.

with warnings.catch_warnings(action="always"):
    late = apply_ap(grand, forward, tmin=0.3, tmax=0.5)
late.plot()
print(f"p = {late.p_response:.1g}, {late.widespread_fraction:.0%} widespread")

# %%
# The map is a source estimate. Its sum over a region is the expected number of sources
# there, such as in the left half of the head:

expected = late.probability_map().data[:, 0]
print(f"{expected[forward['source_rr'][:, 0] < 0].sum():.1f} of {expected.sum():.1f}")
