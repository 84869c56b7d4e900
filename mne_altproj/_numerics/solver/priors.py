"""The priors: of the variances, and of the sources' number, places and time courses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array

# The prior odds of one more source.
ODDS = 0.5
# Responses are often bilateral. So a place is likelier by these odds at another
# source's mirror image, within a standard deviation in m.
MIRROR_ODDS = 100.0
MIRROR_WIDTH = 0.015
# Those odds are for equal strengths. They fall as a Gaussian of this many steps.
MIRROR_STEPS = 1.5
# A moment is likelier to be seen the more energy its field has, up to this quantile of
# all places. The rest lie against the skull, where the field is least exact.
FULLY_SEEN = 0.8
# A source's energy is log-uniform, in steps of this factor. It starts at this many
# variances of the noise, below which no scan could find it, and ends at this many times
# the leading component's energy, since fields can cancel in part.
STRENGTH_STEP = 4.0
WEAKEST = 10.0
STRONGEST = 2.0


@dataclass(frozen=True)
class LogNormal:
    """The prior of a variance."""

    median: float | Array
    spread: float  # the standard deviation of the logarithm

    def cost(self, values: Array) -> Array:
        """Return -2 log p, but for a constant."""
        return (np.log(values / self.median) / self.spread) ** 2

    def times(self, factors: Array) -> "LogNormal":
        """Return the prior of a variance that is so many times larger."""
        return LogNormal(self.median * factors, self.spread)

    def update(self, values: Array, seen: Array, expected: Array) -> Array:
        """Take MacKay's step, weighted against the prior (equation 5).

        ``seen`` is the energy that the fit gives a term, in units of the term's
        variance. ``expected`` is its effective degrees of freedom.
        """
        weight = 2 / self.spread**2
        tiny = np.finfo(float).eps
        step = np.log(values * (seen + tiny) / (np.abs(expected) + tiny))
        total = expected * step + weight * np.log(self.median)
        return np.exp(total / (expected + weight))


# The factor λ on noise and sensor errors.
LEVEL = LogNormal(1.0, 1.0)
# The fraction ε of its energy that a source's dipole misses.
EXTENT = LogNormal(0.01, 2.0)
# Widespread activity, as a fraction of the sources' energy at the sensors. Were it one
# of the data's energy, a trivial source could leave the whole response to it.
WIDESPREAD = LogNormal(0.05, 1.5)
# What is independent at each sensor, as a fraction of a component's energy. It stands
# for all that a head model lacks: muscles, drifts, and the skull's fine structure.
ROUGH = LogNormal(0.003, 2.0)
# The search for a start holds ω near the noise, and so tries focal sources first.
WIDESPREAD_AT_FIRST = LogNormal(0.2, 1.0)
# It also ties what is independent at each sensor to ω, by this factor.
ROUGH_AT_FIRST = 0.2


def place_prior(energies: Array) -> Array:
    """Return how much likelier than the mean each place is, by its field's energy."""
    seen = np.minimum(energies, np.quantile(energies, FULLY_SEEN))
    return seen / seen.mean()


def mirror_odds(others: Array, pos: Array) -> Array:
    """Return the odds that n places mirror each of j other sources, shape (j, n)."""
    images = others * (-1, 1, 1)
    squares = np.vecdot(images, images)[:, None] - 2 * images @ pos.T
    squares += np.vecdot(pos, pos)
    odds = MIRROR_ODDS * np.exp(-squares / (2 * MIRROR_WIDTH**2))
    # At the midline a source is its own image. Pairs fade in as they move apart.
    across = np.maximum(-others[:, :1] * pos[:, 0], 0)
    return odds * across / (across + MIRROR_WIDTH**2)


def log_balance(steps: Array) -> Array:
    """Return the log of the factor on a pair's odds, for strengths some steps apart."""
    return -((steps / MIRROR_STEPS) ** 2) / 2


@dataclass(frozen=True)
class Mixture:
    """An even mixture of zero-mean Gaussians, for a time course over the components."""

    covariances: Array  # (n, p, p)

    @classmethod
    def of_strengths(cls, energies: Array, noise: Array) -> Self:
        """Return the prior, given each component's energy and noise variance (p,).

        A source has the same variance in all components, but in none much more than
        that component holds.
        """
        strongest = STRONGEST * energies.max()
        weakest = min(WEAKEST * noise.min(), energies.max())
        n = 1 + int(np.log(strongest / weakest) / np.log(STRENGTH_STEP))
        strengths = np.geomspace(strongest, weakest, n)
        variances = 1 / (1 / strengths[:, None] + 1 / (STRONGEST * energies))
        return cls(variances[:, :, None] * np.eye(len(energies)))

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def deviations(self) -> Array:
        """The standard deviations of each Gaussian, shape (n, p)."""
        return np.sqrt(np.einsum("npp->np", self.covariances))

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self._roots)

    @cached_property
    def _log_weights(self) -> Array:
        deviations = np.diagonal(self._roots, axis1=1, axis2=2)
        return -np.log(deviations).sum(axis=1) - np.log(len(deviations))

    def log_densities(self, courses: Array) -> Array:
        """Return the log of each Gaussian's share at some courses (j, p), (j, n)."""
        n, p, _ = self._whiteners.shape
        white = (courses @ self._whiteners.reshape(-1, p).T).reshape(-1, n, p)
        return self._log_weights - np.vecdot(white, white) / 2

    def log_density(self, courses: Array) -> float:
        """Return the log density of some independent courses, but for a constant."""
        return float(np.logaddexp.reduce(self.log_densities(courses), axis=1).sum())

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return n courses, shape (n, p)."""
        roots = self._roots[(len(self._roots) * rng.random(n)).astype(int)]
        return np.vecdot(roots, rng.standard_normal((n, 1, roots.shape[1])))
