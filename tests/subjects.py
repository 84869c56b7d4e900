"""A small simulated subject, with trials, a baseline and brain noise."""

import warnings
from functools import cache

import mne
import numpy as np
import pytest

from mne_altproj import datasets

from .helpers import thinned

CLINICAL = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
# For a test that is the same in both, and several times slower in 306 channels.
MODALITIES = "eeg", pytest.param("meg", marks=pytest.mark.slow)
WINDOW = {"tmin": 0.05, "tmax": 0.17}
TIMES = np.linspace(-0.2, 0.2, 81)
SPHERE = (0.0, 0.012, 0.04), 0.105


@cache
def _head(channels):
    """Return sensors, and a cortex of 642 points in a sphere under them."""
    head = datasets.load_template("neuromag" if channels == "meg" else "eeg")
    blank = mne.EvokedArray(np.zeros((head.info["nchan"], 100)), head.info).del_proj()
    if isinstance(channels, tuple):
        blank.pick(list(channels))
    info, sphere = blank.resample(200).info, mne.make_sphere_model(*SPHERE)
    src = thinned(head.forward, 8)["src"]
    return info, mne.make_forward_solution(info, head.trans, src, sphere), sphere


class Subject:
    """Two sources of 50 and 40 nAm. ``channels`` is "meg", "eeg" or electrodes."""

    def __init__(self, channels="eeg", seed=0):
        self.info, self.forward, self.sphere = _head(channels)
        self.rng = np.random.default_rng(seed)
        types = np.array(self.info.get_channel_types())
        self.hiss = (
            1.5e-6 if channels != "meg" else np.where(types == "mag", 3e-14, 6e-13)
        )
        self.gain = self.forward["sol"]["data"].astype(float)
        fixed = mne.convert_forward_solution(self.forward, force_fixed=True)
        pos, fields = fixed["source_rr"], fixed["sol"]["data"].astype(float)
        strength = np.linalg.norm(fields / np.c_[self.hiss], axis=0)
        self.places = [
            np.where(np.linalg.norm(pos - near, axis=1) < 0.015, strength, 0).argmax()
            for near in ((-0.05, 0.01, 0.065), (0.05, 0.02, 0.065))
        ]
        self.truth = pos[self.places]
        courses = np.exp(-(((TIMES - [[0.09], [0.125]]) / 0.02) ** 2))
        self.fields, self.courses = fields[:, self.places], courses * [[50e-9], [40e-9]]
        self.response = self.fields @ self.courses
        matrix = 4e-18 * self.gain @ self.gain.T + np.diag(
            self.hiss**2 * np.ones(len(types))
        )
        self._root = np.linalg.cholesky(matrix)
        self.cov = mne.Covariance(matrix, self.info.ch_names, [], [], 100_000)

    def noise(self, *shape):
        """Return noise of shape (..., n_channels, n_times)."""
        return self._root @ self.rng.normal(
            size=(*shape[:-1], len(self.gain), shape[-1])
        )

    def epochs(self, n_trials=100, size=1):
        """Return trials with the response at some multiple of its size."""
        trials = size * self.response + self.noise(n_trials, len(TIMES))
        return mne.EpochsArray(
            trials, self.info.copy(), tmin=TIMES[0], baseline=(None, 0)
        )

    def ongoing(self, n_trials, size=1):
        """Return trials cut from a recording with a 1/f spectrum from 0.5 to 30 Hz."""
        n = 120 * n_trials + 1000
        freqs = np.fft.rfftfreq(n, 1 / 200).clip(0.5)
        gains = 1 / np.sqrt(freqs * (1 + (freqs / 30) ** 16))
        spectrum = np.fft.rfft(self.noise(n)) * gains / np.sqrt(np.mean(gains**2))
        samples = 120 * np.arange(n_trials)[:, None] + np.arange(len(TIMES))
        noise = np.fft.irfft(spectrum)[:, samples].swapaxes(0, 1)
        trials = size * self.response + noise
        return mne.EpochsArray(trials, self.info.copy(), tmin=-0.2, baseline=(None, 0))

    def blinking(self, n_trials=100):
        """Return trials with eye movements, and the two topographies of those."""
        x, y = np.array([channel["loc"][:2] for channel in self.info["chs"]]).T
        eyes = np.c_[
            np.exp((y - y.max()) / 0.03), 20 * x * np.exp((y - y.max()) / 0.04)
        ]
        shape = n_trials, 2, len(TIMES)
        bursts = 1e-4 * self.rng.normal(size=shape) * (self.rng.random(shape) < 0.05)
        trials = self.response + self.noise(n_trials, len(TIMES)) + eyes @ bursts
        return mne.EpochsArray(trials, self.info.copy(), tmin=TIMES[0]), eyes

    def after_ica(self, n_trials=100):
        """Return trials with blinks that a real ICA has taken out, and that ICA."""
        epochs, eyes = self.blinking(n_trials)
        epochs.set_eeg_reference(projection=True).apply_proj()
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            ica = mne.preprocessing.ICA(30, max_iter=60, rng=0).fit(epochs)
            likeness = np.corrcoef(eyes.T, ica.get_components().T)[:2, 2:]
            ica.exclude = np.abs(likeness).argmax(axis=1).tolist()
            return ica.apply(epochs).apply_baseline((None, 0)), ica
