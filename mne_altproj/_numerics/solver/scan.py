"""The change in the cost for every candidate at once (equation 6).

Let Σ be the covariance with the other dipoles, and s a time course. A block L with
that time course and a random moment lowers the cost by exactly

    b'(I + A)^-1 b - log det(I + A),    A = L Q L',  b = L r,

where Q = (s ⊗ I)'Σ^-1 (s ⊗ I) and r = (s ⊗ I)'Σ^-1 z are the same for all candidates.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array, chunks
from .components import Components
from .likelihood import JITTER, Posterior, Scored
from .space import Site


@dataclass(frozen=True)
class Scan:
    """What is left for one more site, along each of c time courses."""

    courses: Array  # (c, p)
    factors: Array  # (c, m, m + 1): R with Q = R R', and then r

    @classmethod
    def along(
        cls, courses: Array, data: Components, weights: Array, others: Posterior
    ) -> Self:
        """Prepare a scan, given the weights B^-1/2 (p, m) and the other dipoles."""
        factors = [_factors(x[None], data, weights, others)[0] for x in courses]
        return cls(courses, np.array(factors))

    @classmethod
    def for_new(cls, data: Components, fit: Scored) -> Self:
        """Scan for a further site, which may have what is left of any component."""
        left = data.noise * (fit.state.level + fit.state.omega)
        courses = np.diag(np.sqrt(left))[: len(fit.weights)]
        return cls.along(courses, data, fit.weights, fit.posterior)

    @classmethod
    def instead_of(
        cls, data: Components, fit: Scored, q: int, *, extent: bool = False
    ) -> Self:
        """Scan for a site in place of number q; with ``extent`` that one's H stays."""
        state = fit.state
        n, k = state.ori.shape
        is_own = state.owner == q
        is_kept = np.ones((n, len(fit.posterior.phi) // n), bool)
        is_kept[is_own] = False
        is_kept[is_own, len(fit.weights) + k :] = extent
        others = fit.posterior.of_rows(is_kept.ravel())
        _, sizes, axes = np.linalg.svd(state.courses[is_own], full_matrices=False)
        # A block has unit size, so each of its directions has less.
        courses = np.sqrt(state.ori[is_own].size) * sizes[:, None] * axes
        return cls.along(courses, data, fit.weights, others)

    def gains(self, blocks: Array) -> Array:
        """Return how far each block (n, k, m) lowers the cost, along each course."""
        factors = self.factors.astype(blocks.dtype)
        return np.array([_gains(blocks[:, None], x[None]) for x in factors])

    def moments(self, site: Site) -> Array:
        """Return the likeliest moments of a site's dipoles, shape (j, p, k)."""
        j, k = site.sizes.shape
        sizes = site.sizes.reshape(-1, 1) / np.sqrt(j)
        rows = (sizes * site.directions.reshape(j * k, -1)) @ self.factors
        grams = rows[..., :-1] @ rows[..., :-1].mT
        grams += np.eye(j * k) * (1 + JITTER * grams.max())
        amounts = (sizes * np.linalg.solve(grams, rows[..., -1:]))[..., 0]
        return (self.courses.T @ amounts).reshape(-1, j, k).swapaxes(0, 1)


@dataclass(frozen=True)
class JointScan:
    """What is left for one more site, whose j dipoles have given time courses."""

    factors: Array  # (j, m, j m + 1): R with Q = R R', and then r

    @classmethod
    def along(
        cls, courses: Array, data: Components, weights: Array, others: Posterior
    ) -> Self:
        """Prepare a scan, given the weights B^-1/2 (p, m) and the other dipoles."""
        return cls(_factors(courses, data, weights, others))

    def gains(self, blocks: Array) -> Array:
        """Return how far each candidate's blocks (n, j, k, m) lower the cost."""
        return _gains(blocks, self.factors)


def _factors(
    courses: Array, data: Components, weights: Array, others: Posterior
) -> Array:
    """Return R and r for j time courses together, shape (j, m, j m + 1)."""
    from scipy.linalg import lapack

    p, m = weights.shape
    active = np.flatnonzero(courses[:, :p].any(axis=0))
    used = slice(active[0], active[-1] + 1) if len(active) else slice(p)
    scales = weights[used, :, None] * courses[:, used].T[:, None]
    framed = scales[..., None] * data.frames[used, :, None]
    framed = framed.reshape(-1, len(courses) * m)  # B^-1/2 (s ⊗ I)
    phi = others.phi.reshape(-1, p, m)[:, used].reshape(-1, len(framed))
    explained = others.root @ (phi @ framed)
    total = framed.T @ framed
    total.flat[:: len(total) + 1] += JITTER * np.trace(total) + np.finfo(float).tiny

    factors = np.empty((len(total), len(total) + 1))
    factors[:, :-1] = lapack.dpotrf(total - explained.T @ explained, lower=1)[0]
    factors[:, -1] = others.residual.reshape(p, m)[used].ravel() @ framed
    return factors.reshape(len(courses), m, -1)


def _gains(blocks: Array, factors: Array) -> Array:
    """Return equation 6 for blocks (n, j, k, m), shape (n,)."""
    n, j, k, m = blocks.shape
    size = j * k
    grams = np.empty((size, size, n))
    seen = np.empty((size, n))
    for part in chunks(n, size * j * m):
        rows = blocks[part].swapaxes(0, 1).reshape(j, -1, m) @ factors
        rows = rows.reshape(j, -1, k, j * m + 1).swapaxes(0, 1)
        rows = rows.reshape(-1, size, j * m + 1)
        seen[:, part] = rows[..., -1].T
        rows = rows[..., :-1]
        grams[..., part] = np.vecdot(rows[:, :, None], rows[:, None]).T
    gains = np.zeros(n)
    for i in range(size):  # Gaussian elimination, for all candidates at once
        pivot = 1 + np.maximum(grams[i, i], 0)
        gains += seen[i] ** 2 / pivot - np.log(pivot)
        if i + 1 < size:
            ratios = grams[i + 1 :, i] / pivot
            seen[i + 1 :] -= ratios * seen[i]
            grams[i + 1 :, i + 1 :] -= ratios[:, None] * grams[i, i + 1 :]
    return gains
