"""The sources' terms in the likelihood, kept up to date as one source moves at a time.

Given its time course s, a source with the fields L and the extent F adds the rows
s ⊗ L and √ε s ⊗ F to Φ (equation 3). All that a draw needs of them is ΦB^-1Φ' and
ΦB^-1 z, of which a move changes only that source's rows and columns.
"""

import numpy as np

from ..common.arrays import Array
from .components import Components
from .likelihood import JITTER
from .scan import JointScan


class Terms:
    """Room for some rows of Φ, under the weights B^-1/2 (p, m) of some components."""

    def __init__(self, data: Components, weights: Array, n_rows: int) -> None:
        p, m = weights.shape
        whiteners = weights[..., None] * data.frames
        self._precisions = whiteners.mT @ whiteners  # B^-1, (p, m, m)
        self._weighted_data = ((weights * data.framed)[:, None] @ whiteners)[:, 0]
        self._weighted = np.zeros((p, n_rows, m))  # ΦB^-1
        self._gram = np.zeros((n_rows, n_rows))  # ΦB^-1Φ'
        self._seen = np.zeros(n_rows)  # ΦB^-1 z
        self._is_present = np.zeros(n_rows, bool)

    def put(self, where: Array, rows: Array, courses: Array) -> None:
        """Fill the rows ``where`` (j, n) with fields (j, n, m) and courses (j, p)."""
        for own, fields, course in zip(where, rows, courses, strict=True):
            own = slice(own[0], own[-1] + 1)
            weighted = fields @ self._precisions
            np.multiply(weighted, course[:, None, None], out=self._weighted[:, own])
            products = self._along(course) @ fields.T
            self._gram[:, own] = products
            self._gram[own] = products.T
            self._seen[own] = fields @ (course @ self._weighted_data)
            self._is_present[own] = True

    def remove(self, where: Array) -> None:
        """Leave out some rows."""
        self._is_present[where] = False

    def restore(self, where: Array) -> None:
        """Take back some rows that were left out, if no others have changed since."""
        self._is_present[where] = True

    def scan(self, courses: Array) -> JointScan:
        """Return what is left for one more source with some time courses (j, p)."""
        from scipy.linalg import blas

        j, p = courses.shape
        m = self._weighted.shape[2]
        pairs = courses[:, None] * courses
        total = (pairs @ self._precisions.reshape(p, -1)).reshape(j, j, m, m)
        total = total.swapaxes(1, 2).reshape(j * m, j * m)
        seen = (courses @ self._weighted_data).ravel()

        present = self._is_present.nonzero()[0]
        if not len(present):  # BLAS takes no empty matrix
            return JointScan.of(total, total[:0], seen, j)
        overlaps = [self._along(course)[present] for course in courses]
        both = np.concatenate([*overlaps, self._seen[present, None]], axis=1)
        root = self._root(present)
        both = blas.dtrsm(1, root, both.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
        explained = both[:, :-1]
        return JointScan.of(total, explained, seen - both[:, -1] @ explained, j)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the coefficient of each row from its posterior; zero if it is absent."""
        from scipy.linalg import blas

        present = self._is_present.nonzero()[0]
        root = self._root(present)
        white = blas.dtrsv(root, self._seen[present], lower=1)
        white += rng.standard_normal(len(present))
        coefficients = np.zeros(len(self._seen))
        coefficients[present] = blas.dtrsv(root, white, lower=1, trans=1)
        return coefficients

    def _along(self, course: Array) -> Array:
        """Return ΦB^-1 (s ⊗ I), shape (n_rows, m)."""
        p, n_rows, m = self._weighted.shape
        return (course @ self._weighted.reshape(p, -1)).reshape(n_rows, m)

    def _root(self, present: Array) -> Array:
        """Return the lower Cholesky factor of I + ΦB^-1Φ' for some rows."""
        from scipy.linalg import lapack

        gram = self._gram.take(present, axis=0).take(present, axis=1)
        diagonal = gram.reshape(-1)[:: len(gram) + 1]
        diagonal += 1 + JITTER * diagonal
        return lapack.dpotrf(gram.T, lower=1, overwrite_a=1, clean=0)[0]
