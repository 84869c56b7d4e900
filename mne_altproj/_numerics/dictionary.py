"""The candidates of a search: each is a small block of whitened fields."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from .arrays import Array, chunks
from .blocks import gram, orthonormalizer, strength
from .damping import Damping

# A candidate this much weaker than the strongest has only rounding for a field,
# as a radial dipole in a sphere or any dipole at its centre has.
DEAD = 1e-6


class Candidates(Protocol):
    """Anything that gives its candidates' fields on demand, in float64."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of candidates, of fields in each, and the whitened rank."""

    def blocks(self, index: Array | slice) -> Array:
        """Return some candidates' whitened fields as a new array, (n, k, rank)."""

    def subset(self, index: Array) -> Self:
        """Keep some candidates."""


@dataclass(frozen=True)
class WhitenedGain:
    """A gain matrix that is whitened piece by piece, and so never copied whole."""

    gain: Array  # (n_rows, n_all_locations, k), in any precision and memory order
    rows: Array  # the gain's row for each column of the whitener
    locations: Array  # the gain's location for each candidate
    whitener: Array  # (rank, n_channels)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of locations, of orientations, and the whitened rank."""
        return len(self.locations), self.gain.shape[2], len(self.whitener)

    def fields(self, index: Array | slice) -> Array:
        """Return some locations' fields as measured, shape (n, k, n_channels)."""
        where = _as_slice(self.locations[index])
        return self.gain.transpose(1, 2, 0)[where][..., _as_slice(self.rows)]

    def blocks(self, index: Array | slice) -> Array:
        """Return some locations' whitened fields, shape (n, k, rank)."""
        fields = self.fields(index)
        flat = fields.reshape(-1, len(self.rows)).astype(float, copy=False)
        return (flat @ self.whitener.T).reshape(len(fields), *self.shape[1:])

    def subset(self, index: Array) -> Self:
        """Keep some locations."""
        return replace(self, locations=self.locations[index])

    def detached(self) -> Self:
        """Return a copy that owns just the part of the gain that it uses."""
        n, k, _ = self.shape
        fields = np.empty((n, k, len(self.rows)), self.gain.dtype.type)
        for part in chunks(n, fields[0].size):
            fields[part] = self.fields(part)
        return replace(
            self,
            gain=fields.transpose(2, 0, 1),
            rows=np.arange(len(self.rows)),
            locations=np.arange(n),
        )


@dataclass(frozen=True)
class Principal:
    """Free dipoles along their k strongest directions, strongest first."""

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
        grams = np.nan_to_num(gram(blocks), posinf=0, neginf=0)
        return np.linalg.eigh(grams)[1].mT[:, ::-1][:, : self.k] @ blocks

    def subset(self, index: Array) -> Self:
        """Keep some locations."""
        return type(self)(self.full.subset(index), self.k)


@dataclass(frozen=True)
class StoredFields:
    """Candidates whose whitened fields are kept as an array."""

    fields: Array  # (n, k, rank)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of candidates, of fields in each, and the whitened rank."""
        n, k, rank = self.fields.shape
        return n, k, rank

    def blocks(self, index: Array | slice) -> Array:
        """Return some candidates' whitened fields as a new array, (n, k, rank)."""
        return self.fields[index].astype(float, order="C")

    def subset(self, index: Array) -> Self:
        """Keep some candidates."""
        return type(self)(self.fields[index])


def _as_slice(index: Array) -> Array | slice:
    """Index a run by a slice, which makes no copy."""
    if len(index) and (np.diff(index) == 1).all():
        return slice(index[0], index[-1] + 1)
    return index


@dataclass(frozen=True)
class Dictionary:
    """Candidates, with an orthonormal float32 copy for fast scans.

    Its methods give the topographies after ``damping``, which is never applied to
    the whole copy.
    """

    candidates: Candidates
    columns: Array  # (k, rank, n), the fastest order; a silent direction is zero
    usable: Array  # (n,); false where a candidate has no field
    pos: Array  # (n, 3), m
    damping: Damping
    n_dipoles: int = 1  # that share a block equally, each with one direction

    @classmethod
    def build(cls, candidates: Candidates, pos: Array) -> Self:
        """Whiten and orthonormalize every candidate."""
        n, k, rank = candidates.shape
        columns = np.empty((k, rank, n), np.float32)
        power = np.empty(n)
        for part in chunks(n, k * rank):
            with np.errstate(invalid="ignore"):  # a field that is not finite is dead
                blocks = candidates.blocks(part)
                grams = gram(blocks)
                power[part] = strength(grams)
                mixing = orthonormalizer(grams, power[part])
                if k == 1:  # a product of 1 x 1 matrices is slow
                    blocks *= mixing
                else:
                    blocks = mixing @ blocks
            columns[..., part] = blocks.transpose(1, 2, 0)
        power[~np.isfinite(power)] = 0
        usable = power > DEAD**2 * power.max()
        columns[..., ~usable] = 0
        return cls(candidates, columns, usable, pos, Damping.of(np.empty((0, rank))))

    def subset(self, index: Array) -> Self:
        """Keep some candidates."""
        return type(self)(
            self.candidates.subset(index),
            self.columns.take(index, axis=2),
            self.usable[index],
            self.pos[index],
            self.damping,
            self.n_dipoles,
        )

    @classmethod
    def of_dipoles(cls, gain: Candidates, pos: Array) -> Self:
        """Build the dictionary with each location's faintest direction last."""
        k = gain.shape[1]
        return replace(
            cls.build(Principal(gain, k) if k > 1 else gain, pos), candidates=gain
        )

    @property
    def reduced(self) -> Self:
        """A view of such a dictionary without those directions."""
        candidates = Principal(self.candidates, len(self.columns) - 1)
        return replace(self, candidates=candidates, columns=self.columns[:-1])

    @property
    def unreduced(self) -> Candidates:
        """The candidates with every direction."""
        candidates = self.candidates
        return candidates.full if isinstance(candidates, Principal) else candidates

    def rounded(self, index: Array) -> Self:
        """Keep some candidates, with the float32 copy as all that is known of them."""
        kept = self.subset(index)
        if self.n_dipoles > 1:  # the copy mixes the dipoles of a block
            return kept
        return replace(kept, candidates=StoredFields(kept.columns.transpose(2, 0, 1)))

    def blocks(self, index: Array) -> Array:
        """Return some candidates' topographies in float64, shape (m, k, rank)."""
        return self.damping.apply(self.candidates.blocks(index))

    def rough_blocks(self, index: Array) -> Array:
        """Return the same spans from the float32 copy."""
        blocks = self.columns.take(index, axis=2).transpose(2, 0, 1)
        return self.damping.apply(np.ascontiguousarray(blocks))

    def inner(self, rows: Array, part: slice = slice(None)) -> Array:
        """Return the products of rows (m, rank) with the copy, shape (k, m, n)."""
        return self.damping.apply(rows).astype(np.float32) @ self.columns[..., part]

    @cached_property
    def grams(self) -> Array:
        """The products within each block of the copy, shape (k, k, n or 1)."""
        identity = np.eye(len(self.columns), dtype=np.float32)[..., None]
        axes, variances = self.damping.axes, self.damping.variances
        if not len(axes):
            return identity
        lost = axes * np.sqrt(variances / (1 + variances))[:, None]
        along = lost.astype(np.float32) @ self.columns
        return identity - np.einsum("amn,bmn->abn", along, along)
