"""Directions in which data have nothing but rounding."""

import numpy as np

from .arrays import Array

# An empty direction has less than this fraction of the power of the weakest real ones.
# Rounding in a saved covariance turns its axes enough to leave about a millionth.
EMPTY = 1e-4
# The real directions that stand for the weakest, and the fewest samples that do.
N_WEAKEST = 5
MIN_SAMPLES = 3
# Data that fill fewer directions than this, or this fraction, are free of noise.
MIN_FILLED = 10
MIN_FILLED_FRACTION = 0.15


def empty_axes(along: Array, variances: Array) -> Array:
    """Return the covariance's last axes if the data lack them, as rows of an identity.

    ``along`` (m, n_times) are the data along its axes, and ``variances`` fall.
    Shrinkage keeps a covariance's axes, so this needs only a few samples.
    """
    m = len(along)
    power = np.vecdot(along, along) / variances
    if m <= N_WEAKEST or along.shape[1] < MIN_SAMPLES:
        return np.empty((0, m))
    beyond = np.maximum.accumulate(power[::-1])[::-1][N_WEAKEST:]
    before = np.lib.stride_tricks.sliding_window_view(power[:-1], N_WEAKEST)
    cuts = np.flatnonzero(beyond < EMPTY * np.median(before, axis=1)) + N_WEAKEST
    return np.eye(m)[cuts[0] if len(cuts) else m :]


def empty_directions(data: Array) -> Array:
    """Return rows that span what data (m, n_samples) lack, given samples enough."""
    m = len(data)
    power, axes = np.linalg.eigh(data @ data.T)
    power = power[::-1].clip(np.finfo(float).eps * power[-1])
    axes = axes.T[::-1]
    cuts = np.flatnonzero(power[1:] < EMPTY**1.5 * power[:-1]) + 1
    fewest = max(MIN_FILLED, MIN_FILLED_FRACTION * m)
    cuts = cuts[(cuts >= fewest) & (cuts < data.shape[1] - MIN_SAMPLES)]
    return axes[cuts[0] if len(cuts) else m :]
