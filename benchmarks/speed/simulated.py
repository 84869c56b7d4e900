"""Simulations on the template's 20,484 locations, and the time of a call on each."""

from functools import partial

import mne
import numpy as np

from mne_altproj.simulation import simulate_dipoles, simulate_lifelike

from ..common import TILT, moved_forward, seconds, template

SFREQ = 500  # Hz, of the lifelike trials


def full_covariance(info):
    """Return a full matrix, as a real covariance is."""
    levels = mne.make_ad_hoc_cov(info)
    noise = np.random.default_rng(0).normal(size=(len(levels.data), 9000))
    matrix = np.cov(np.sqrt(levels.data)[:, None] * noise)
    return mne.Covariance(matrix, levels.ch_names, [], [], 8999)


def ideal(sensors, n_trials, n=3, correlation=0.9):
    """Return point sources with equally strong fields, at 0 dB."""
    head, fixed = template(sensors)
    options = {"noise_cov": full_covariance(head.info), "equal": "field"}
    options["correlation"] = correlation
    return [
        simulate_dipoles(head.info, fixed, n, random_state=seed, **options)
        for seed in range(n_trials)
    ]


def lifelike(sensors, n_trials):
    """Return lifelike trials, of which every other is synchronous."""
    info = template(sensors)[0].info
    true = moved_forward(sensors, "coarse", **TILT)
    info = mne.EvokedArray(np.zeros((info["nchan"], 100)), info).resample(SFREQ).info
    return [
        simulate_lifelike(info, true, synchronous=bool(seed % 2), random_state=seed)
        for seed in range(n_trials)
    ]


def times(function, sims, forward, *args, **options):
    """Return the time of a call on each simulation."""
    calls = (partial(function, s.evoked, forward, s.noise_cov, *args) for s in sims)
    return np.array([seconds(partial(call, **options)) for call in calls])
