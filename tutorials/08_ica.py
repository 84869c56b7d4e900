"""
A dipole for each ICA component
===============================

A component that comes from one patch of cortex has the topography of one dipole. We fit
the components of a real EEG recording on the template head, and keep those of the
brain.
"""

import warnings

import mne
import numpy as np
import pandas as pd

from mne_altproj import datasets, fit_ica_dipoles, make_template_head

mne.set_log_level("error")
# ICA needs much data, so we read the whole recording, and not its epochs.
folder = datasets.fetch_visual()
raw = mne.io.read_raw_eeglab(folder / "test_raw.set", preload=True)
names = np.loadtxt(folder / "test_chans.locs", str, usecols=-1).tolist()
raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
raw.drop_channels(["EOG1", "EOG2"]).filter(1, 30)
raw.set_montage("easycap-M1", match_case=False)
ica = mne.preprocessing.ICA(20, method="infomax", fit_params={"extended": True}, rng=0)
ica.fit(raw).plot_components()

# %%
# One call fits them all. One warning names the components that fail a check, such as
# the blink.

head = make_template_head(raw.info)
with warnings.catch_warnings(action="always"):
    fits = fit_ica_dipoles(ica, head.forward, verbose="warning")

# %%
# Without a noise covariance, ``100 - gof`` is the residual variance that EEGLAB
# reports.

pd.DataFrame(
    {
        "regions": ", ".join(fit.to_data_frame()["region"]),
        "residual variance (%)": round(100 - fit.gof, 1),
        "failed checks": ", ".join(fit.checks.query("not passed")["check"]),
    }
    for fit in fits
)

# %%
# Each fit is a :class:`~mne_altproj.DipoleSet`. This is the best of those that pass.

brain = [fit for fit in fits if fit.checks["passed"].all()]
max(brain, key=lambda fit: fit.gof).plot()
