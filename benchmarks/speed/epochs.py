"""Epochs whose average is one of the scorecard's trials."""

from dataclasses import replace

import mne
import numpy as np
from scipy.signal import fftconvolve

from ..scorecard.heads import LOWPASS, SFREQ, setting
from ..scorecard.trials import NAVE, make_trial


def as_epochs(where, kind, seed, n_epochs):
    """Return a simulated trial as so many epochs, with the covariance of one."""
    trial = make_trial(where, kind, seed)
    evoked = trial.inst
    n_channels, n_times = evoked.data.shape
    taps = mne.filter.create_filter(None, SFREQ, None, LOWPASS)
    taps /= np.linalg.norm(taps)
    shape = n_epochs, n_channels, n_times + len(taps) - 1
    white = np.random.default_rng(seed).standard_normal(shape)
    noise = setting(where).colorer @ fftconvolve(white, taps[None, None], "valid", 2)
    deviations = np.sqrt(n_epochs / NAVE) * (noise - noise.mean(axis=0))
    cov = trial.cov.copy()
    cov["data"] = cov.data * n_epochs / NAVE
    epochs = mne.EpochsArray(evoked.data + deviations, evoked.info)
    return replace(trial, inst=epochs, cov=cov)
