"""Trials whose epochs are cut from an ongoing recording, with no covariance."""

import zlib
from functools import cache

import mne
import numpy as np
from scipy import fft

from .heads import SENSOR_NOISE, setting
from .trials import KINDS, Kind, Trial, _patches, _times, _visual

# In Hz.
SFREQ = 200.0
BAND = (0.5, 30.0)
# In s. An epoch, the time from one to the next, and the window that is fitted.
EPOCH = (-0.2, 0.3)
INTERVAL = 0.7
WINDOW = (0.05, 0.2)
# The trials behind an independent covariance.
N_INDEPENDENT = 400
CLEAR = Kind("Two clear sources", (10, 10))
MIXED = [KINDS[x] for x in ("weak", "unequal", "synchronous", "equal", "close", "five")]


def make_trial(where, kind, seed):
    """Return a trial of a setting, or of "visual".

    ``kind`` joins with "@" what the user has ("epochs", "covariance" for those and an
    independent covariance, or "average"), the number of trials, and the sources
    ("nothing", "clear" or "mixed"). The data do not depend on the first.
    """
    has, n, sources = kind.split("@")
    rng = np.random.default_rng([zlib.crc32(f"{n}{sources}".encode()), seed])
    cut = _from_visual if where == "visual" else _from_pink
    epochs, cov = cut(where, int(n), seed, rng)
    start = epochs.time_as_index(WINDOW[0])[0]
    times = _times(np.ptp(WINDOW), epochs.info["sfreq"])
    kinds = {"nothing": KINDS["nothing"], "clear": CLEAR}
    chosen = kinds.get(sources, MIXED[seed // 2 % len(MIXED)])
    truth, signal, centres = _patches(where, chosen, times, rng)
    inside = slice(start, start + len(times))
    epochs.get_data(copy=False)[..., inside] += signal / np.sqrt(len(epochs))
    window = dict(zip(("tmin", "tmax"), epochs.times[inside][[0, -1]], strict=True))
    inst = epochs.average() if has == "average" else epochs
    cov = cov() if has == "covariance" else None
    return Trial(inst, setting(where).forward, cov, truth, window, centres)


@cache
def _pink_head(where):
    """Return the info, a root of the brain's covariance, and the sensors' levels."""
    head = setting(where)
    blank = mne.EvokedArray(np.zeros((head.info["nchan"], 4000)), head.info)
    levels = np.array([SENSOR_NOISE[x] for x in blank.get_channel_types()])[:, None]
    axes, sizes, _ = np.linalg.svd(head.colorer / levels)
    brain = levels * (axes * np.sqrt((sizes**2 - 1).clip(0))) @ axes.T
    return blank.resample(SFREQ).filter(*BAND).info, brain, levels


def _pink_epochs(where, n, has_pink_sensors, rng):
    """Return epochs of a filtered recording in which the brain has a 1/f spectrum."""
    info, brain, levels = _pink_head(where)
    taps = mne.filter.create_filter(None, SFREQ, *BAND)
    step = round(INTERVAL * SFREQ)
    n_times = fft.next_fast_len(n * step + len(taps), real=True)
    flat = np.abs(fft.rfft(taps, n_times))
    pink = flat / np.sqrt(fft.rfftfreq(n_times, 1 / SFREQ).clip(BAND[0]))
    samples = step * np.arange(n)[:, None] + np.arange(round(np.ptp(EPOCH) * SFREQ) + 1)

    def noise(gains):
        white = fft.rfft(rng.standard_normal((len(brain), n_times), np.float32))
        white *= gains / np.sqrt(np.mean(gains**2))
        return fft.irfft(white, n_times)[:, samples].swapaxes(0, 1)

    data = brain @ noise(pink) + levels * noise(pink if has_pink_sensors else flat)
    return mne.EpochsArray(data, info, tmin=EPOCH[0], baseline=(None, 0))


@cache
def _independent(where, has_pink_sensors):
    rng = np.random.default_rng(0)
    return mne.compute_covariance(
        _pink_epochs(where, N_INDEPENDENT, has_pink_sensors, rng)
    )


def _from_pink(where, n, seed, rng):
    """Return epochs, and a maker of a covariance. Half have 1/f sensor noise too."""
    epochs = _pink_epochs(where, n, seed % 2, rng)
    return epochs, lambda: _independent(where, seed % 2)


@cache
def _visual_info():
    real = _visual()[0]
    info = mne.create_info(real.ch_names, real.info["sfreq"], "eeg")
    blank = mne.EvokedArray(np.zeros((len(real.ch_names), 1000)), info)
    blank.filter(real.info["highpass"], real.info["lowpass"])
    return blank.set_montage(setting("visual").info.get_montage()).info


def _from_visual(_, n, __, rng):
    """Return real trials with random signs, and a maker of the others' covariance."""
    real = _visual()[0]
    data = rng.permutation(real.get_data()) * rng.choice([-1, 1], (len(real), 1, 1))
    # Each trial gives any stretch of its length, so that few runs share their noise.
    length = round(np.ptp(EPOCH) * real.info["sfreq"]) + 1
    first = rng.integers(data.shape[2] - length + 1)
    data = data[..., first : first + length]

    def epochs(trials):
        return mne.EpochsArray(
            trials, _visual_info(), tmin=EPOCH[0], baseline=(None, 0)
        )

    return epochs(data[:n]), lambda: mne.compute_covariance(epochs(data[n:]))
