"""
Compare conditions with shared dipoles
======================================

Tones to the left and to the right ear activate the same two auditory cortices. We fit
one pair of dipoles to both conditions of a real MEG recording, and compare their
waveforms.
"""

import matplotlib.pyplot as plt
import mne

from mne_altproj import apply_ap_joint, datasets, extract_source_waveforms

mne.set_log_level("warning")
left, forward, noise_cov = datasets.load_audvis("Left Auditory")
right = datasets.load_audvis("Right Auditory")[0]

# %%
# One set of dipoles
# ------------------
# Each condition has only a few trials, and alone the left ear's leaves one source in
# doubt. Together they show both. The result has one set for each condition, with the
# same dipoles.

fits = apply_ap_joint([left, right], forward, noise_cov, tmin=0.05, tmax=0.15)
subjects_dir = datasets.load_audvis_head().subjects_dir
fits[1].plot(subjects_dir=subjects_dir)
regions = fits[0].to_data_frame(subjects_dir=subjects_dir)["region"]

# %%
# Each condition's waveforms
# --------------------------
# The dipoles give a waveform for any data, here for the whole epoch. The result is an
# ordinary :class:`mne.Evoked`, with a channel for each source. MNE's comparison plot
# needs the channel type ``misc``.

waveforms = {
    x.comment: extract_source_waveforms(fits[0], x, forward, noise_cov, ch_type="misc")
    for x in (left, right)
}
fig, axes = plt.subplots(2, figsize=(7, 5), layout="constrained")
for i, ax in enumerate(axes):
    style = {"ylim": {"misc": (-3e-8, 9e-8)}, "truncate_yaxis": False, "show": False}
    mne.viz.plot_compare_evokeds(
        waveforms, i, axes=ax, title=regions[i], show_sensors=False, **style
    )
    ax.set_ylabel("A·m")

# %%
# Amplitudes and latencies
# ------------------------
# These are what a study tests, across its subjects.

for condition, evoked in waveforms.items():
    window = evoked.copy().crop(0.05, 0.15)
    for region, course in zip(regions, window.data, strict=True):
        latency = 1e3 * window.times[course.argmax()]
        print(
            f"{condition}, {region}: {1e9 * course.max():.0f} nAm at {latency:.0f} ms"
        )

# %%
# The dipoles were fitted to both conditions alike, and not to their difference. A test
# of the difference needs that; see :ref:`circular`.
