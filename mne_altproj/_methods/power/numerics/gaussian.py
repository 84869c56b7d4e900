"""How two covariances would differ by chance, if their samples were Gaussian."""

import numpy as np

from ...._numerics.common.arrays import Array
from .frame import MAX_TESTED, smooth_whitener
from .permutation import N_DRAWS

# By the semicircle law, the logs of the m eigenvalue ratios have an interquartile range
# of this many times the root of m (1/n₁ + 1/n₂).
QUARTILES = 1.62
# That range is uncertain by about one eigenvalue's step, so it is widened by this many.
SPARE_STEPS = 3.0
# More samples than this are never believed: a head model is not that exact.
MAX_SAMPLES = 1e6
# Ratios are kept within this factor of one, where a covariance lacks a direction.
MAX_RATIO = 1e6


def power_ratios(
    data: Array, reference: Array, fields: Array, most: int = MAX_TESTED
) -> Array:
    """Return the rising eigenvalue ratios of two covariances, in broad patterns."""
    from scipy.linalg import eigh

    filters = smooth_whitener(data + reference, fields)[:most]
    data, reference = (filters @ x @ filters.T for x in (data, reference))
    loading = np.eye(len(filters)) / MAX_RATIO
    return np.asarray(eigh(data + loading, reference + loading, eigvals_only=True))


def independent_samples(
    ratios: Array, shares: tuple[float, float], most: float = np.inf
) -> tuple[float, float]:
    """Return the samples behind each of two covariances, by their ratios' scatter.

    The two numbers are in the proportion of ``shares``, and at ``most`` so many times.
    """
    m = len(ratios)
    lower, upper = np.quantile(np.log(ratios.clip(1 / MAX_RATIO)), [0.25, 0.75])
    spread = (upper - lower) * (1 + SPARE_STEPS / m) / QUARTILES
    factor = m * (1 / shares[0] + 1 / shares[1]) / (spread**2 + m / MAX_SAMPLES)
    factor = min(factor, most)
    return factor * shares[0], factor * shares[1]


def gaussian_differences(
    data: Array, reference: Array, counts: tuple[float, float]
) -> Array:
    """Return two covariances' difference, and others that leave the same pooled one."""
    from scipy.stats import wishart

    observed = data - reference
    pooled = np.average([data, reference], axis=0, weights=counts)
    m = len(pooled)
    rng = np.random.default_rng(0)
    shape = N_DRAWS - 1, m, m
    first, second = (
        wishart.rvs(n, np.eye(m), N_DRAWS - 1, rng).reshape(shape) for n in counts
    )
    whiteners = np.linalg.inv(np.linalg.cholesky((first + second) / sum(counts)))
    variances, axes = np.linalg.eigh(pooled)
    colorers = axes * np.sqrt(variances.clip(0)) @ whiteners
    by_chance = colorers @ (first / counts[0] - second / counts[1]) @ colorers.mT
    return np.concatenate([observed[None], by_chance])
