"""The probability that noise gives a candidate source some improvement of the fit.

Whitened noise favours no direction in sensor space, whatever its level and its
spectrum in time. So, if a residual is noise, any one candidate sees it as a random
direction would. That test needs neither the number of independent samples nor a true
scale for the covariance. But sources that are not yet fitted raise its bar, so it
goes with what the baseline or the covariance says of the noise.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..common.arrays import Array
from .fixed_sources import FixedSources
from .least_squares import LeastSquares

# The probability, over the whole search, of taking noise for a source.
ALPHA = 0.01
# The 95% point of chi-square with three degrees of freedom, as a position has.
CHI2_95 = 7.8147
# More candidates than this only fill in between topographies that are already tried.
MAX_DISTINCT = 5000
# A free dipole can turn to about this many distinct topographies.
N_TURNS = 20
# An improvement below this fraction of the data is the rounding of a float32 forward.
NEGLIGIBLE = 1e-10
# P-values are reported down to about the smallest float.
MIN_LOG_P = -690.0
# The saddlepoint takes ten steps or so, and more only for p-values that round to zero.
MAX_NEWTON_STEPS = 100
# Real noise can have this many times the energy that its covariance says: baseline
# correction alone doubles it.
LEVEL_MARGIN = 3.0
# The most of its energy that a source's dipole misses, as for a large, folded patch.
MAX_MODEL_ERROR = 0.3
# In variances of the noise. Noise gives this much once in a million for one parameter.
CLEAR_IMPROVEMENT = 24.0
# The largest axes of a residual that are cut down, to this many times the next one.
N_LEVELLED = 2
STANDS_OUT = 1.5


@dataclass(frozen=True)
class Improvement:
    """How much a further source improves a fit, and the residual before it.

    All are fractions of the data. The ``level`` ones are the same after the residual's
    largest axes in time are cut down: a drift or a rhythm there would raise the bar
    for a source with quite another time course.
    """

    size: float
    left: Array  # the residual's energy along its axes, in each dimension it can fill
    level_size: float
    level_left: Array

    @classmethod
    def of(
        cls, improvement: float, before: Array, after: Array, n_dimensions: int
    ) -> Self:
        """Describe it from the residuals (rank, n_times) before and after."""
        energies, axes = np.linalg.eigh(before.T @ before)
        energies = energies[::-1][:n_dimensions].clip(0)
        axes = axes.T[::-1]
        left = np.pad(energies, (0, n_dimensions - len(energies)))
        top = axes[: min(N_LEVELLED, len(energies) - 1)]
        ceiling = STANDS_OUT * left[len(top)]
        improvements = energies[: len(top)] - np.sum((after @ top.T) ** 2, axis=0)
        lost = improvements @ (
            1 - ceiling / energies[: len(top)].clip(ceiling + NEGLIGIBLE**2)
        )
        plain = np.sum(before**2) - np.sum(after**2)
        level_size = min(improvement, float(plain - lost))
        return cls(improvement, left, level_size, left.clip(max=ceiling))

    @classmethod
    def between(cls, old: FixedSources, new: FixedSources) -> Self:
        """Describe the least-squares improvement of one fit over another."""
        n_dimensions = len(old.residual) - len(old.basis)
        return cls.of(new.value - old.value, old.residual, new.residual, n_dimensions)


def random_p(criterion: LeastSquares, left: Array, improvement: float) -> float:
    """Return the probability that any candidate explains so much of a random residual.

    ``left`` is the residual's spectrum. One candidate's p-value is multiplied by the
    number of distinct ones (Bonferroni).
    """
    if improvement <= NEGLIGIBLE or not left.any():
        return 1.0
    k = criterion.dictionary.k if criterion.whole else 1
    n_tries = _n_distinct(criterion) * (1 if criterion.whole else N_TURNS)
    each = criterion.dictionary.n_dipoles
    if each > 1:
        k = each
        n_tries = n_tries * N_TURNS**each
    return _p_value(log_tail(left, improvement / k, k) + np.log(n_tries))


def log_tail(weights: Array, level: float, n_directions: int = 1) -> float:
    """Return the log of the probability that random directions see more than ``level``.

    A direction u, uniform on the sphere, sees ``sum(weights * u**2)``; several see
    their mean. The probability is that of a weighted sum of chi-squares being positive,
    here by the saddlepoint approximation.
    """
    top = weights.max()
    if level <= weights.mean() + NEGLIGIBLE * top:
        return 0.0
    if level >= top * (1 - NEGLIGIBLE):
        return MIN_LOG_P
    excess = (weights - level) / (top - level)
    tilt = _saddlepoint(excess)
    exponent = -n_directions / 2 * np.sum(np.log1p(-tilt * excess))
    variance = n_directions / 2 * np.sum((tilt * excess / (1 - tilt * excess)) ** 2)
    return float(exponent - np.log1p(2 * np.pi * variance) / 2)


def _saddlepoint(excess: Array) -> float:
    """Solve sum(x / (1 - s x)) = 0 for s in (0, 1), where the largest x is one.

    Times (1 - s), the sum is concave and rises to the root, so Newton's steps from zero
    never pass it. Importing SciPy's solvers would take longer than a whole fit.
    """
    tilt = 0.0
    for _ in range(MAX_NEWTON_STEPS):
        terms = excess / (1 - tilt * excess)
        total = terms.sum()
        step = (1 - tilt) * total / (total - (1 - tilt) * (terms @ terms))
        tilt += step
        if step < NEGLIGIBLE * (1 - tilt):
            break
    return tilt


@dataclass(frozen=True)
class Background:
    """What is known of the noise in whitened data, besides the data themselves."""

    energy: float = np.inf  # in one dimension, over all samples
    # How much more noise a candidate sees than a random direction does. A covariance
    # from few samples magnifies some directions, in topographies and noise alike.
    inflation: float = 1.0
    # The same for a covariance that is unbiased, but uncertain along each topography.
    uncertainty: float = 1.0

    def doubled(self) -> Self:
        """Return the noise of a resample: the average's own, and as much again."""
        return replace(self, energy=2 * self.energy)

    def factor(self, m: int = 1, rank: int = 1) -> float:
        """Return both factors together, among m of the dimensions."""
        return (1 + (self.inflation - 1) * m / rank) * self.uncertainty

    def most(self, criterion: LeastSquares) -> float:
        """Return the largest fraction of some data that can be noise."""
        return LEVEL_MARGIN * self.energy * len(criterion.data) / criterion.energy

    def is_left(self, criterion: LeastSquares, value: float) -> bool:
        """Return whether a fit leaves more than noise and model error account for."""
        return (
            1 - (1 + MAX_MODEL_ERROR) * value > self.most(criterion) * self.uncertainty
        )

    def p_dipolar(self, criterion: LeastSquares, found: Improvement) -> float:
        """Return the p-value of an improvement if the residual is all noise."""
        pairs = (found.left, found.size), (found.level_left, found.level_size)
        p_values = (
            random_p(criterion, x, improvement / self.factor())
            for x, improvement in pairs
        )
        return min(len(pairs) * min(p_values), 1.0)

    def p_signal(
        self, criterion: LeastSquares, found: Improvement, margin: float = LEVEL_MARGIN
    ) -> float:
        """Return the probability that this noise gives an improvement.

        The noise is taken to be the residual, with its largest axes cut down
        until it has at most ``margin`` times the known energy.
        """
        p_value = self.p_dipolar(criterion, found)
        rising = found.left[::-1]
        allowed = margin * self.energy * len(rising) / criterion.energy
        if rising.sum() <= allowed:
            return p_value
        # The total if every axis were cut to each one's own energy.
        totals = np.cumsum(rising) + rising * np.arange(len(rising))[::-1]
        noise = rising.clip(max=np.interp(allowed, np.r_[0, totals], np.r_[0, rising]))
        return min(p_value, random_p(criterion, noise, found.size / self.factor()))


def _n_distinct(criterion: LeastSquares) -> int:
    """Return the candidates that count as tries of their own.

    Neighbours with one topography each, as on a folded cortex, also differ in their
    orientation, for which a free dipole has its turns.
    """
    most = MAX_DISTINCT * (N_TURNS if criterion.dictionary.k == 1 else 1)
    return min(int(criterion.dictionary.usable.sum()), most)


def _p_value(log_p: float) -> float:
    return float(np.exp(np.clip(log_p, MIN_LOG_P, 0)))
