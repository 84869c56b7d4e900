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

TINY = np.finfo(float).tiny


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
        factors = [_factors_along(x, data, weights, others) for x in courses]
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
    def of(cls, total: Array, explained: Array, seen: Array, j: int) -> Self:
        """Prepare a scan with Q = total - explained'explained, and r = seen."""
        return cls(_factors(total, explained, seen).reshape(j, -1, len(total) + 1))

    def gains(self, blocks: Array) -> Array:
        """Return how far each candidate's blocks (n, j, k, m) lower the cost."""
        return _gains(blocks, self.factors.astype(blocks.dtype, copy=False))


def _factors_along(
    course: Array, data: Components, weights: Array, others: Posterior
) -> Array:
    """Return R and r for one time course, shape (m, m + 1)."""
    p, m = weights.shape
    active = np.flatnonzero(course[:p])
    used = slice(active[0], active[-1] + 1) if len(active) else slice(p)
    scales = weights[used] * course[used, None]
    framed = (scales[..., None] * data.frames[used]).reshape(-1, m)  # B^-1/2 (s ⊗ I)
    phi = others.phi.reshape(-1, p, m)[:, used].reshape(-1, len(framed))
    explained = others.root @ (phi @ framed)
    seen = others.residual.reshape(p, m)[used].ravel() @ framed
    return _factors(framed.T @ framed, explained, seen)


def _factors(total: Array, explained: Array, seen: Array) -> Array:
    """Return the Cholesky factor of total - explained'explained, and then ``seen``."""
    from scipy.linalg import lapack

    size = len(total)
    left = total - explained.T @ explained
    left.reshape(-1)[:: size + 1] += JITTER * total.trace() + TINY
    factors = np.empty((size, size + 1))
    factors[:, :-1] = lapack.dpotrf(left.T, lower=1, overwrite_a=1)[0]
    factors[:, -1] = seen
    return factors


def _gains(blocks: Array, factors: Array) -> Array:
    """Return equation 6 for blocks (n, j, k, m), shape (n,)."""
    n, j, k, m = blocks.shape
    size = j * k
    grams = np.empty((size, size, n))
    seen = np.empty((size, n))
    for part in chunks(n, size * j * m):
        rows = factors.mT[:, None] @ blocks[part].transpose(1, 2, 3, 0)
        rows = rows.reshape(size, j * m + 1, -1)
        seen[:, part] = rows[:, -1]
        grams[..., part] = np.einsum("amn,bmn->abn", rows[:, :-1], rows[:, :-1])
    pivots = np.empty((size, n))
    for i in range(size):  # Gaussian elimination, for all candidates at once
        pivots[i] = 1 + np.maximum(grams[i, i], 0)
        if i + 1 < size:
            ratios = grams[i + 1 :, i] / pivots[i]
            seen[i + 1 :] -= ratios * seen[i]
            grams[i + 1 :, i + 1 :] -= ratios[:, None] * grams[i, i + 1 :]
    return (seen**2 / pivots - np.log(pivots)).sum(axis=0)
