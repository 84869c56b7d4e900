"""The data's components in time, and the noise of each (equations 1 and 2)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.covariance import shrunk
from .head import HeadFields
from .priors import LEVEL, ROUGH_AT_FIRST, WIDESPREAD_AT_FIRST
from .sample import Sample

# Noise is at least this fraction of a component's energy, or rounding would be fitted.
MIN_NOISE = 1e-10
# A component with less of the data's energy than this is rounding itself.
MIN_ENERGY = 1e-18
# The component that is taken to be noise. In filtered data it has half the level.
NOISE_COMPONENT = 6
# The attributes that have a row for each component.
BY_ROW = (
    "courses",
    "z",
    "noise",
    "frames",
    "widespread",
    "rough",
    "framed",
    "is_seen",
)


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
    rough: Array  # (p, m), the diagonal of tr(V_i) R there
    framed: Array  # (p, m), z_i in its frame
    floor: float  # the largest v_i
    is_seen: Array  # (p, m); a part of a joint fit may lack the last rows of a frame
    n_parts: int = 1  # of a joint fit, each of which has components of its own
    least_level: float = 0.0  # of λ

    @classmethod
    def of(cls, sample: Sample, head: HeadFields, most: int) -> Self:
        """Split a sample into at most so many components."""
        from scipy.linalg import eigh

        white = sample.white
        data = head.axes @ white
        scale = float(np.linalg.norm(data)) or 1.0
        data /= scale
        m = len(data)

        weighted = data
        deviations = None
        if sample.n_trials > 1:
            deviations = sample.deviations(head.axes)
            deviations /= scale * np.sqrt(sample.n_trials - 1)
            # Under a wrong covariance, the leading components would pick the noise.
            samples = np.hstack(list(deviations))
            (pooled,) = shrunk(samples[None], np.array([MIN_ENERGY]))
            weighted = np.linalg.solve(np.linalg.cholesky(pooled), data)
        _, sizes, courses = np.linalg.svd(weighted, full_matrices=False)
        rank = int(np.sum(sizes**2 > MIN_ENERGY * sizes[0] ** 2))
        courses = courses[: max(1, min(most, rank))].copy()
        z = courses @ data.T
        # Signs by convention, so that the sampler's draws do not hang on a library's.
        signs = np.where(z @ (head.variances * z[0]) < 0, -1, 1)[:, None]
        courses *= signs
        z *= signs
        power = np.vecdot(z, z).clip(MIN_ENERGY) / m

        if deviations is None:
            guess = _noise_level(sample, sizes, m, scale)
            v = np.clip(guess, MIN_NOISE * power, power)
            noises = v[:, None, None] * np.eye(m)
        else:
            noises = shrunk((deviations @ courses.T).T, MIN_NOISE * power)
            v = np.trace(noises, axis1=1, axis2=2) / m
        # The sensors' errors follow the signal, and noise alone has none.
        signal = (1 - v / power).clip(0)[:, None, None]
        noises += signal * head.sensor_errors(courses @ white.T / scale)
        noise = np.trace(noises, axis1=1, axis2=2)

        widespread = np.empty((len(z), m))
        frames = np.empty((len(z), m, m))
        for i, matrix in enumerate(noises):
            variances, axes = eigh(noise[i] * head.widespread, matrix)
            widespread[i] = variances.clip(0)
            frames[i] = axes.T
        framed = (frames @ z[..., None])[..., 0]
        rough = noise[:, None] * np.vecdot(frames @ head.rough, frames)
        is_seen = np.ones(z.shape, bool)
        split = cls(
            courses, z, noise, frames, widespread, rough, framed, v.max(), is_seen
        )
        # People differ most along sources, so quiet elsewhere must not scale that down.
        return replace(split, least_level=1.0) if sample.of_people else split

    def leading(self, p: int) -> Self:
        """Keep the first p components."""
        return self.subset(slice(p))

    def subset(self, kept: Array | slice) -> Self:
        """Keep some components."""
        return replace(self, **{name: getattr(self, name)[kept] for name in BY_ROW})

    def each(self, level: Array, omega: Array | float) -> Array:
        """Return the mean variance of a dimension of each component, shape (p,)."""
        return (level + omega) * self.noise / self.is_seen.sum(axis=1)

    def levels(self, level: Array) -> Array:
        """Return λ (..., p) in each frame; what is not seen stays at one."""
        level = level.clip(self.least_level)
        return np.where(self.is_seen[: level.shape[-1]], level[..., None], 1)

    def variances(self, level: Array, omega: Array) -> Array:
        """Return the search's noise variances in the first few frames, shape (p, m)."""
        p = len(level)
        broad = self.widespread[:p] + ROUGH_AT_FIRST * self.rough[:p]
        return self.levels(level) + omega[:, None] * broad

    def cost(self, level: Array, omega: Array) -> Array:
        """Return each component's log determinant and priors, shape (p,)."""
        logs = np.log(self.variances(level, omega)).sum(axis=1)
        return logs + LEVEL.cost(level) + WIDESPREAD_AT_FIRST.cost(omega)

    def update(
        self, level: Array, omega: Array, seen: Array, expected: Array | float
    ) -> tuple[Array, Array]:
        """Return a better λ and ω, from each dimension's residual (equation 5)."""
        p = len(level)
        own = self.levels(level) / self.variances(level, omega)
        rest = 1 - own
        own *= self.is_seen[:p]
        level = LEVEL.update(level, np.sum(own * seen, 1), np.sum(own * expected, 1))
        omega = WIDESPREAD_AT_FIRST.update(
            omega, np.sum(rest * seen, 1), np.sum(rest * expected, 1)
        )
        least = MIN_NOISE * np.vecdot(self.z[:p], self.z[:p]) / self.noise[:p]
        return np.maximum(level, least + MIN_ENERGY).clip(self.least_level), omega


def _noise_level(sample: Sample, sizes: Array, m: int, scale: float) -> float:
    """Guess the noise's variance in a leading component; λ mends what that misses.

    ``sizes`` are the singular values of the data, which were divided by ``scale``.
    """
    n_times = sample.white.shape[1]
    is_long = sample.p_value is None and sample.n_independent > NOISE_COMPONENT + 1
    if is_long and len(sizes) > NOISE_COMPONENT:
        return float(2 * sizes[NOISE_COMPONENT] ** 2 / m)
    # A short window has no component that is sure to show the noise.
    stated = sample.background.energy / min(sample.n_independent, n_times) / scale**2
    return float(stated if np.isfinite(stated) else 2 * sizes[-1] ** 2 / m)
