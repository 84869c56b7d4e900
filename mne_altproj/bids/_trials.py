"""Find the trials behind an average or a contrast."""

from itertools import product

import mne
import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.common.covariance import deviations
from .._prepare.checks import warn
from .._prepare.sensors.channels import positions
from ._names import decoded

# The values that each unknown weight is solved from, and some more for all.
VALUES_EACH = 3
MORE_VALUES = 100
# FIF keeps seven digits, so the right trials leave less than this fraction of an
# average.
EXACT = 1e-4
# Weights that differ by less than this fraction of the largest are the same.
ALIKE = 1e-3


def trials_behind(evoked: mne.Evoked, epochs: mne.BaseEpochs) -> mne.BaseEpochs | None:
    """Return ``nave`` trials whose mean is the average, or warn and return None.

    The events that its name holds are tried first, and the data confirm them. Other
    events are tried next, since the pipeline may rename a condition; and single trials
    last, since it may choose them by metadata.
    """
    codes = epochs.events[:, 2]
    data = epochs.get_data(copy=False)
    weights = None
    comment = decoded(evoked.comment or "")
    is_sure = True
    is_named = np.isin(
        codes, [x for k, x in epochs.event_id.items() if decoded(k) in comment]
    )
    if set(evoked.ch_names) <= set(epochs.ch_names) and data.shape[2] == len(
        evoked.times
    ):
        rows = positions(evoked.ch_names, epochs.ch_names)
        subsets = [is_named, True] if 0 < is_named.sum() < len(codes) else [True]
        for kinds, among in product([codes, np.arange(len(codes))], subsets):
            if weights is None:
                weights, is_sure = _weights(
                    data, rows, evoked.data, np.where(among, kinds, -1)
                )
    if weights is None:
        warn(
            f"The average {comment!r} is not of the epochs beside it, so those are not "
            "used. Run the pipeline's sensor steps again."
            if is_sure
            else f"The epochs are not used for {comment!r}: it is no mean of whole "
            "events, and there are too many trials to tell which it has."
        )
        return None
    used = np.flatnonzero(weights)
    n = min(max(round(evoked.nave), 1), len(used))
    own = data[np.ix_(used, rows)], weights[used], epochs.events[used, 2]
    trials = evoked.data + _deviations(*own, n)
    found = mne.EpochsArray(trials, evoked.info, tmin=evoked.tmin, proj=False)
    found.event_id = {evoked.comment: 1}
    found.baseline = evoked.baseline
    return found


def _weights(
    data: Array, rows: Array, average: Array, kinds: Array
) -> tuple[Array | None, bool]:
    """Solve average = Σ wᵢ trialᵢ, with one weight for each kind and none for kind -1.

    ``data`` has shape (n, n_channels, n_times). Also return whether the data can tell.
    """
    used = np.flatnonzero(kinds >= 0)
    _, kind, counts = np.unique(kinds[used], return_inverse=True, return_counts=True)
    varying = np.flatnonzero(np.isfinite(average) & (average != 0))
    if len(varying) <= len(counts):
        return None, False
    chosen = np.random.default_rng(0).permutation(varying)
    chosen = chosen[: VALUES_EACH * len(counts) + MORE_VALUES]
    channel, sample = np.unravel_index(chosen, average.shape)
    means = np.zeros((len(counts), len(chosen)))
    np.add.at(means, kind, data[used[:, None], rows[channel], sample])
    means /= counts[:, None]
    sizes = np.linalg.norm(means, axis=0)  # puts all kinds of sensor on one scale
    if not (np.isfinite(sizes).all() and sizes.all()):
        return None, True
    system = (means / sizes).T
    target = average[channel, sample] / sizes
    found, _, rank, _ = np.linalg.lstsq(system, target, ALIKE)
    if rank < len(counts):
        return None, False
    if np.linalg.norm(system @ found - target) > EXACT * np.linalg.norm(target):
        return None, True
    weights = np.zeros(len(data))
    weights[used] = (found * (abs(found) > ALIKE * abs(found).max()) / counts)[kind]
    return weights, True


def _deviations(trials: Array, weights: Array, events: Array, n: int) -> Array:
    """Return n independent deviations from Σ wᵢ trialᵢ, each as noisy as one trial.

    Each trial, less the mean of those with its weight and event, is dealt to one of n
    sums in turn. For a plain average, these are the trials' own deviations.
    """
    order = np.argsort(weights)
    steps = np.diff(weights[order]) > ALIKE * abs(weights).max()
    sums = np.zeros((n, *trials.shape[1:]))
    dealt = 0
    for same in map(np.sort, np.split(order, np.flatnonzero(steps) + 1)):
        scale = n * weights[same].mean()
        for deviation in scale * deviations(trials[same], events[same]):
            sums[dealt % n] += deviation
            dealt += 1
    return sums
