"""The inputs of each fit. A case's name is its maker's, and then the arguments."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import mne
import numpy as np

from mne_altproj import datasets, make_template_head

from ..scorecard.trials import _courses, _spread
from . import data
from .people import person

# In s. The windows of the responses.
WINDOWS = {
    "P1": (0.085, 0.12),
    "N170": (0.14, 0.22),
    "N400": (0.3, 0.5),
    "N20": (0.017, 0.023),
    "P30": (0.025, 0.035),
    "15 to 35 ms": (0.015, 0.035),
    "15 to 45 ms": (0.015, 0.045),
    "N100": (0.05, 0.15),
    "N1": (0.15, 0.22),
    "P300": (0.25, 0.45),
}
# The sweep of real noise. Each run draws one level of each factor.
NOISE_FACTORS = {
    "Recording": ("visual", "eyes open", "eyes closed"),
    "Samples": (1, 5, 20, 100, 2000),
    "Trials": (5, 20, 200),
    "Filter (Hz)": ((1, 30), (0.1, 40), (None, None)),
}
NOISE_INPUTS = ("epochs", "average", "average, covariance", "window, covariance")
BASELINE = 0.2  # s
# The same for two covariances of one state: what the data's and the noise's are from.
COVARIANCE_FACTORS = {
    "Recording": NOISE_FACTORS["Recording"],
    "Seconds": ((5, 5), (25, 25), (5, 40), (40, 10)),
    "Estimators": (("empirical",) * 2, ("shrunk",) * 2, ("empirical", "shrunk")),
    "Filter (Hz)": (*NOISE_FACTORS["Filter (Hz)"], (8, 13)),
}
STRETCH = 0.5  # s
# The range of an induced source's power along its topography, over the noise's.
INDUCED_POWERS = (30, 1000)
# The trials, and the range of each source's whitened SNR in dB, in a real head.
N_TRIALS = 60
SNRS = (0, 15)


@dataclass(frozen=True)
class Case:
    """The arguments of a fit, and what only the scoring may see."""

    inst: mne.Evoked | mne.BaseEpochs
    forward: mne.Forward
    cov: mne.Covariance | None
    window: tuple[float, float]
    n: int | str = "auto"
    trans: mne.Transform | None = None  # from the head frame to the reported one
    truth: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    data_cov: mne.Covariance | None = None
    moments: np.ndarray | None = None  # each true source's root mean square, in A·m
    own_cortex: Callable[[], mne.Forward] | None = None

    def cortex(self):
        """Return the forward for patches: the subject's own, or the template's."""
        if self.own_cortex is not None:
            return self.own_cortex()
        return make_template_head(self.inst.info, source_space="cortex").forward


def _rng(*words):
    return np.random.default_rng(zlib.crc32(repr(words).encode()))


def noise_levels(seed, factors=NOISE_FACTORS):
    """Return the level of each factor in one run of a sweep."""
    rng = _rng("levels", seed)
    return {name: x[rng.integers(len(x))] for name, x in factors.items()}


@cache
def _raw_covariance(recording, band):
    return mne.compute_raw_covariance(data.continuous(recording, band), method="shrunk")


def _random_trials(raw, n_trials, n_times, rng):
    """Return stretches from random times, with random signs, and their first time."""
    n_before = round(BASELINE * raw.info["sfreq"])
    length = n_before + n_times
    edge = round(2 * raw.info["sfreq"])  # the filter rings there
    onsets = rng.choice(raw.n_times - length - 2 * edge, n_trials, replace=False)
    trials = raw.get_data()[:, edge + onsets[:, None] + np.arange(length)]
    signs = rng.choice([-1, 1], (n_trials, 1, 1))
    return signs * trials.swapaxes(0, 1), -n_before / raw.info["sfreq"]


def noise(given, seed):
    """Return real EEG with no response, as one of ``NOISE_INPUTS``."""
    recording, n_samples, n_trials, band = noise_levels(seed).values()
    raw = data.continuous(recording, band)
    rng = _rng("noise", seed)
    n_skipped = rng.integers(1, 0.3 * raw.info["sfreq"])
    trials, tmin = _random_trials(raw, n_trials, n_skipped + n_samples, rng)
    inst = mne.EpochsArray(trials, raw.info, tmin=tmin, baseline=(None, 0))
    window = inst.times[-n_samples], inst.times[-1]
    if given != "epochs":
        inst = inst.average()
    if given.startswith("window"):
        inst.crop(*window)
    cov = _raw_covariance(recording, band) if "covariance" in given else None
    return Case(inst, data.template(recording, 0.01).forward, cov, window)


def covariances(seed, snr=None):
    """Return the covariances of two random sets of stretches of real EEG.

    With an ``snr``, the data's has a source with so many times the noise's power along
    its topography.
    """
    recording, seconds, estimators, band = noise_levels(
        seed, COVARIANCE_FACTORS
    ).values()
    raw = data.continuous(recording, band)
    rng = _rng("covariances", seed)
    forward = data.template(recording, 0.01).forward
    epochs = mne.make_fixed_length_epochs(raw, STRETCH, preload=True)[4:-4]
    epochs.apply_baseline((None, None))
    ends = np.cumsum(np.array(seconds) / STRETCH).astype(int)
    sets = [epochs[x] for x in np.split(rng.permutation(len(epochs)), ends)[:2]]
    truth = np.empty((0, 3))
    if snr is not None:
        location = rng.integers(forward["nsource"])
        field = forward["sol"]["data"][:, 3 * location + np.arange(3)] @ rng.normal(
            size=3
        )
        field -= field.mean()
        whitener = mne.cov.compute_whitener(_raw_covariance(recording, band), raw.info)[
            0
        ]
        field *= np.sqrt(snr) / np.linalg.norm(whitener @ field)
        trials = sets[0].get_data()
        trials += field[:, None] * rng.normal(size=trials[:, :1].shape)
        sets[0] = mne.EpochsArray(trials, epochs.info)
        truth = forward["source_rr"][[location]]
    data_cov, cov = (
        mne.compute_covariance(own, method=method)
        for own, method in zip(sets, estimators, strict=True)
    )
    return Case(sets[0], forward, cov, (None, None), truth=truth, data_cov=data_cov)


def baseline(condition, number):
    """Return the end of a baseline of ``words``, corrected by its start."""
    evoked = data.words()[condition][number].copy().apply_baseline((None, -0.06))
    return Case(evoked, data.template("words", 0.01).forward, None, (-0.04, 0))


@cache
def _visual():
    epochs = datasets.load_visual()[0]
    return epochs.set_montage("fsaverage_1005", match_case=False)


def _recorded(recording, which):
    if recording == "words":
        condition, people = which
        evokeds = [data.words()[condition][i] for i in people]
        return mne.grand_average(evokeds) if len(evokeds) > 1 else evokeds[0]
    if recording == "faces":
        return data.faces()[which]
    if recording == "sep":
        return datasets.load_sep()[0]
    if which is None:
        return _visual()
    split, half = which
    return _visual()[np.sort(_rng(split).permutation(len(_visual()))[half::2])]


def response(recording, which, peak, change=None):
    """Return an EEG response on the template, in MNI coordinates.

    ``which`` is a condition and some people of ``words``, a condition of ``faces``, or
    a split and its half of ``visual``. ``change`` is "earlier" or "later", by a tenth
    of the window, "fewer" channels, a grid's step in m, or a number of dipoles.
    """
    inst = _recorded(recording, which)
    window = np.array(WINDOWS[peak])
    window += {"earlier": -0.1, "later": 0.1}.get(change, 0) * np.ptp(window)
    if change == "fewer":
        inst, names = inst.copy(), inst.ch_names
        dropped = _rng(recording, which).choice(names, len(names) // 10, replace=False)
        inst.info["bads"] = dropped.tolist()
    head = data.template(recording, change if isinstance(change, float) else 0.01)
    to_mni = mne.read_talxfm(head.subject, head.subjects_dir)["trans"]
    trans = mne.Transform("head", "mni_tal", to_mni @ head.trans["trans"])
    n = change if isinstance(change, int) else "auto"
    return Case(inst, head.forward, None, tuple(window), n, trans)


@cache
def _audvis(condition, ch_type, spacing):
    return datasets.load_audvis(condition, ch_type=ch_type, spacing=spacing)


def audvis(conditions, ch_type, spacing, n="auto"):
    """Return a response of ``audvis``, or the sum of two, in the head frame."""
    loaded = [_audvis(name, ch_type, spacing) for name in conditions]
    evoked, forward, cov = loaded[0]
    if len(loaded) > 1:
        evoked = mne.combine_evoked([x[0] for x in loaded], [1] * len(loaded))

    def cortex():
        return datasets.load_audvis_head(source_space="cortex", ch_type=ch_type).forward

    return Case(evoked, forward, cov, WINDOWS["N100"], n, own_cortex=cortex)


@cache
def _true_whitener(recording):
    raw = data.continuous(recording, (1, 30))
    return mne.cov.compute_whitener(_raw_covariance(recording, (1, 30)), raw.info)[0]


def simulated(number, model, seed):
    """Return one to three sources in a real head, added to resting EEG."""
    head = person(number)
    rng = _rng("simulated", number, seed)
    recording = tuple(data.RESTING_RUNS)[seed % 2]
    raw = data.continuous(recording, (1, 30))
    n_times = round(0.3 * raw.info["sfreq"])
    trials, tmin = _random_trials(raw, N_TRIALS, n_times, rng)
    times = tmin + np.arange(trials.shape[2]) / raw.info["sfreq"]
    inside = (times >= 0.05) & (times <= 0.2)

    n_sources = 1 + seed % 3
    chosen = _spread(head.centres, n_sources, (0.04, np.inf), rng)
    ori = rng.normal(size=(n_sources, 3))
    fields = np.einsum("nck,nk->cn", head.fields[chosen], ori)
    fields -= fields.mean(axis=0)
    sizes = 1 / np.sqrt(np.mean((_true_whitener(recording) @ fields) ** 2, axis=0))
    sizes *= 10 ** (rng.uniform(*SNRS, n_sources) / 20)
    fields *= sizes
    is_synchronous = rng.random() < 0.5
    courses = _courses(n_sources, times[inside] - 0.05, is_synchronous, rng)
    trials[..., inside] += fields @ courses / np.sqrt(N_TRIALS)

    epochs = mne.EpochsArray(trials, head.info, tmin=tmin, baseline=(None, 0))
    window = tuple(times[inside][[0, -1]])
    powers = np.mean(courses**2, axis=1) / N_TRIALS
    moments = sizes * np.linalg.norm(ori, axis=1) * np.sqrt(powers)
    truth = {"truth": head.centres[chosen], "moments": moments}
    return Case(epochs, head.forwards[model], None, window, **truth)


def induced(number, seed):
    """Return the covariances of halves of resting EEG, one with sources in a real head.

    There are one to four. In every third run, the first two are coherent.
    """
    head = person(number)
    rng = _rng("induced", number, seed)
    recording = tuple(data.RESTING_RUNS)[rng.integers(2)]
    raw = data.continuous(recording, (1, 30))
    stretches = mne.make_fixed_length_epochs(raw, STRETCH).get_data()[4:-4]
    active, idle = np.array_split(rng.permutation(stretches), 2)

    n_sources = 1 + seed % 4
    chosen = _spread(head.centres, n_sources, (0.04, np.inf), rng)
    fields = np.einsum(
        "nck,nk->cn", head.fields[chosen], rng.normal(size=(n_sources, 3))
    )
    fields -= fields.mean(axis=0)
    fields /= np.linalg.norm(_true_whitener(recording) @ fields, axis=0)
    fields *= np.sqrt(np.exp(rng.uniform(*np.log(INDUCED_POWERS), n_sources)))
    courses = rng.normal(size=(len(active), n_sources, active.shape[2]))
    if seed % 3 == 0:
        courses[:, 1:2] = courses[:, :1]

    epochs = [mne.EpochsArray(x, head.info) for x in (active + fields @ courses, idle)]
    data_cov, cov = map(mne.compute_covariance, epochs)
    forward = head.forwards["template"]
    truth = head.centres[chosen]
    return Case(epochs[0], forward, cov, (None, None), truth=truth, data_cov=data_cov)
