"""
From marked spikes to their sources
===================================

Interictal spikes are the main clinical use of dipole fitting. We add two populations of
simulated spikes to real resting EEG, fit each marked event, and group the fits. The
average of each group then gives a place, a radius and an extent.

.. warning::

   This is research software, and no medical device. It has not been validated on
   patients. Do not base a diagnosis or a treatment on it.
"""

import warnings

import mne
import numpy as np
import pandas as pd

import mne_altproj

mne.set_log_level("warning")

# %%
# The background
# --------------
# Two minutes at rest on 64 electrodes, with open and then closed eyes. They are from
# PhysioNet's motor imagery data, by Gerwin Schalk and others, and take 3 MB.

folder = mne.get_config("MNE_DATASETS_ALTPROJ_PATH")  # if None, MNE's own
files = mne.datasets.eegbci.load_data(1, [1, 2], path=folder, update_path=False)
raw = mne.concatenate_raws([mne.io.read_raw_edf(x, preload=True) for x in files])
mne.datasets.eegbci.standardize(raw)
raw.set_montage("fsaverage_1005").filter(1, 30).set_annotations(None)
raw.drop_channels(["AF3", "AF7"])  # these two are bridged
raw.set_eeg_reference(projection=True).apply_proj()

volume = mne_altproj.make_template_head(raw.info, spacing=0.006)
cortex = mne_altproj.make_template_head(raw.info, source_space="cortex")

# %%
# The spikes
# ----------
# One patch lies in the left temporal lobe and one in the right frontal lobe. Each has a
# current density that cortex can make, and its spikes vary in size.

DENSITY = 1e-3  # A·m/m², which is 1 nAm/mm²
FOCI = {"temporal": (0, (-58, -20, -15)), "frontal": (1, (42, 12, 45))}  # MNI, in mm

rng = np.random.default_rng(0)
fixed = mne.convert_forward_solution(cortex.forward, force_fixed=True)
onsets = np.arange(3, 119, 2.3) + rng.uniform(-0.3, 0.3, 51)
kinds = rng.choice(list(FOCI), len(onsets), p=[0.6, 0.4])
lags = raw.times - onsets[:, None]
spikes = np.exp(-((lags / 0.015) ** 2) / 2)
slow_waves = 0.4 * np.exp(-(((lags - 0.12) / 0.04) ** 2) / 2)
courses = rng.lognormal(0, 0.25, (len(onsets), 1)) * (spikes - slow_waves)

truth = {}
for name, (side, mni) in FOCI.items():
    anatomy = {"subject": cortex.subject, "subjects_dir": cortex.subjects_dir}
    used = fixed["src"][side]["vertno"]
    places = mne.vertex_to_mni(used, side, **anatomy)
    seed = used[np.linalg.norm(places - mni, axis=1).argmin()]
    (label,) = mne.grow_labels(seeds=seed, extents=20, hemis=side, **anatomy)
    area = label.compute_area(**anatomy)
    is_inside = np.isin(used, label.vertices)
    truth[name] = [*places[is_inside].mean(axis=0), 1e4 * area]

    course = courses[kinds == name].sum(axis=0, keepdims=True)
    each = DENSITY * area / is_inside.sum() * course  # A·m at each vertex
    step = 1 / raw.info["sfreq"]
    stc = mne.simulation.simulate_stc(fixed["src"], [label], each, 0, step)
    field = mne.apply_forward(fixed, stc, raw.info).apply_proj()
    raw[:, :] = raw.get_data() + field.data

raw.set_annotations(mne.Annotations(onsets, 0, "spike"))
pd.DataFrame(truth, ["x_mni_mm", "y_mni_mm", "z_mni_mm", "area_cm2"]).T.round()

# %%
# From here on we use only what a reader of the EEG has: the recording, and a mark at
# each spike's peak. The marks do not say which population a spike is from.

raw.copy().pick(["T7", "TP7", "C5", "Cz", "FC4", "F4", "O1"]).plot(
    duration=12, scalings={"eeg": 100e-6}, show_scrollbars=False
)

# %%
# Fit each spike
# --------------
# The baseline ends before the spike begins, and gives the noise. The mark says that
# there is a source, so we ask for one: ``"auto"`` would leave weak spikes without any.
# Single spikes are noisy, and some fits warn of that.

events = mne.events_from_annotations(raw)[0]
epochs = mne.Epochs(raw, events, None, -0.6, 0.3, baseline=(-0.6, -0.1), preload=True)
window = {"tmin": -0.025, "tmax": 0.025}
with warnings.catch_warnings(action="always"):
    fits = mne_altproj.apply_ap_epochs(epochs, volume.forward, n_dipoles=1, **window)

# %%
# Group the fits
# --------------
# Cluster 0 holds the sources that no other spike shares. Since this is a simulation,
# we can compare the clusters with the truth.

table = mne_altproj.cluster_dipoles(fits)
mne_altproj.viz.plot_dipole_set(fits)
pd.crosstab(table["cluster"], kinds[table["fit"]], colnames=["population"])

# %%
# Average each cluster
# --------------------
# The scatter of single spikes is mostly noise, and says nothing of the source's size.
# Fit each cluster's average for its place and its 95% radius. A cluster stands for
# one source, so we again ask for one.

groups = [epochs[table.query("cluster == @i")["fit"].to_numpy()] for i in (1, 2)]
dipoles = [
    mne_altproj.apply_ap(x, volume.forward, n_dipoles=1, **window) for x in groups
]
dipoles[0].plot()
columns = "mni|region|probability|radius_95|area"
pd.concat(x.to_data_frame() for x in dipoles).filter(regex=columns).round(1)

# %%
# A patch gives the extent. EEG says little about size, so report the interval and not
# the one area. Its lower end comes largely from the current that cortex can carry.

patches = [
    mne_altproj.fit_patch_source(x, cortex.forward, n_patches=1, **window)[1]
    for x in groups
]
patches[0].plot()
pd.concat(x.to_data_frame() for x in patches).filter(regex=columns).round(1)

# %%
# What this leaves out
# --------------------
# The spikes were made in the head that they were fitted in. A patient's own head
# differs from the template by a centimetre or two. Real spikes also spread while they
# last, and a patient's background is not a healthy one. :doc:`/spikes` says more.
