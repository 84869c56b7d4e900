"""The least-squares value of several candidates at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array, chunks
from ..common.blocks import MIN_PIVOT, gram, orthonormalizer, reduce_pencil, strength
from .alternating import Source
from .fixed_sources import FixedSources
from .least_squares import LeastSquares
from .orientation import MAX_ROUNDS, oriented_improvements

# Two blocks whose overlap leaves a smaller determinant are one, in float32.
SAME_BLOCK = 1e-4


@dataclass(frozen=True)
class CandidatePool:
    """Some candidates, with the fixed sources projected out of them."""

    topographies: Array  # (m, k, rank); mixed so that `rest` is orthonormal
    rest: Array  # (m, k, rank), the part outside the fixed sources' span
    seen: Array  # (m, k, n_times), the residual along `rest`

    @classmethod
    def of(cls, blocks: Array, fixed: FixedSources) -> Self:
        """Project and orthonormalize candidates' blocks, keeping their precision."""
        m, k, rank = blocks.shape
        basis = fixed.basis.astype(blocks.dtype)
        flat = blocks.reshape(-1, rank)
        rest = (flat - (flat @ basis.T) @ basis).reshape(m, k, rank)
        mixing = orthonormalizer(gram(rest), strength(gram(blocks))).astype(rest.dtype)
        rest = mixing @ rest
        seen = rest.reshape(-1, rank) @ fixed.residual.astype(rest.dtype)
        return cls(mixing @ blocks, rest, seen.reshape(m, k, -1))

    def pair_improvements(self) -> Array:
        """Return the improvement by each two whole blocks together, shape (m, m).

        For orthonormal blocks A and B (k, rank) and the residual R, let O = A B',
        E_A = A R R'A', E_B likewise, and X = A R R'B'. Then B adds to A's tr(E_A)

            tr((I - O'O)^-1 (E_B - O'X - X'O + O'E_A O)).

        Below, arrays are (k, k, m, m), with A along the first m and B along the second.
        """
        m, k, _ = self.rest.shape
        own = gram(self.seen).transpose(1, 2, 0).copy()
        rest, seen = (x.transpose(1, 0, 2).copy() for x in (self.rest, self.seen))
        improvements = np.full((m, m), -np.inf, self.rest.dtype)
        for part in chunks(m, 8 * m * k * k):
            later = slice(part.start, m)
            overlap = rest[:, None, part] @ rest[None, :, later].mT
            shared = seen[:, None, part] @ seen[None, :, later].mT
            shared -= np.einsum("abi,bcij->acij", own[..., part] / 2, overlap)
            cross = np.einsum("abij,acij->bcij", overlap, shared)
            numerator = own[:, :, None, later] - cross - cross.swapaxes(0, 1)
            denominator = -np.einsum("abij,acij->bcij", overlap, overlap)
            denominator[range(k), range(k)] += 1
            with np.errstate(all="ignore"):
                apart = reduce_pencil(numerator, denominator) > SAME_BLOCK
                both = np.trace(numerator) + np.trace(own)[part, None]
            np.copyto(improvements[part, later], both, where=apart)
        return np.maximum(improvements, improvements.T)


class Joint:
    """The least-squares value of combinations of some candidates."""

    def __init__(
        self, criterion: LeastSquares, others: Sequence[Source], index: Array
    ) -> None:
        fixed = criterion.fix(others)
        self.index = index
        self._whole = criterion.whole
        self._fixed_value = fixed.value
        self._pool = CandidatePool.of(criterion.dictionary.blocks(index), fixed)

    def values(
        self, combinations: Array, floor: float, max_rounds: int = MAX_ROUNDS
    ) -> Array:
        """Return the value of each row of positions in ``index``.

        A value that cannot beat ``floor`` may be overstated, up to ``floor``.
        """
        overlaps, energies = self._matrices(combinations)
        values = self._fixed_value + whole_improvements(overlaps, energies)
        close = values > floor
        if not self._whole and close.any():
            n = combinations.shape[1]
            improvements = oriented_improvements(
                overlaps[close], energies[close], n, max_rounds
            )[0]
            values[close] = self._fixed_value + improvements
        invisible: Array = np.array(~self._pool.rest.any(axis=(1, 2)))
        return np.where(invisible[combinations].any(axis=1), -np.inf, values)

    def bounds(self, combinations: Array) -> Array:
        """Return the value of each row if its dipoles could turn over time."""
        return self._fixed_value + whole_improvements(*self._matrices(combinations))

    def sources(self, combination: Array) -> list[Source]:
        """Return one combination's sources, with their best joint orientations."""
        blocks = self._pool.topographies[combination]
        if not self._whole:
            matrices = self._matrices(combination[None])
            blocks = (
                oriented_improvements(*matrices, len(combination))[1][0, :, None]
                @ blocks
            )
        return [
            Source(int(index), np.linalg.qr(block[block.any(axis=1)].T)[0].T)
            for index, block in zip(self.index[combination], blocks, strict=True)
        ]

    def _matrices(self, combinations: Array) -> tuple[Array, Array]:
        """Return the Gram and data-energy matrices of each combination's blocks."""
        overlaps = combined_grams(self._pool.rest, combinations)
        np.einsum("cii->ci", overlaps)[:] = 1  # a silent direction then adds nothing
        return overlaps, combined_grams(self._pool.seen, combinations)


def settle(
    criterion: LeastSquares, others: Sequence[Source], index: Sequence[int]
) -> list[Source]:
    """Return the sources at some candidates, with their best joint orientations."""
    return Joint(criterion, others, np.array(index)).sources(np.arange(len(index)))


def combined_grams(blocks: Array, combinations: Array) -> Array:
    """Return the Gram matrix of each combination's stacked blocks, (c, n k, n k)."""
    c, n = combinations.shape
    k = blocks.shape[1]
    slots = [np.unique(column, return_inverse=True) for column in combinations.T]
    out = np.empty((c, n, k, n, k))
    for a, (rows, row) in enumerate(slots):
        out[:, a, :, a] = gram(blocks[rows])[row]
        for b, (columns, column) in enumerate(slots[:a]):
            table = np.tensordot(blocks[rows], blocks[columns], (2, 2))
            out[:, a, :, b] = table[row, :, column]
            out[:, b, :, a] = out[:, a, :, b].mT
    return out.reshape(c, n * k, n * k)


def whole_improvements(
    overlaps: Array, energies: Array, floor: float = MIN_PIVOT
) -> Array:
    """Return the improvement by whole blocks, which bounds that of oriented ones."""
    numerator, denominator = (x.transpose(1, 2, 0).copy() for x in (energies, overlaps))
    reduce_pencil(numerator, denominator, floor)
    return np.trace(numerator)
