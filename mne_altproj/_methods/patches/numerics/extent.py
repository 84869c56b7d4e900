"""The posterior of a patch's area, and of the cortex that it covers.

Given a disc of ``shapes`` whose field has the mean f and the covariance H, a current
density q, and the variances E of noise and head error, what is seen is

    N(q f, E + q² H).

The posterior is a sum over the discs, the density, and how far the head and the shape
are off. The area is jointly Gaussian with the field, so each term has its own mean and
variance of it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, softmax

from ...._numerics.common.arrays import Array, distances, largest, quantile
from ...._numerics.solver.task import COVERAGE
from .region import Region
from .shapes import Shapes

# In A·m/m². Cortex gives at most 1 to 2 nAm/mm² (Murakami and Okada, 2015). The prior
# is log-uniform below, and falls with this power above, since amplitudes can be wrong.
DENSITY_LIMIT = 1.5e-3
DENSITY_FALL = 2
# A head is nearly exact, as in a simulation, or off by the usual amount, or far off, as
# a template is. These are the factors on its error, and their prior probabilities.
HEAD_ERRORS = {0.1: 0.1, 1.0: 0.65, 4.0: 0.25}
# Most patches are nearly discs, and some are far from it. These are the factors on H.
SHAPE_ERRORS = {1.0: 0.7, 4.0: 0.25, 16.0: 0.05}
# The discs that are summed over. Where more are possible, these are a sample of them.
N_DISCS = 300
# The random waves behind a disc's H: to pick those discs, and to sum over them. With
# under five for each dimension, the sum's intervals miss more often.
ROUGH_WAVES = 40
N_WAVES = 240
# The log of the density is summed over these multiples of its standard error, which is
# taken to lie within these limits.
STEPS = np.linspace(-4, 4, 13)
STANDARD_ERRORS = (1e-4, 0.4)
# A disc stands for the patches whose centres lie this fraction of its radius away.
OFF_CENTRE = 0.4
# In m. The least standard error of a centre, for a posterior that is all in one cell.
LEAST_ERROR = 1e-4
# Terms with less of the posterior than this are left out of the area's distribution.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Extent:
    """What the data say of one patch's size."""

    region: Region
    shapes: Shapes  # those that were summed over
    median: float  # m², of the area
    interval: Array  # (2,), m², which holds it 95 times in 100
    error_scale: float  # the factor on the head's error, as a geometric mean
    probabilities: Array  # (n,), of the shapes

    @classmethod
    def of(cls, region: Region, shapes: Shapes) -> Self:
        """Sum the posterior over some shapes in a region."""
        shapes = _shortlist(region, shapes)
        covariance = shapes.covariance(N_WAVES)
        scales = np.array(list(HEAD_ERRORS))
        terms = [_terms(region, shapes.mean, covariance, scale) for scale in scales]
        logs, means, variances = np.stack(terms, axis=1)  # (head, shape, disc, density)
        logs += np.log(list(HEAD_ERRORS.values()))[:, None, None, None]
        posterior = softmax(logs + shapes.log_prior[:, None])

        least = region.cortex.areas[region.is_central].min()
        is_kept = posterior > NEGLIGIBLE
        tail = (1 - COVERAGE) / 2
        low, median, high = _area_quantiles(
            posterior[is_kept],
            means[is_kept].clip(least),
            variances[is_kept],
            [tail, 0.5, 1 - tail],
        ).clip(least)
        error_scale = np.exp(posterior.sum(axis=(1, 2, 3)) @ np.log(scales))
        of_discs = posterior.sum(axis=(0, 1, 3))
        return cls(region, shapes, median, np.array([low, high]), error_scale, of_discs)

    @property
    def inside(self) -> Array:
        """The probability that the patch covers each cell of the region."""
        return np.array(self.probabilities @ self.shapes.covers)

    def radius(self, centre: Array) -> float:
        """Return the distance (m) from a point within which the patch's centre lies."""
        return quantile(self._distances(centre), self.probabilities, COVERAGE)

    def z_scores(self, centres: Array) -> Array:
        """Return the distances of points (n, 3) from the mean, in standard errors."""
        mean = self.probabilities @ self.shapes.centre
        variance = self.probabilities @ self._distances(mean) ** 2 / 3
        return distances(centres, mean) / np.sqrt(max(variance, LEAST_ERROR**2))

    def _distances(self, point: Array) -> Array:
        """Return how far (m) from a point the patches of each shape are centred."""
        apart = distances(self.shapes.centre, point)
        return np.array(np.hypot(apart, OFF_CENTRE * self.shapes.radius))


def _log_density_prior(densities: Array) -> Array:
    return -np.log1p((np.abs(densities) / DENSITY_LIMIT) ** DENSITY_FALL)


