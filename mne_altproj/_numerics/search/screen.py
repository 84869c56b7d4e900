"""Equation 20 for all candidates at once, in float32, with a bound on its error.

For a candidate's topography l, data Y and the projector Q = I - U'U off the fixed
sources' basis U, the improvement is

    l'Q Y Y'Q l / l'Q l.

For a block of k topographies, both are k x k matrices, and it is their largest
generalized eigenvalue, or the sum of all if the block counts as a whole.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..common.arrays import Array
from ..common.blocks import cofactor_sum, reduce_pencil, top_eigenvalue
from .alternating import Source
from .dictionary import Dictionary
from .fixed_sources import FixedSources

# Bound on the float32 error of sums of products of unit vectors.
SCREEN_ERROR = 16 * float(np.finfo(np.float32).eps)
# Bound on the relative float32 error of the closed-form eigenvalue.
CUBIC_ERROR = 1e-3
# Sources whose products are kept: a full model, and the loose forms of a few.
KEPT_PRODUCTS = 24


class Screen:
    """The rough improvement (n,) of each candidate, and its slack (n,)."""

    def __init__(self, dictionary: Dictionary, data: Array, *, whole: bool) -> None:
        self.dictionary = dictionary
        self.data = data
        self.whole = whole
        self._products: WeakKeyDictionary[Source, Array] = WeakKeyDictionary()
        self._energy: Array = np.empty(0)  # the matrices l'C l, (k, k, n)

    def updated(self, fixed: FixedSources) -> tuple[Array, Array]:
        """Screen from each source's own products, of which most are known already.

        With C = Y Y', w = U l and z = U C l, the ratio is that of
        l'C l - 2 w'z + w'(U C U')w to 1 - w'w. Its error grows with the data's energy.
        """
        k, n, _ = self.dictionary.unit.shape
        known = [np.empty((2, k, 0, n), np.float32), *self.products(fixed.sources)]
        w, z = fixed.unmix.astype(np.float32) @ np.concatenate(known, axis=2)
        explained = fixed.explained.astype(np.float32)
        z -= (explained @ explained.T / 2) @ w
        cross = _inner(w, z)
        numerator = self._energy - cross - cross.transpose(1, 0, 2)
        # Nearly collinear sources magnify the error of w and z.
        error = SCREEN_ERROR * float(np.abs(fixed.unmix).sum(axis=1).max(initial=1))
        return self._ratios(numerator, self.dictionary.grams - _inner(w, w), error, 1.0)

    def afresh(self, fixed: FixedSources) -> tuple[Array, Array]:
        """Screen from the residual Q Y: slower, but the error shrinks with it."""
        k, n, _ = self.dictionary.unit.shape
        rows = np.vstack([fixed.basis, fixed.residual.T])
        h = len(fixed.basis)
        numerator, lost = np.empty((2, k, k, n), np.float32)
        for part, seen in self.dictionary.inner(rows):
            lost[..., part] = _inner(seen[:, :h], seen[:, :h])
            numerator[..., part] = _inner(seen[:, h:], seen[:, h:])
        left = float(np.vdot(fixed.residual, fixed.residual))
        return self._ratios(numerator, self.dictionary.grams - lost, SCREEN_ERROR, left)

    def products(self, sources: Sequence[Source]) -> list[Array]:
        """Return a'l and a'C l for each source's j topographies, shape (2, k, j, n).

        What is not known yet takes one pass over the candidates, as does l'C l.
        """
        k, n, _ = self.dictionary.unit.shape
        new = [source for source in sources if source not in self._products]
        own = np.vstack([self.data.T[:0], *(source.topographies for source in new)])
        rows = [own, own @ self.data @ self.data.T]
        h = 2 * len(own)
        is_first = not self._energy.size
        if is_first:
            rows = [*rows, self.data.T]
            self._energy = np.empty((k, k, n), np.float32)
        both: Array = np.empty((k, h, n), np.float32)
        for part, seen in (
            self.dictionary.inner(np.vstack(rows)) if h or is_first else ()
        ):
            both[..., part] = seen[:, :h]
            if is_first:
                self._energy[..., part] = _inner(seen[:, h:], seen[:, h:])
        both = both.reshape(k, 2, len(own), n).swapaxes(0, 1)
        ends = np.cumsum([len(source.topographies) for source in new], dtype=int)
        self._products.update(zip(new, np.split(both, ends, axis=2), strict=False))
        found = [self._products.pop(source) for source in sources]
        for source in list(self._products)[:-KEPT_PRODUCTS]:
            del self._products[source]
        self._products.update(zip(sources, found, strict=True))  # now the newest
        return found

    def _ratios(
        self, numerator: Array, denominator: Array, error: float, energy: float
    ) -> tuple[Array, Array]:
        """Solve pencils (k, k, n), whose entries have this relative ``error``."""
        with np.errstate(all="ignore"):  # spanned candidates get the largest slack
            others = cofactor_sum(denominator)
            smallest = reduce_pencil(numerator, denominator) / others
            ratios = np.trace(numerator) if self.whole else top_eigenvalue(numerator)
            slack = error * (energy + np.abs(ratios)) / smallest
            if len(numerator) == 3 and not self.whole:
                slack += CUBIC_ERROR * np.abs(ratios)
        lost = ~(smallest > error)
        ratios[lost] = 0
        slack[lost] = 1
        return ratios, slack


def _inner(first: Array, second: Array) -> Array:
    """Multiply two stacks (k, m, n) over m, which gives (k, k, n)."""
    return np.einsum("amn,bmn->abn", first, second)
