"""The kinds of trial, and their data."""

import zlib
from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
from scipy.signal import fftconvolve
from scipy.sparse.csgraph import dijkstra

from mne_altproj import datasets

from .heads import LOWPASS, SENSOR_NOISE, SFREQ, setting

NAVE = 100
# Seeds from here on are for the published tables. Those before are for design.
PUBLISHED = 1000
# The independent samples behind a covariance, for each channel.
SAMPLES_EACH = 12
# In s. The window in which sources are added to real noise.
REAL_WINDOW = 0.05, 0.2


@dataclass(frozen=True)
class Kind:
    """The sources of a trial."""

    title: str
    snrs: tuple[float, ...]  # dB, of each source's whitened field
    synchronous: bool = False
    radii: tuple[float, float] = (0.006, 0.016)  # m
    apart: tuple[float, float] = (0.04, np.inf)  # m
    duration: float = 0.15  # s
    widespread: float = 0.0  # the part of the response's energy that is no patch


KINDS = {
    "nothing": Kind("Nothing", ()),
    "strong": Kind("One strong", (25,)),
    "weak": Kind("One weak", (-8,)),
    "unequal": Kind("Unequal, independent", (15, 5, -3)),
    "synchronous": Kind("Unequal, synchronous", (15, 5, -3), True),
    "equal": Kind("Equal synchronous points", (5, 5, 5), True, (0, 0)),
    "close": Kind("A close pair", (10, 10), False, (0.003, 0.006), (0.018, 0.028)),
    "five": Kind("Five", (10, 8, 6, 4, 2)),
    "loud": Kind("Very strong", (30, 20, 10)),
    "sample": Kind("One time sample", (15, 10), True, duration=0),
    "long": Kind("500 ms", (8, 5, 2, 0), duration=0.5),
}
WIDESPREAD_KINDS = {
    f"{name}@{fraction}": replace(
        kind, title=f"{kind.title}; {fraction:.0%} widespread", widespread=fraction
    )
    for name, kind in {
        "lone": Kind("One", (15,)),
        "both": Kind("Two, independent", (15, 10)),
        "together": Kind("Two, synchronous", (15, 10), True),
    }.items()
    for fraction in (0.1, 0.3)
}
REAL_KINDS = {
    "nothing": KINDS["nothing"],
    "one": Kind("One", (5,)),
    "two": Kind("Two, independent", (10, 5)),
    "pair": Kind("Two, synchronous", (10, 5), True),
}
# The SNRs (dB) of all exact points together, and the errors of the sensors' gains.
SWEEP = (0, 15, 25, 40, 80)
GAIN_ERRORS = (0, 0.02)


@dataclass(frozen=True)
class Trial:
    """The arguments of a fit, and the places (n, 3) that it should find.

    ``truth`` is where one dipole puts each source in the wrong head, which measures the
    search. ``centres`` is where the sources are.
    """

    inst: mne.Evoked | mne.BaseEpochs
    forward: mne.Forward
    cov: mne.Covariance | None
    truth: np.ndarray
    window: dict
    centres: np.ndarray


def make_trial(where, kind, seed):
    """Return a trial of a setting, or of "real-average" or "real-epochs"."""
    rng = np.random.default_rng([zlib.crc32(kind.split("@")[0].encode()), seed])
    if where.startswith("real"):
        return _in_real_noise(REAL_KINDS[kind], where == "real-epochs", rng)
    head = setting(where)
    if kind.startswith("points"):  # the same sources at every SNR
        snr, gain_error = map(float, kind.split("@")[1:])
        times = _times(KINDS["equal"].duration, SFREQ)
        truth, signal = _points(where, 2 + seed % 4, snr, gain_error, times, rng)
        centres = truth
    else:
        sources = (KINDS | WIDESPREAD_KINDS)[kind]
        times = _times(sources.duration, SFREQ)
        truth, signal, centres = _patches(where, sources, times, rng)
    n = len(signal)
    taps = mne.filter.create_filter(None, SFREQ, None, LOWPASS)
    noise = rng.standard_normal((n, len(times) + len(taps) - 1))
    noise = fftconvolve(noise, taps[None] / np.linalg.norm(taps), "valid", axes=1)
    data = (signal + head.colorer @ noise) / np.sqrt(NAVE)
    samples = head.colorer @ rng.standard_normal((n, SAMPLES_EACH * n))
    # MNE counts samples, of which low-passed noise has fewer independent ones.
    nfree = round(SAMPLES_EACH * n * SFREQ / (2 * LOWPASS))
    matrix = samples @ samples.T / samples.shape[1]
    cov = mne.Covariance(matrix, head.info.ch_names, [], head.info["projs"], nfree)
    evoked = mne.EvokedArray(data, head.info, nave=NAVE)
    return Trial(evoked, head.forward, cov, truth, {}, centres)


def _times(duration, sfreq):
    return np.arange(round(duration * sfreq) + 1) / sfreq


def _courses(n, times, synchronous, rng):
    """Return peaks with a rebound, of unit mean square, spread over the window."""
    if len(times) == 1:
        return rng.choice([-1.0, 1.0], (n, 1))
    latency = rng.uniform(0.3, 0.65, (n, 1)) * times[-1]
    late = (times - latency) / rng.uniform(0.01, 0.02, (n, 1))
    rebound = rng.uniform(0.2, 0.6, (n, 1)) * np.exp(-((late - 3) ** 2) / 4)
    courses = np.exp(-(late**2) / 2) - rebound
    courses = courses[:1].repeat(n, axis=0) if synchronous else courses
    return courses / np.sqrt(np.mean(courses**2, axis=1, keepdims=True))


