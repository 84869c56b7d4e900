"""The candidates of a search, in a form that is quick to scan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..common.arrays import Array, chunks
from ..common.blocks import (
    SILENT,
    gram,
    inverse_root,
    orthonormalizer,
    strength,
    weakest_last,
)
from .candidates import Candidates, Principal, StoredTopographies

# A candidate this much weaker than the strongest has only rounding for a field,
# as a radial dipole in a sphere or any dipole at its centre has.
DEAD = 1e-6


@dataclass(frozen=True)
class Dictionary:
    """Candidates, with an orthonormal float32 copy for fast scans."""

    candidates: Candidates
    unit: Array  # (k, n, rank), the copy; a silent direction is zero
    usable: Array  # (n,); false where a candidate has no field
    pos: Array  # (n, 3), m
    n_dipoles: int = 1  # that share a block equally, each with one direction

    @classmethod
    def build(cls, candidates: Candidates, pos: Array, *, sort: bool = False) -> Self:
        """Whiten and orthonormalize all; ``sort`` puts the weakest direction last."""
        n, k, rank = candidates.shape
        unit = np.empty((k, n, rank), np.float32)
        power = np.empty(n)
        for part in chunks(n, k * rank):
            with np.errstate(invalid="ignore"):  # a field that is not finite is dead
                blocks = candidates.blocks(part)
                grams = gram(blocks)
                power[part] = strength(grams)
                if k == 1:  # a product of 1 x 1 matrices is slow
                    scales = orthonormalizer(grams, power[part])
                    np.multiply(
                        blocks[:, 0], scales[:, 0], unit[0, part], casting="unsafe"
                    )
                    continue
                mixing = (_sorted if sort and k == 3 else orthonormalizer)(
                    grams, power[part]
                )
                unit[:, part] = (mixing @ blocks).swapaxes(0, 1)
        power[~np.isfinite(power)] = 0
        usable = power > DEAD**2 * power.max()
        unit[:, ~usable] = 0
        return cls(candidates, unit, usable, pos)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def k(self) -> int:
        """The topographies in each candidate's block."""
        return len(self.unit)

    def subset(self, index: Array) -> Self:
        """Keep some candidates."""
        return replace(
            self,
            candidates=self.candidates.subset(index),
            unit=self.unit.take(index, axis=1),
            usable=self.usable[index],
            pos=self.pos[index],
        )

    @cached_property
    def has_radial(self) -> bool:
        """Whether the last direction has a field anywhere; in a sphere it has none."""
        return any(self.unit[-1, part].any() for part in chunks(*self.unit.shape[1:]))

    @cached_property
    def reduced(self) -> Self:
        """A view of a sorted dictionary without the weakest directions."""
        candidates = Principal(self.candidates, self.k - 1)
        return replace(self, candidates=candidates, unit=self.unit[:-1])

    def along(self, axes: Array, index: Array) -> Self:
        """Keep some candidates, in the dimensions along some orthonormal rows."""
        stored = StoredTopographies(self.candidates.along(axes).blocks(index))
        return replace(self.build(stored, self.pos[index]), n_dipoles=self.n_dipoles)

    def blocks(self, index: Array) -> Array:
        """Return some candidates' topographies in float64, shape (m, k, rank)."""
        return self.candidates.blocks(index)

    def rough_blocks(self, index: Array) -> Array:
        """Return the same spans from the float32 copy."""
        return np.ascontiguousarray(self.unit.swapaxes(0, 1)[index])

    def inner(self, rows: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the products (k, m, n) of rows (m, rank) with the copy, in chunks."""
        rows = rows.astype(np.float32)
        for part in chunks(len(self.usable), self.k * len(rows)):
            unit = self.unit[:, part]
            if len(rows) == 2:  # BLAS is slow with a matrix of two rows
                yield part, np.stack([unit @ row for row in rows], axis=1)
            else:
                yield part, rows @ unit.mT

    @property
    def grams(self) -> Array:
        """The products within each block of the copy, shape (k, k, 1)."""
        return np.eye(self.k, dtype=np.float32)[..., None]


def _sorted(grams: Array, power: Array) -> Array:
    """Return orthonormalizers whose last row is each block's weakest direction."""
    turns = weakest_last(grams)
    floor = SILENT**2 * power
    turned = (turns @ grams @ turns.mT).transpose(1, 2, 0)
    # The weakest direction's field is orthogonal to the others already.
    first = inverse_root(turned[0, 0], floor)
    overlap = turned[0, 1] * first
    turns[:, 0] *= first[:, None]
    turns[:, 1] -= overlap[:, None] * turns[:, 0]
    turns[:, 1] *= inverse_root(turned[1, 1] - overlap**2, floor)[:, None]
    turns[:, 2] *= inverse_root(turned[2, 2], floor)[:, None]
    return turns
