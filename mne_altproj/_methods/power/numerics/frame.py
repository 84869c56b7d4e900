"""What two conditions have in common: the frame in which they are compared.

Nothing here depends on which sample is from which condition, so a permutation test in
this frame is exact.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._numerics.common.arrays import Array, unit_rows
from ...._numerics.common.smooth import SmoothModels

# The dimensions that are tested hold this much of the brain's fields, and are at most
# so many. Further ones add more chance than signal.
SEEN = 0.98
MAX_TESTED = 64
# The independent samples that the smaller condition needs for each of them.
SAMPLES_EACH = 3
# The smooth model's weight in the pooled covariance is that of this many samples for
# each dimension.
PRIOR_SAMPLES = 1.0
# A component with this many times the median variance is a rhythm, and no background.
STANDS_OUT = 3.0
# The fits of the smooth model, each to what the one before left of the rhythms.
N_ROUNDS = 3
EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class PooledFrame:
    """The pooled covariance, and the filters that the test looks through."""

    pooled: Array  # (rank, rank), P, loaded with the smooth model
    smooth: Array  # (rank, rank), the whitener of that model
    filters: Array  # (m, rank), which whiten P where the brain is seen best

    @classmethod
    def of(cls, pooled: Array, fields: Array, counts: tuple[float, float]) -> Self:
        """Describe a covariance from two sets of so many independent samples.

        ``fields`` (n, rank) are topographies from all over the brain. The coordinates
        are such that the sensors' own noise is about white.
        """
        rank = len(pooled)
        smooth = smooth_whitener(pooled, fields)
        weight = PRIOR_SAMPLES * rank / sum(counts)
        loaded = pooled + weight * np.linalg.inv(smooth.T @ smooth)

        n_allowed = int(np.clip(min(counts) / SAMPLES_EACH, 1, MAX_TESTED))
        tested = _best_seen(smooth @ loaded @ smooth.T, fields @ smooth.T)
        tested = tested[:n_allowed] @ smooth
        root = np.linalg.cholesky(tested @ loaded @ tested.T)
        return cls(loaded, smooth, np.linalg.solve(root, tested))

    def background(self, topographies: Array) -> Array:
        """Return P with only the smooth model's variance along some rows (k, rank).

        Whitening by P itself would suppress the very sources that are sought, and so
        magnify every error of their lead field.
        """
        root = np.linalg.cholesky(self.pooled)
        patterns = root @ np.linalg.qr(np.linalg.solve(root, topographies.T))[0]
        white = self.smooth @ patterns
        sizes, turn = np.linalg.eigh(white.T @ white)
        patterns = patterns @ turn
        return self.pooled - (patterns * (1 - 1 / sizes.clip(1))) @ patterns.T


def _best_seen(pooled: Array, fields: Array) -> Array:
    """Return the filters that see most of the fields, given both in the smooth frame.

    What stands out is whitened only in part, or the strongest rhythms would be missed.
    """
    variances, axes = np.linalg.eigh(pooled)
    whitener = (axes / np.sqrt(variances.clip(max=STANDS_OUT))).T
    seen = unit_rows(fields @ whitener.T)
    energies, turn = np.linalg.eigh(seen.T @ seen / len(seen))
    n_needed = 1 + np.searchsorted(energies[::-1].cumsum(), SEEN)
    return turn.T[::-1][:n_needed] @ whitener


def smooth_whitener(cov: Array, fields: Array) -> Array:
    """Return the whitener of the background in a covariance; broad patterns first."""
    sizes, axes = np.linalg.eigh(fields.T @ fields)
    sizes = (sizes[::-1] / (sizes[-1] or 1)).clip(EPSILON)
    axes = axes.T[::-1]
    along = axes @ cov @ axes.T
    models = SmoothModels.of(sizes)
    evened = along
    for _ in range(N_ROUNDS):
        seen = evened.diagonal().clip(EPSILON * evened.max())
        exponent, floor = models.likeliest(seen)
        deviations = np.sqrt(sizes**exponent + floor)
        scales = np.outer(deviations, deviations)
        variances, turn = np.linalg.eigh(along / scales)
        level = max(np.median(variances), EPSILON * variances[-1])
        evened = (turn * variances.clip(0, STANDS_OUT * level)) @ turn.T * scales
    return axes / (np.sqrt(level) * deviations[:, None])
