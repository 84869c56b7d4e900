"""The data's components in time, and the noise of each (equations 1 and 2)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.covariance import shrunk
from ..search.significance import Background
from .head import Head

# Noise is at least this fraction of a component's energy, or rounding would be fitted.
MIN_NOISE = 1e-10
# A component with less of the data's energy than this is rounding itself.
MIN_ENERGY = 1e-18
# The component that is taken to be noise. In filtered data it has half the level.
NOISE_COMPONENT = 6


@dataclass(frozen=True)
class Sample:
    """Whitened data, and what is known of their noise."""

    white: Array  # (rank, n_times)
    background: Background
    trials: Array | None = None  # (n_trials, rank, n_times), whose mean is `white`

    def resampled(self, weights: Array) -> "Sample":
        """Return the sum of the trials with some weights (n_trials,)."""
        assert self.trials is not None
        return Sample(np.tensordot(weights, self.trials, 1), self.background.doubled())


@dataclass(frozen=True)
class Prior:
    """The log-normal prior of a variance."""

    median: float
    spread: float  # the standard deviation of the logarithm

    def cost(self, values: Array) -> Array:
        """Return -2 log p, but for a constant."""
        return (np.log(values / self.median) / self.spread) ** 2

    def update(self, values: Array, seen: Array, expected: Array) -> Array:
        """Take MacKay's step, weighted against the prior (equation 5).

        ``seen`` is the energy that the fit gives a term, in units of the term's
        variance. ``expected`` is its effective degrees of freedom.
        """
        weight, tiny = 2 / self.spread**2, np.finfo(float).eps
        step = np.log(values * (seen + tiny) / (np.abs(expected) + tiny))
        total = expected * step + weight * np.log(self.median)
        return np.exp(total / (expected + weight))


# The factor λ on noise and sensor errors, and widespread activity ω beside them.
LEVEL, WIDESPREAD = Prior(1.0, 1.0), Prior(0.2, 1.0)


@dataclass(frozen=True)
class Components:
    """The leading components z_i of whitened data, scaled to unit energy in all.

    Each has its own frame, the generalized eigenbasis in which V_i = v_i I + D_i is the
    identity and G is diagonal. So the covariance of its noise, λ_i V_i + ω_i tr(V_i) G,
    is diagonal too.
    """

    courses: Array  # (p, n_times), orthonormal rows
    z: Array  # (p, m), on the head's axes
    noise: Array  # (p,), tr(V_i)
    frames: Array  # (p, m, m)
    widespread: Array  # (p, m), tr(V_i) G in each frame
    framed: Array  # (p, m), z_i in its frame
    floor: float  # the largest v_i

    @classmethod
    def of(cls, sample: Sample, head: Head, most: int) -> Self:
        """Split a sample into at most so many components."""
        from scipy.linalg import eigh

        white, trials = sample.white, sample.trials
        scale = float(np.linalg.norm(data := head.axes @ white)) or 1.0
        data /= scale
        left, m, deviations = data, len(data), None
        if trials is not None and (n := len(trials)) > 1:
            deviations = head.axes @ (trials - white) / (scale * np.sqrt(n - 1))
            # Under a wrong covariance, the leading components would pick the noise.
            pooled = shrunk(np.hstack(deviations)[None], np.array([MIN_ENERGY]))[0]
            left = np.linalg.solve(np.linalg.cholesky(pooled), data)
        _, sizes, courses = np.linalg.svd(left, full_matrices=False)
        p = int(np.sum(sizes**2 > MIN_ENERGY * sizes[0] ** 2))
        courses = courses[: max(1, min(most, p))].copy()
        z, p = courses @ data.T, len(courses)
        each = np.vecdot(z, z).clip(MIN_ENERGY) / m
        if deviations is None:  # these are guesses, and λ mends what they miss
            floor = 2 * sizes[: NOISE_COMPONENT + 1][-1] ** 2 / m
            if len(sizes) <= NOISE_COMPONENT:
                floor = min(floor, sample.background.energy / scale**2)
            v = np.clip(floor, MIN_NOISE * each, each)
            noises = v[:, None, None] * np.eye(m)
        else:
            noises = shrunk((deviations @ courses.T).T, MIN_NOISE * each)
            v = np.trace(noises, axis1=1, axis2=2) / m
        # The sensors' errors follow the signal, and noise alone has none.
        signal = (1 - v / each).clip(0)[:, None, None]
        noises += signal * head.sensor_errors(courses @ white.T / scale)
        noise = np.trace(noises, axis1=1, axis2=2)
        widespread, frames = np.empty((p, m)), np.empty((p, m, m))
        for i, matrix in enumerate(noises):
            variances, axes = eigh(np.diag(noise[i] * head.widespread), matrix)
            widespread[i], frames[i] = variances.clip(0), axes.T
        framed = (frames @ z[..., None])[..., 0]
        return cls(courses, z, noise, frames, widespread, framed, v.max())

    def each(self, level: Array, omega: Array | float) -> Array:
        """Return the mean variance of a dimension of each component, shape (p,)."""
        return (level + omega) * self.noise / self.z.shape[1]

    def variances(self, level: Array, omega: Array) -> Array:
        """Return the noise's variances in the first few frames, shape (p, m)."""
        return level[:, None] + omega[:, None] * self.widespread[: len(level)]

    def cost(self, level: Array, omega: Array) -> Array:
        """Return each component's log determinant and priors, shape (p,)."""
        logs = np.log(self.variances(level, omega)).sum(axis=1)
        return logs + LEVEL.cost(level) + WIDESPREAD.cost(omega)

    def update(
        self, level: Array, omega: Array, seen: Array, expected: Array | float
    ) -> tuple[Array, Array]:
        """Return a better λ and ω, from each dimension's residual (equation 5)."""
        p = len(level)
        own = level[:, None] / self.variances(level, omega)
        level, omega = (
            prior.update(
                x, np.sum(part * seen, axis=1), np.sum(part * expected, axis=1)
            )
            for prior, x, part in ((LEVEL, level, own), (WIDESPREAD, omega, 1 - own))
        )
        least = MIN_NOISE * np.vecdot(self.z[:p], self.z[:p]) / self.noise[:p]
        return np.maximum(level, least + MIN_ENERGY), omega
