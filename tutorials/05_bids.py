"""
From a BIDS study to a paired t-test
====================================

We simulate twelve participants who hear attended and ignored tones. Attention makes the
left auditory source 30% stronger, and leaves the right one as it is. Two calls take the
study to a table and a figure that show this.
"""

import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy.stats import ttest_rel

import mne_altproj

mne.set_log_level("error")
scratch = tempfile.TemporaryDirectory()
root = Path(scratch.name)
head = mne_altproj.datasets.load_template("eeg")
fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
gain = fixed["sol"]["data"]
pos = fixed["source_rr"]

# %%
# The study
# ---------
# In a real study, mne-bids-pipeline makes the averages, the noise covariance and the
# forward. We write those three files under its names. Participants differ in their
# sources' places, orientations, strengths and latencies.

times = np.arange(-100, 250) / 1000
matrix = 1e-18 * gain @ gain.T + 4e-12 * np.eye(len(gain))  # the brain, and the sensors
noise_cov = mne.Covariance(matrix, head.info.ch_names, [], head.info["projs"], 10_000)
for number in range(12):
    rng = np.random.default_rng(number)
    places = rng.normal([[-0.05, 0.01, 0.05], [0.05, 0.015, 0.05]], 0.004)
    fields = gain[:, np.linalg.norm(pos - places[:, None], axis=2).argmin(axis=1)]
    courses = np.exp(-(((times - rng.normal(0.1, 0.005, (2, 1))) / 0.025) ** 2))
    courses *= rng.uniform(30e-9, 50e-9, (2, 1))
    evokeds = []
    for name, sizes in {"attended": [1.3, 1], "ignored": [1, 1]}.items():
        noise = np.linalg.cholesky(matrix / 100) @ rng.normal(size=(64, len(times)))
        data = fields * sizes @ courses + noise
        evokeds.append(mne.EvokedArray(data, head.info, times[0], name, nave=100))
    subject = f"sub-{number + 1:02d}"
    folder = root / "derivatives" / "mne-bids-pipeline" / subject / "eeg"
    folder.mkdir(parents=True)
    mne.write_evokeds(folder / f"{subject}_task-listen_ave.fif", evokeds)
    noise_cov.save(folder / f"{subject}_proc-clean_cov.fif")
    head.forward.save(folder / f"{subject}_fwd.fif")

# %%
# The two levels
# --------------
# These calls are what ``mne-altproj bids`` runs; see :doc:`/bids`. With ``joint=True``,
# a participant's conditions share their dipoles. A second run would skip all that is
# done.

out = root / "derivatives" / "mne-altproj"
mne_altproj.bids.run_participants(root, out, tmin=0.04, tmax=0.16, joint=True)
mne_altproj.bids.run_group(out)
mne_altproj.viz.plot_group(out)

# %%
# The test
# --------
# The group table has a row for each participant, condition and source.

table = pd.read_csv(out / "group_measures.tsv", sep="\t")
scratch.cleanup()
table.iloc[:4, :7]

# %%
# A paired t-test of the mean amplitudes finds the effect on the left, and none on the
# right.

for cluster, rows in table.groupby("cluster"):
    wide = rows.pivot(index="participant_id", columns="condition")["mean_amplitude_nAm"]
    test = ttest_rel(wide["attended"], wide["ignored"])
    change = wide["attended"].mean() / wide["ignored"].mean() - 1
    print(
        f"{cluster}: {change:+.0%}, t({test.df}) = {test.statistic:.1f}, p = "
        f"{test.pvalue:.2g}"
    )
