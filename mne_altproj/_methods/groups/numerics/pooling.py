"""Recordings side by side in time, under one whitener."""

from collections.abc import Sequence

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.whitening import project_out

# Whiteners that differ by less than this outside their subspace have the same one.
REMOVED = 1e-4
# Covariances may differ by this factor along a direction. Pooling them loses little.
SAME_NOISE = 4.0
# A file keeps seven digits, so a sum of saved averages is right to this fraction.
SAVED = 1e-4


def pooled_axes(whiteners: Sequence[Array]) -> tuple[Array, Array]:
    """Return the variances and axes (rows) of the noise with the mean precision.

    The overall levels of the whiteners (rank, n_channels) do not count.
    """
    sizes = [np.linalg.norm(x, axis=0) for x in whiteners]
    levelled = [x / np.median(y[y > 0]) for x, y in zip(whiteners, sizes, strict=True)]
    stacked = np.vstack(levelled) / np.sqrt(len(levelled))
    _, roots, axes = np.linalg.svd(stacked, full_matrices=False)
    rank = len(whiteners[0])
    return roots[:rank] ** -2.0, axes[:rank]


def is_same_noise(whitener: Array, other: Array) -> bool:
    """Return whether two whiteners keep one subspace, and weight it nearly alike."""
    if whitener.shape != other.shape:
        return False
    scales = np.linalg.norm(whitener, axis=0).clip(np.finfo(float).tiny)
    whitener = whitener / scales
    other = other / scales
    turn = np.linalg.lstsq(whitener.T, other.T)[0].T
    if np.linalg.norm(turn @ whitener - other) > REMOVED * np.linalg.norm(other):
        return False
    ratios = np.linalg.svd(turn, compute_uv=False) ** 2
    ratios /= np.median(ratios)
    return bool(ratios[0] < SAME_NOISE and ratios[-1] > 1 / SAME_NOISE)


def are_new(recordings: Sequence[Array]) -> list[bool]:
    """Return which recordings are no sum of earlier ones, as a contrast is."""
    bases: dict[tuple[int, ...], Array] = {}
    found = []
    for data in recordings:
        basis = bases.get(data.shape, np.empty((0, data.size)))
        rest = project_out(basis, data.ravel())
        size = np.linalg.norm(rest)
        found.append(bool(size > SAVED * np.linalg.norm(data)))
        bases[data.shape] = np.vstack([basis, rest / size]) if found[-1] else basis
    return found


def side_by_side(trials: Sequence[Array]) -> Array:
    """Join sets of trials (n, rank, n_times) in time, although their numbers differ.

    Each set's mean stays, and so does the standard error that its trials show.
    """
    most = max(map(len, trials))
    parts = []
    for own in trials:
        n = len(own)
        mean = own.mean(axis=0)
        scale = np.sqrt(most * (most - 1) / (n * (n - 1)))
        parts.append(
            mean + np.pad(scale * (own - mean), ((0, most - n), (0, 0), (0, 0)))
        )
    return np.concatenate(parts, axis=2)
