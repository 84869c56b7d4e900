"""What a search chooses among: each candidate is a small block of topographies."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..common.arrays import Array, chunks
from ..common.blocks import gram, weakest_last


class Candidates(Protocol):
    """Anything that gives its candidates' fields on demand, in float64."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of candidates, of fields in each, and the whitened rank."""

    def blocks(self, index: Array | slice) -> Array:
        """Return some candidates' whitened fields as a new array, (n, k, rank)."""

    def subset(self, index: Array) -> Self:
        """Keep some candidates."""

    def along(self, axes: Array) -> Self:
        """Keep the whitened dimensions along some rows, in their precision."""


@dataclass(frozen=True)
class WhitenedLeadField:
    """A lead field that is whitened piece by piece, and so never copied whole."""

    lead_field: Array  # (n_rows, n_all_locations, k), in any precision and memory order
    rows: Array  # its row for each column of the whitener
    locations: Array  # its location for each candidate
    whitener: Array  # (rank, n_channels)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of locations, of orientations, and the whitened rank."""
        return len(self.locations), self.lead_field.shape[2], len(self.whitener)

    def measured(self, index: Array | slice) -> Array:
        """Return some locations' fields as measured, shape (n, k, n_channels)."""
        where = _as_slice(self.locations[index])
        return self.lead_field.transpose(1, 2, 0)[where][..., _as_slice(self.rows)]

    def blocks(self, index: Array | slice) -> Array:
        """Return some locations' whitened fields, shape (n, k, rank)."""
        topographies = self.measured(index)
        flat = topographies.reshape(-1, len(self.rows))
        flat = flat.astype(self.whitener.dtype, copy=False)
        return (flat @ self.whitener.T).reshape(len(topographies), *self.shape[1:])

    def subset(self, index: Array) -> Self:
        """Keep some locations."""
        return replace(self, locations=self.locations[index])

    def along(self, axes: Array) -> Self:
        """Keep the whitened dimensions along some orthonormal rows."""
        return replace(self, whitener=(axes @ self.whitener).astype(axes.dtype))

    def detached(self) -> Self:
        """Return a copy that owns just the part of the lead field that it uses."""
        n, k, _ = self.shape
        topographies = np.empty((n, k, len(self.rows)), self.lead_field.dtype.type)
        for part in chunks(n, topographies[0].size):
            topographies[part] = self.measured(part)
        return replace(
            self,
            lead_field=topographies.transpose(2, 0, 1),
            rows=np.arange(len(self.rows)),
            locations=np.arange(n),
        )


@dataclass(frozen=True)
class Principal:
    """Free dipoles without their weakest direction."""

    full: Candidates
    k: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of locations, k, and the whitened rank."""
        n, _, rank = self.full.shape
        return n, self.k, rank

    def blocks(self, index: Array | slice) -> Array:
        """Return some locations' whitened fields, shape (n, k, rank)."""
        blocks = self.full.blocks(index)
        return weakest_last(gram(blocks))[:, : self.k] @ blocks

    def subset(self, index: Array) -> Self:
        """Keep some locations."""
        return type(self)(self.full.subset(index), self.k)

    def along(self, axes: Array) -> Self:
        """Keep the whitened dimensions along some orthonormal rows."""
        return type(self)(self.full.along(axes), self.k)


@dataclass(frozen=True)
class StoredTopographies:
    """Candidates whose whitened fields are kept as an array."""

    topographies: Array  # (n, k, rank)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of candidates, of fields in each, and the whitened rank."""
        n, k, rank = self.topographies.shape
        return n, k, rank

    def blocks(self, index: Array | slice) -> Array:
        """Return some candidates' whitened fields as a new array, (n, k, rank)."""
        return self.topographies[index].astype(float, order="C")

    def subset(self, index: Array) -> Self:
        """Keep some candidates."""
        return type(self)(self.topographies[index])

    def along(self, axes: Array) -> Self:
        """Keep the whitened dimensions along some orthonormal rows."""
        n, k, rank = self.shape
        rows = axes.astype(self.topographies.dtype)
        flat = self.topographies.reshape(-1, rank) @ rows.T
        return type(self)(flat.reshape(n, k, -1))


def _as_slice(index: Array) -> Array | slice:
    """Index a run by a slice, which makes no copy."""
    if len(index) and (np.diff(index) == 1).all():
        return slice(index[0], index[-1] + 1)
    return index