def _spread(pos, n, apart, rng):
    """Choose n rows of positions, each within a range of distances of the others."""
    chosen = []
    is_open = np.ones(len(pos), bool)
    for _ in range(n):
        chosen.append(rng.choice(np.flatnonzero(is_open)))
        distances = np.linalg.norm(pos - pos[chosen[-1]], axis=1)
        is_open &= (apart[0] <= distances) & (distances <= apart[1])
    return np.array(chosen, int)


@cache
def _whitened(where):
    """Return the true whitener, and the span of the fields at each grid point.

    As in ``mne.fit_dipole``, an MEG dipole does without its faintest direction.
    """
    head = setting(where)
    if where == "visual":
        variances, axes = np.linalg.eigh(_visual()[1].data)
        whitener = (axes[:, 1:] / np.sqrt(variances[1:])).T
    else:
        left, sizes, _ = np.linalg.svd(head.colorer)
        whitener = (left / sizes).T[: len(sizes) - head.is_eeg]
    blocks = (whitener @ head.forward["sol"]["data"]).T.reshape(-1, 3, len(whitener))
    spans = np.linalg.svd(blocks, full_matrices=False)[2][:, : 2 + head.is_eeg]
    return whitener, spans.astype(np.float32)


def _patches(where, kind, times, rng):
    """Return where one dipole puts each patch alone, all fields, and the centres."""
    head = setting(where)
    whitener, spans = _whitened(where)
    n = len(kind.snrs)
    centres = _spread(head.pos, n, kind.apart, rng)
    inside = dijkstra(head.edges, False, centres) <= rng.uniform(*kind.radii, (n, 1))
    courses = _courses(n, times, kind.synchronous, rng)
    gain = head.gain(rng)
    areas = inside * head.areas
    fields = gain @ areas.T
    fields -= head.is_eeg * fields.mean(axis=0)
    white = whitener @ fields
    sizes = np.sqrt(np.mean(white**2, axis=0))
    fits = np.sum((spans @ (white / sizes).astype(np.float32)) ** 2, axis=1)
    fields *= 10 ** (np.array(kind.snrs) / 20) / sizes
    if kind.widespread:
        fields = fields + _widespread(head, gain, fields, kind.widespread, rng)
    middles = areas @ head.pos / areas.sum(axis=1, keepdims=True)
    return head.forward["source_rr"][fits.argmax(axis=0)], fields @ courses, middles


def _widespread(head, gain, fields, fraction, rng):
    """Return, for each source, the field of random currents all over the cortex.

    It has the source's time course, and a fraction of their energy at the sensors.
    """
    currents = np.sqrt(head.areas)[:, None] * rng.normal(
        size=(len(head.pos), len(fields.T))
    )
    broad = gain @ currents
    broad -= head.is_eeg * broad.mean(axis=0)
    levels = np.array([[SENSOR_NOISE[x]] for x in head.info.get_channel_types()])
    ratios = np.sum((fields / levels) ** 2, axis=0) / np.sum(
        (broad / levels) ** 2, axis=0
    )
    return broad * np.sqrt(fraction / (1 - fraction) * ratios)


def _points(where, n, snr, gain_error, times, rng):
    """Return grid points under the cortex, and their synchronous field."""
    head = setting(where)
    whitener = _whitened(where)[0]
    grid = head.forward["source_rr"]
    gain = head.forward["sol"]["data"]
    chosen = head.pos[_spread(head.pos, n, KINDS["equal"].apart, rng)]
    index = np.linalg.norm(grid[:, None] - chosen, axis=2).argmin(axis=0)
    blocks = gain.reshape(len(gain), -1, 3)[:, index].astype(float)
    fields = np.einsum("cnk,nk->cn", blocks, rng.standard_normal((n, 3)))
    field = np.sum(fields / np.linalg.norm(whitener @ fields, axis=0), axis=1)
    field -= head.is_eeg * field.mean()
    field *= 1 + gain_error * rng.standard_normal(len(field))
    field -= head.is_eeg * field.mean()
    field *= 10 ** (snr / 20) / np.sqrt(np.mean((whitener @ field) ** 2))
    return grid[index], np.outer(field, _courses(1, times, True, rng))


@cache
def _visual():
    """Return the trials of ``visual`` less their mean, and their covariance."""
    epochs, _, cov = datasets.load_visual()
    names = setting("visual").info.ch_names
    epochs.subtract_evoked().rename_channels(
        dict(zip(epochs.ch_names, names, strict=True))
    )
    return epochs, mne.Covariance(cov.data, names, [], [], cov["nfree"])


def _in_real_noise(kind, as_epochs, rng):
    """Add sources to real trials with random signs."""
    real, cov = _visual()
    head = setting("visual")
    data = real.get_data() * rng.choice([-1, 1], (len(real), 1, 1))
    start = real.time_as_index(REAL_WINDOW[0] + rng.uniform(0, 0.3))[0]
    times = _times(np.ptp(REAL_WINDOW), real.info["sfreq"])
    truth, signal, centres = _patches("visual", kind, times, rng)
    data[..., start : start + len(times)] += signal / np.sqrt(len(real))
    info = mne.create_info(real.ch_names, real.info["sfreq"], "eeg")
    blank = mne.EvokedArray(np.zeros((len(data[0]), 1000)), info)
    blank.filter(real.info["highpass"], real.info["lowpass"])
    info = blank.set_montage(head.info.get_montage()).info
    epochs = mne.EpochsArray(data, info, tmin=real.tmin, baseline=(None, 0))
    window = {"tmin": real.times[start], "tmax": real.times[start + len(times) - 1]}
    inst = epochs if as_epochs else epochs.average()
    return Trial(inst, head.forward, cov, truth, window, centres)
