"""People in the real heads, whose sources scatter around a population's."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.transforms import apply_trans

from mne_altproj._numerics.common.arrays import distances, unit_rows

from ..scorecard.trials import _spread
from . import data
from .cases import N_TRIALS, SNRS, _random_trials, _rng, _true_whitener
from .people import person

N_HEADS = 10
# How people differ: in place (m along each axis, so 10 mm in all), orientation (radians
# along each), the log of the amplitude, and latency (s).
SCATTER = 0.006
TURN = 0.4
SIZE = 0.4
DELAY = 0.01
WINDOW = (0.05, 0.2)  # s


@dataclass(frozen=True)
class Group:
    """The arguments of a fit, and what only the scoring may see."""

    evokeds: list[mne.Evoked]
    forwards: list[mne.Forward]
    truth: np.ndarray  # (n, 3), m, in MNI coordinates; of the sources with a mean
    courses: np.ndarray  # (n_people, n, n_times), A·m, of those, in the window


def _field(head, mni, ori):
    """Return the field of a dipole at the nearest point of a head's true grid."""
    pos = apply_trans(np.linalg.inv(head.to_mni), mni)
    location = distances(head.grid["source_rr"], pos).argmin()
    field = head.grid["sol"]["data"][:, 3 * location + np.arange(3)] @ ori
    return field - field.mean()


def group(seed, n_people, n_shared, n_random=0):
    """Return averages with some sources, of which ``n_random`` have random signs."""
    rng = _rng("group", seed, n_people, n_shared, n_random)
    n = n_shared + n_random
    typical = person(1 + seed % N_HEADS)
    chosen = _spread(typical.centres, n, (0.04, np.inf), rng)
    centres = apply_trans(typical.to_mni, typical.centres[chosen])
    shared_ori = unit_rows(rng.normal(size=(n, 3)))
    latencies = rng.uniform(0.1, 0.15, 1 if rng.random() < 0.5 else n)
    fields = np.array(
        [_field(typical, *x) for x in zip(centres, shared_ori, strict=True)]
    )
    white = _true_whitener("eyes open") @ fields.T
    sizes = 10 ** (rng.uniform(*SNRS, n) / 20) / np.sqrt(
        N_TRIALS * np.mean(white**2, 0)
    )

    evokeds = []
    forwards = []
    truths = []
    for i in range(n_people):
        head = person(1 + (seed + i) % N_HEADS)
        raw = data.continuous(rng.choice(list(data.RESTING_RUNS)), (1, 30))
        trials, tmin = _random_trials(
            raw, N_TRIALS, round(0.3 * raw.info["sfreq"]), rng
        )
        times = tmin + np.arange(trials.shape[2]) / raw.info["sfreq"]
        inside = (times >= WINDOW[0]) & (times <= WINDOW[1])

        late = (
            times - (latencies + rng.normal(0, DELAY, len(latencies)))[:, None]
        ) / 0.02
        courses = np.exp(-(late**2) / 2)
        courses /= np.sqrt(np.mean(courses[:, inside] ** 2, axis=1, keepdims=True))
        signs = np.r_[np.ones(n_shared), rng.choice([-1, 1], n_random)]
        courses = courses * (signs * sizes * rng.lognormal(0, SIZE, n))[:, None]
        places = centres + rng.normal(0, SCATTER, (n, 3))
        ori = unit_rows(shared_ori + rng.normal(0, TURN, (n, 3)))
        fields = np.array([_field(head, *x) for x in zip(places, ori, strict=True)])

        average = trials.mean(axis=0) + fields.T @ courses
        evoked = mne.EvokedArray(average, head.info, tmin, nave=N_TRIALS)
        evokeds.append(evoked.apply_baseline((None, 0)))
        forwards.append(head.forwards["template"])
        truths.append(courses[:n_shared, inside])
    return Group(evokeds, forwards, centres[:n_shared], np.array(truths))
