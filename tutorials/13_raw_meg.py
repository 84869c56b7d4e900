"""
From a raw MEG file to a figure for a paper
===========================================

We take a continuous recording through MNE's usual steps, fit its response, and save a
figure, a table and the fit itself.
"""

import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_altproj
from mne_altproj.datasets import load_audvis, load_audvis_head
from mne_altproj.simulation import localization_error, simulate_dipoles

mne.set_log_level("warning")
folder = Path(tempfile.mkdtemp())
head = load_audvis_head()

# %%
# A file to start from
# --------------------
# With a recording of your own, skip this step. Our data sets have no continuous MEG, so
# we simulate 80 tones under real sensors, in a real head, and in Gaussian noise with a
# real recording's covariance. Both auditory cortices answer at the same time.

average, fine_forward, real_cov = load_audvis()
sfreq = average.info["sfreq"]
onsets = np.round(sfreq * (1 + 0.7 * np.arange(80))).astype(int)
noise = simulate_dipoles(
    average.info,
    fine_forward,
    0,
    n_times=onsets[-1] + round(sfreq),
    noise_cov=real_cov,
    random_state=0,
).evoked

cortices = np.array([[-0.054, 0.004, 0.058], [0.050, 0.014, 0.068]])
upward = np.array([[0, 0.5, 0.87]] * 2)
truth = mne.Dipole([0, 1], cortices, [1, 1], upward, [100, 100])
fields = mne.make_forward_dipole(truth, head.bem, noise.info, head.trans)[0]
times = np.arange(round(0.3 * sfreq)) / sfreq
moment = 30e-9 * np.exp(-(((times - 0.1) / 0.02) ** 2) / 2)
response = np.outer(fields["sol"]["data"].sum(axis=1), moment)
for onset in onsets:
    noise.data[:, onset : onset + len(times)] += response

recording = mne.io.RawArray(noise.data, noise.info)
recording.set_annotations(mne.Annotations(onsets / sfreq, 0, "tone"))
recording.save(folder / "tones_raw.fif")

# %%
# Epochs
# ------
# Nothing here is special to this package. If you clean the data with ICA, pass that to
# the fit as ``ica=``, so that the lead field loses what the data lost.

raw = mne.io.read_raw_fif(folder / "tones_raw.fif", preload=True)
raw.filter(1, 40)
reject = {"grad": 4000e-13, "mag": 8000e-15}
epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.3, reject=reject, preload=True)
epochs.average().plot()

# %%
# The forward
# -----------
# It takes the subject's inner skull, and the transform from head to MRI that
# ``mne coreg`` gives. A volume grid needs no cortical surface. Without an MRI, use
# :func:`~mne_altproj.make_template_head`.

src = mne.setup_volume_source_space(
    head.subject, pos=6.0, bem=head.bem, subjects_dir=head.subjects_dir
)
forward = mne.make_forward_solution(epochs.info, head.trans, src, head.bem)

# %%
# The fit
# -------
# We pass the epochs and not their average: they show the noise, so no covariance is
# needed. The window is the only choice to make.

dipoles = mne_altproj.apply_ap(epochs, forward, tmin=0.05, tmax=0.15)
print(dipoles)
print("Failed checks:", list(dipoles.checks.query("not passed")["check"]))
print("Errors (mm):", (1e3 * localization_error(cortices, dipoles)).round(1))

# %%
# Look at what the dipoles leave before you believe them. A faint remainder beside each
# is from the grid's step. A strong pattern would be a source that the fit has missed.

mne_altproj.viz.plot_fields(dipoles, epochs.average())

# %%
# The figure and the table
# ------------------------
# With the FreeSurfer folder, the dipoles are drawn on the MRI and get MNI coordinates.
# Report each source's probability and radius beside its place.

fig = dipoles.plot(subjects_dir=head.subjects_dir)
fig.savefig(folder / "dipoles.pdf")

table = dipoles.to_data_frame(subjects_dir=head.subjects_dir)
table.to_csv(folder / "dipoles.csv")
table.filter(regex="mni|probability|radius|peak").round(2)

# %%
# The saved fit holds its options and its checks. Each of its dipoles is an ordinary
# ``mne.Dipole``, so MNE's own tools work too. :doc:`/cite` says what to cite.

dipoles.save(folder / "tones-dip.h5")
again = mne_altproj.read_dipole_set(folder / "tones-dip.h5")
print(again[0].to_mni(head.subject, head.trans, head.subjects_dir)[0].round())
