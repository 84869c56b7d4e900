"""The topographies along which two covariances, A and B, differ by more than chance.

They come from (A - B) v = λ P v. Each (A - B) v is a mixture of the fields of the
sources that changed, however coherent those are, so dipoles are fitted to all at once.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.search.significance import ALPHA
from .frame import PooledFrame

# Statistics that agree to this many standard deviations are tied.
TIED = 1e-9
EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Changes:
    """The significant changes, or else the largest."""

    topographies: Array  # (k, rank), each in units of its error, which has P's shape
    filters: Array  # (k, rank), v
    p_value: float  # of "nothing differs"

    @classmethod
    def of(
        cls, difference: Array, frame: PooledFrame, draws: Array, fewest: int
    ) -> Self:
        """Test A - B (rank, rank), and keep at least so many changes.

        ``draws`` (n, m, m) are differences through the frame's filters: first the true
        one, and then those of chance.
        """
        values, vectors = np.linalg.eigh(draws[0])
        scores, largest = _standardized(values, np.linalg.eigvalsh(draws))
        p_values = np.mean(largest >= scores[:, None] - TIED, axis=1)
        n_kept = max(np.count_nonzero(p_values <= ALPHA), fewest)
        kept = np.argsort(-scores)[:n_kept]

        sizes = np.abs(values[kept]).clip(EPSILON)
        vectors = vectors[:, kept]
        filters = vectors.T @ frame.filters
        errors = sizes * _relative_errors(sizes, vectors, draws[1:])
        # Equal conditions have no topography, and the solver needs one.
        topographies = filters @ (difference + EPSILON * frame.pooled) / errors[:, None]
        return cls(topographies, filters, float(p_values.min()))

    def scales(self, difference: Array) -> Array:
        """Return the factors that give each topography its part of some difference."""
        changes = np.abs(np.vecdot(self.filters @ difference, self.filters))
        gains = np.abs(np.vecdot(self.topographies, self.filters))
        return np.asarray(np.sqrt(changes.clip(EPSILON)) / gains.clip(EPSILON))


def _standardized(values: Array, by_chance: Array) -> tuple[Array, Array]:
    """Return the scores of some eigenvalues, and the largest score of each draw.

    Increases and decreases each have a null of their own, unless the two conditions
    are of one size.
    """
    extremes = np.array([by_chance[:, -1], -by_chance[:, 0]])
    means = extremes.mean(axis=1, keepdims=True)
    deviations = extremes.std(axis=1, keepdims=True).clip(EPSILON)
    scores = (np.array([values, -values]) - means) / deviations
    return scores.max(axis=0), np.max((extremes - means) / deviations, axis=0)


def _relative_errors(sizes: Array, vectors: Array, by_chance: Array) -> Array:
    """Return each topography's error in one dimension, over its length."""
    m, k = vectors.shape
    moved = by_chance @ vectors
    moved -= vectors @ (vectors.T @ moved)
    variances = np.mean(np.sum(moved**2, axis=1), axis=0) / max(m - k, 1)
    # Noise raises an eigenvalue θ to θ + m σ² / θ (Benaych-Georges and Nadakuditi).
    true_sizes = (sizes + np.sqrt((sizes**2 - 4 * m * variances).clip(0))) / 2
    return np.asarray(np.sqrt(variances).clip(EPSILON) / true_sizes)