def _shortlist(region: Region, shapes: Shapes) -> Shapes:
    """Return the discs to sum over.

    A rough likelihood picks them, by priority sampling (Duffield and others, 2007). The
    sum stays unbiased where the data leave thousands of discs possible.
    """
    seen = region.seen
    fields = shapes.mean[:, :-1]
    spread = shapes.covariance(ROUGH_WAVES)[:, :-1, :-1]
    energies = np.vecdot(fields, fields) + np.trace(spread, axis1=1, axis2=2)
    densities = np.sqrt(seen @ seen / energies)
    middle = np.sqrt(max(SHAPE_ERRORS) * min(SHAPE_ERRORS))
    covariances = middle * densities[:, None, None] ** 2 * spread
    covariances += np.diag(region.deviations(1.0) ** 2)

    roots = np.linalg.cholesky(covariances)
    white_seen, white_fields = _solve_lower(roots, np.broadcast_arrays(seen, fields))
    explained = np.vecdot(white_seen, white_fields) ** 2
    explained /= np.vecdot(white_fields, white_fields)
    misfits = np.vecdot(white_seen, white_seen) - explained
    logs = -misfits / 2 - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    logs += _log_density_prior(densities) + shapes.log_prior

    priorities = logs - np.log(np.random.default_rng(0).random(len(logs)))
    discs = largest(priorities, N_DISCS + 1)
    if len(discs) <= N_DISCS:
        return shapes
    threshold = priorities[discs[-1]]
    discs = discs[:-1]
    log_weights = np.maximum(threshold - logs[discs], 0)
    return shapes.subset(discs, shapes.log_prior[discs] + log_weights)


def _solve_lower(roots: Array, vectors: tuple[Array, ...]) -> Array:
    """Solve n triangular systems (n, m, m) at once, for each of some (n, m)."""
    solved = np.array(vectors)
    for i in range(roots.shape[1]):
        solved[..., i] -= np.vecdot(solved[..., :i], roots[:, i, :i])
        solved[..., i] /= roots[:, i, i]
    return solved


def _terms(region: Region, mean: Array, covariance: Array, error_scale: float) -> Array:
    """Return the log posterior, and the area's mean and variance, for one head error.

    Each has the shape (shape errors, discs, densities).
    """
    deviations = region.deviations(error_scale)
    spread = covariance[:, :-1, :-1] / deviations / deviations[:, None]
    # On the axes of H, every density gives a diagonal covariance.
    spread, axes = np.linalg.eigh(spread)
    spread = spread.clip(0)[:, None]
    seen = (region.seen / deviations @ axes)[:, None]
    fields = (mean[:, None, :-1] / deviations) @ axes
    with_area = (covariance[:, None, -1, :-1] / deviations) @ axes

    terms = []
    for factor, prior in SHAPE_ERRORS.items():
        densities, log_steps = _densities(seen, fields, factor * spread)
        variances = 1 + factor * spread * densities**2
        residuals = seen - densities * fields
        logs = -np.sum(residuals**2 / variances + np.log(variances), axis=2) / 2
        logs += _log_density_prior(densities[..., 0]) + log_steps
        logs += np.log(prior) - np.log(deviations).sum()

        crossed = factor * densities * with_area
        areas = mean[:, -1:] + np.sum(crossed * residuals / variances, axis=2)
        explained = np.sum(crossed**2 / variances, axis=2)
        terms.append([logs, areas, factor * covariance[:, -1:, -1] - explained])
    return np.swapaxes(terms, 0, 1)


def _densities(seen: Array, fields: Array, spread: Array) -> tuple[Array, Array]:
    """Return signed densities around each disc's best, and the log of their step."""

    def summed(values: Array) -> Array:
        return values.sum(axis=2, keepdims=True)

    squares = summed(seen**2) / summed(fields**2 + spread)
    weighted = fields / (1 + squares * spread)
    precision = summed(weighted * fields)
    best = summed(weighted * seen) / precision
    errors = 1 / np.sqrt(precision * best**2).clip(
        *np.reciprocal(STANDARD_ERRORS[::-1])
    )
    return best * np.exp(errors * STEPS[:, None]), np.log(errors[..., 0])


def _area_quantiles(
    weights: Array, means: Array, variances: Array, fractions: list[float]
) -> Array:
    """Return quantiles of a mixture of areas. Each is log-normal, to stay positive."""
    widths = np.sqrt(np.log1p(variances.clip(0) / means**2)).clip(NEGLIGIBLE)
    centres = np.log(means) - widths**2 / 2
    low = np.full(len(fractions), (centres - 5 * widths).min())
    high = np.full(len(fractions), (centres + 5 * widths).max())
    while np.max(high - low) > 1e-3:  # bisection, to a thousandth of the area
        middle = (low + high) / 2
        below = ndtr((middle[:, None] - centres) / widths) @ weights / weights.sum()
        low = np.where(below < fractions, middle, low)
        high = np.where(below < fractions, high, middle)
    return np.exp((low + high) / 2)
