"""The change in the cost for every candidate at once (equation 6).

Let Σ be the covariance with the other dipoles, and s a time course. A block L with
that time course and a random moment lowers the cost by exactly

    b'(I + A)^-1 b - log det(I + A),    A = L Q L',  b = L r,

where Q = (s ⊗ I)'Σ^-1 (s ⊗ I) and r = (s ⊗ I)'Σ^-1 z are the same for all candidates.
"""

from collections.abc import Sequence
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
        from scipy.linalg import lapack

        p, m = weights.shape
        factors = np.empty((len(courses), m, m + 1))
        phi = others.phi.reshape(-1, p, m)
        for out, course in zip(factors, courses, strict=True):
            used = slice(np.argmax(course != 0), p - np.argmax(course[:p][::-1] != 0))
            scales = course[:p, None] * weights
            framed = (scales[used, :, None] * data.frames[used]).reshape(-1, m)
            lost = others.root @ (phi[:, used].reshape(-1, len(framed)) @ framed)
            total = framed.T @ framed
            total.flat[:: m + 1] += JITTER * np.trace(total) + np.finfo(float).tiny
            out[:, :m] = lapack.dpotrf(total - lost.T @ lost, lower=1)[0]
            out[:, m] = others.residual.reshape(p, m)[used].ravel() @ framed
        return cls(courses, factors)

    @classmethod
    def for_new(cls, data: Components, fit: Scored) -> Self:
        """Scan for a further site, which may have what is left of any component."""
        left = data.noise * (fit.state.level + fit.state.omega)
        courses = np.diag(np.sqrt(left))[: len(fit.weights)]
        return cls.along(courses, data, fit.weights, fit.posterior)

    @classmethod
    def instead_of(
        cls,
        data: Components,
        fit: Scored,
        sites: Sequence[int],
        *,
        extent: bool = False,
    ) -> Self:
        """Scan for one site in place of some; with ``extent`` the first's H stays."""
        state, (n, k), p = fit.state, fit.state.ori.shape, len(fit.weights)
        owner, phi = state.owner, fit.posterior.phi
        taken, first = (owner[:, None] == sites).any(axis=1), owner == sites[0]
        kept = np.repeat(~taken, len(phi) // n).reshape(n, -1)
        kept[first, p + k :] = extent
        others = fit.posterior.of_rows(kept.ravel())
        _, sizes, axes = np.linalg.svd(state.courses[taken], full_matrices=False)
        # A block has unit size, so each of its directions has less.
        courses = np.sqrt(k * first.sum()) * sizes[:, None] * axes
        return cls.along(courses[: first.sum()], data, fit.weights, others)

    def gains(self, blocks: Array) -> Array:
        """Return how far each block (n, k, m) lowers the cost, along each course."""
        n, k, m = blocks.shape
        gains = np.zeros((len(self.courses), n))
        for gain, factors in zip(gains, self.factors.astype(blocks.dtype), strict=True):
            grams, seen = np.empty((k, k, n)), np.empty((k, n))
            for part in chunks(n, k * m):
                rows = (blocks[part].reshape(-1, m) @ factors).reshape(-1, k, m + 1)
                seen[:, part], rows = rows[..., m].T, rows[..., :m]
                grams[..., part] = np.vecdot(rows[:, :, None], rows[:, None]).T
            for j in range(k):  # Gaussian elimination, for all candidates at once
                pivot = 1 + np.maximum(grams[j, j], 0)
                gain += seen[j] ** 2 / pivot - np.log(pivot)
                ratios = grams[j + 1 :, j] / pivot
                seen[j + 1 :] -= ratios * seen[j]
                grams[j + 1 :, j + 1 :] -= ratios[:, None] * grams[j, j + 1 :]
        return gains

    def moments(self, site: Site) -> Array:
        """Return the likeliest moments of a site's dipoles, shape (j, p, k)."""
        j, k = site.sizes.shape
        sizes = site.sizes.reshape(-1, 1) / np.sqrt(j)
        rows = (sizes * site.directions.reshape(j * k, -1)) @ self.factors
        grams = rows[..., :-1] @ rows[..., :-1].mT
        grams += np.eye(j * k) * (1 + JITTER * grams.max())
        amounts = (sizes * np.linalg.solve(grams, rows[..., -1:]))[..., 0]
        return (self.courses.T @ amounts).reshape(-1, j, k).swapaxes(0, 1)
