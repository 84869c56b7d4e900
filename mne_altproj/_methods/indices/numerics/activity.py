"""Multi-source activity indices, and the filters that go with them.

Equation numbers are those of Piotrowski, Gutiérrez, Yamada and Żygierewicz,
"Reduced-rank neural activity index for EEG/MEG multi-source localization".

Everything is in the frame where the data's covariance is the identity and the
noise's is ``1 / ratios``. For fields A there, S is A'A and G is A' diag(ratios) A.
MAI is then, but for a constant, the least-squares criterion for the "data"
``diag(sqrt(ratios))``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._numerics.common.arrays import Array, chunks
from ...._numerics.common.blocks import SILENT, gram, orthonormalizer, strength
from ...._numerics.common.whitening import SAVED_ROUNDING
from ...._numerics.search.alternating import Source
from ...._numerics.search.candidates import StoredTopographies
from ...._numerics.search.dictionary import Dictionary
from ...._numerics.search.joint import combined_grams, whole_improvements
from ...._numerics.search.least_squares import ExhaustedError, LeastSquares

# Eigenvalues of G or S below this fraction of the largest are rounding.
SINGULAR = 1e-14


@dataclass(frozen=True)
class Frame:
    """The frame of two covariances."""

    transform: Array  # (rank, rank), from whitened coordinates
    ratios: Array  # the data's variance over the noise's, along each axis, rising

    @classmethod
    def of(cls, data_cov: Array, reg: float) -> Self:
        """Add ``reg`` times the identity to a whitened covariance and the noise's."""
        variances, axes = np.linalg.eigh(data_cov)
        ratios = (variances.clip(0) + reg) / (1 + reg)
        floor = max(SINGULAR * ratios[-1], SAVED_ROUNDING * min(1, ratios[-1]))
        if ratios[0] <= floor:
            raise ValueError(
                f"The data's covariance has rank {np.count_nonzero(ratios > floor)} "
                f"and the noise's {len(ratios)}: it has too few samples, or lost rank "
                "to cleaning that the noise did not get. Raise reg, or add samples."
            )
        return cls(axes.T / np.sqrt((1 + reg) * ratios)[:, None], ratios)


def terms(kind: str, G: Array, S: Array, n_columns: Array) -> Array:
    """Return what each rank adds to T1 (equation 11) or T2 (23), shape (c, size).

    The index is the sum of the first r. ``n_columns`` counts the fields that are not
    silent; ranks past that add nothing.
    """
    size = G.shape[-1]
    values, vectors = np.linalg.eigh(G if kind == "t1" else S)
    values = values[:, ::-1]
    vectors = vectors[..., ::-1]
    visible = (np.arange(size) < n_columns[:, None]) & (
        values > SINGULAR * values[:, :1]
    )
    vectors = vectors / np.sqrt(np.where(visible, values, np.inf))[:, None]
    if kind == "t2":
        return np.einsum("cij,cij->cj", vectors, G @ vectors) - visible
    inverse = np.linalg.inv(vectors.mT @ S @ vectors + np.eye(size) * ~visible[:, None])
    return np.einsum("cii->ci", inverse) - 1


class Indices:
    """Every candidate's fields in one frame, and the indices that they give."""

    def __init__(self, topographies: Array, ratios: Array, pos: Array) -> None:
        self.topographies = topographies
        self.ratios = ratios
        # What every direction has in common would only drown the float32 screen.
        excess = ratios - ratios[0]
        self._excess = float(excess.sum())
        data = np.diag(np.sqrt(excess))[:, excess >= SINGULAR * excess[-1]]
        self.guide = LeastSquares(
            Dictionary.build(StoredTopographies(topographies), pos), data, whole=True
        )
        self.usable = self.guide.dictionary.usable
        topographies[~self.usable] = 0
        n, k, rank = topographies.shape
        self.S = gram(topographies)
        self.G = np.empty((n, k, k))
        for part in chunks(n, k * rank):
            self.G[part] = gram(topographies[part] * np.sqrt(ratios))
        #: Makes each block orthonormal in S, which leaves MAI as it is.
        self.mixing = orthonormalizer(self.S, strength(self.S))
        self.n_columns = np.count_nonzero(self.mixing.any(axis=2), axis=1)

    def source(self, index: int) -> Source:
        """Return a candidate as a whole block."""
        block = self.mixing[index] @ self.topographies[index]
        return Source(index, block[block.any(axis=1)])

    def mai(self, sources: Sequence[Source]) -> float:
        """Return equation 5."""
        n_columns = sum(len(source.topographies) for source in sources)
        common = n_columns * (self.ratios[0] - 1)
        return float(self.guide.value(sources) * self._excess + common)

    def ai(self) -> Array:
        """Return equation 2 at every candidate, in each block's column space."""
        k = self.S.shape[1]
        visible = np.arange(k)[::-1] < self.n_columns[:, None]
        of_s, of_g = (
            np.sum(1 / np.where(visible, np.linalg.eigvalsh(matrix), np.inf), axis=1)
            for matrix in (self.S, self.G)
        )
        return of_s / np.where(self.usable, of_g, 1)


class Index:
    """MAI, T1 or T2 as a criterion for the search.

    With ``balanced``, every block has the same strength. T1 and T2 then drop what
    sources have in common, and not whichever source is deepest.
    """

    def __init__(
        self, indices: Indices, kind: str, rank: int, *, balanced: bool = False
    ) -> None:
        #: Where a source may be.
        self.allowed = indices.usable
        self.indices = indices
        self.kind = kind
        self.rank = rank
        n, k, _ = indices.topographies.shape
        self._mixing = np.broadcast_to(np.eye(k), (n, k, k))
        if kind == "mai":
            self._mixing = indices.mixing
        elif balanced:
            size = np.sqrt(np.where(indices.usable, np.einsum("nii->n", indices.G), 1))
            self._mixing = self._mixing / size[:, None, None]
        self._own = [self._mixing @ x @ self._mixing.mT for x in (indices.G, indices.S)]
        self._scans: dict[frozenset[int], Array] = {}

    def value(self, sources: Sequence[Source]) -> float:
        """Return the index, as a fraction of its largest possible value."""
        index = np.array([source.index for source in sources])
        return float(self.among([], index).values(np.arange(len(index))[None], 0)[0])

    def best(self, others: Sequence[Source]) -> tuple[Source, float]:
        """Return the best source to add to ``others``, and the value with it."""
        scores = self.scan(others)
        if scores.max() == -np.inf:
            raise ExhaustedError(len(others))
        return self.indices.source(int(scores.argmax())), float(
            scores.max() / self.scale
        )

    @property
    def scale(self) -> float:
        """The index of a source in every direction, without its offset."""
        return float(self.indices.ratios.sum())

    def scan(self, others: Sequence[Source]) -> Array:
        """Return the index with each candidate added; -inf where it cannot be."""
        fixed = sorted(source.index for source in others)
        if frozenset(fixed) in self._scans:
            return self._scans[frozenset(fixed)]
        indices = self.indices
        n, k, rank = indices.topographies.shape
        topographies = self.blocks(fixed).reshape(-1, rank)
        h = len(topographies)
        probes = np.vstack([topographies * indices.ratios, topographies])
        corners = np.split(probes @ topographies.T, 2)
        borders = (indices.topographies.reshape(-1, rank) @ probes.T).reshape(
            n, k, 2 * h
        )
        n_columns = indices.n_columns + indices.n_columns[fixed].sum()
        scores = np.empty(n)
        for part in chunks(n, 4 * (h + k) ** 2):
            sides = np.split(self._mixing[part] @ borders[part], 2, axis=2)
            G, S = np.empty((2, part.stop - part.start, h + k, h + k))
            for out, corner, side, own in zip(
                (G, S), corners, sides, self._own, strict=True
            ):
                out[:, :h, :h] = corner
                out[:, h:, h:] = own[part]
                out[:, h:, :h] = side
                out[:, :h, h:] = side.mT
            scores[part] = self.evaluate(G, S, n_columns[part])
        scores[fixed] = -np.inf
        scores[~self.allowed] = -np.inf
        self._scans[frozenset(fixed)] = scores
        return scores

    def blocks(self, index: Sequence[int] | Array) -> Array:
        """Return some candidates' fields as this index scales them."""
        return self._mixing[index] @ self.indices.topographies[index]

    def evaluate(self, G: Array, S: Array, n_columns: Array) -> Array:
        """Return the index for stacks of G and S."""
        if self.kind != "mai":
            return terms(self.kind, G, S, n_columns)[:, : self.rank].sum(axis=1)
        np.einsum("cii->ci", S)[:] = 1  # a silent field then adds nothing
        return whole_improvements(S, G, SILENT**3) - n_columns

    def among(self, fixed: Sequence[Source], index: Array) -> "_Among":
        """Return the index for combinations of some candidates; none may be fixed."""
        return _Among(self, index)


@dataclass
class _Among:
    criterion: Index
    index: Array

    def matrices(self, combinations: Array) -> tuple[Array, Array, Array]:
        """Return G, S and the number of columns of each combination."""
        indices = self.criterion.indices
        blocks = self.criterion.blocks(self.index)
        return (
            combined_grams(blocks * np.sqrt(indices.ratios), combinations),
            combined_grams(blocks, combinations),
            indices.n_columns[self.index][combinations].sum(axis=1),
        )

    def values(self, combinations: Array, floor: float) -> Array:
        return (
            self.criterion.evaluate(*self.matrices(combinations)) / self.criterion.scale
        )

    def sources(self, combination: Array) -> list[Source]:
        return [self.criterion.indices.source(int(i)) for i in self.index[combination]]


def spatial_filter(topographies: Array, rank: int) -> Array:
    """Return the LCMV filter (7) for rows of fields, or MV-PURE (15) in less rank.

    With the fields' SVD, A = V s U', S is U s^2 U' and the filter is U_r s_r^-1 V_r'.
    """
    turn, sizes, axes = np.linalg.svd(topographies, full_matrices=False)
    return (turn[:, :rank] / sizes[:rank]) @ axes[:rank]
