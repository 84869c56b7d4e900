"""The least-squares criterion of Alternating Projection.

The value of sources with topographies A is tr(P_A Y Y') / tr(Y Y'), the fraction of the
data's energy in their span (equation 13). A scan has two stages. A float32 screen
scores every candidate with a bound on its own rounding error. Every candidate that the
bound cannot rule out is then scored in float64, so the winner is exact.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.arrays import Array, chunks, largest
from ..common.blocks import SILENT, gram, orthonormal, orthonormalizer, strength
from ..common.whitening import compress, project_out
from .alternating import OFF_GRID, Source
from .dictionary import Dictionary
from .fixed_sources import DEPENDENT, FixedSources
from .orientation import oriented_improvements
from .screen import Screen

# With more contenders than this, a second screen is cheaper than scoring them.
MANY_CONTENDERS = 300
# A score map is right to this fraction of the data's energy, or better.
MAP_ERROR = 1e-3
# Sets of sources whose projection is kept: those of the last iteration.
KEPT_PROJECTIONS = 8
# The rounds in which the dipoles of one candidate turn together.
TURNING_ROUNDS = 4


class ExhaustedError(ValueError):
    """No candidate is left that adds a new direction to the model."""

    def __str__(self) -> str:
        return (
            f"The source space holds only {self.args[0]} independent sources. "
            "Ask for fewer, or search a larger region."
        )


class LeastSquares:
    """Score candidates by the energy that they explain, given other sources.

    A source is the one best direction in its candidate's block, as a dipole is.
    With ``whole`` it is the entire block, each field with its own time course.
    """

    def __init__(self, dictionary: Dictionary, data: Array, *, whole: bool = False):
        self.dictionary = dictionary
        self.whole = whole or dictionary.k == 1
        data = compress(data)
        self.energy = float(np.vdot(data, data))
        self.data = data / (np.sqrt(self.energy) or 1)
        self._screen = Screen(dictionary, self.data, whole=self.whole)
        self._projections: dict[tuple[tuple[Source, ...], float], FixedSources] = {}
        self._best: dict[frozenset[Source], tuple[Source, float]] = {}

    def fix(
        self, sources: Sequence[Source], dependent: float = DEPENDENT
    ) -> FixedSources:
        """Project ``sources`` out of the data (equation 19)."""
        key = tuple(sources), dependent
        if key not in self._projections:
            if len(self._projections) >= KEPT_PROJECTIONS:
                del self._projections[next(iter(self._projections))]
            self._projections[key] = FixedSources.of(key[0], self.data, dependent)
        return self._projections[key]

    def value(self, sources: Sequence[Source]) -> float:
        """Return the fraction of the data's energy that ``sources`` explain."""
        return self.fix(sources).value

    def courses(self, fixed: FixedSources) -> Array:
        """Return orthonormal rows that span the fixed sources' time courses."""
        _, sizes, rows = np.linalg.svd(fixed.explained, full_matrices=False)
        return rows[sizes > DEPENDENT]

    def beside(self, sources: Sequence[Source]) -> "LeastSquares | None":
        """Return the criterion for data with other time courses, if there are any."""
        rest = project_out(self.courses(self.fix(sources)), self.data.T).T
        if np.linalg.norm(rest) < SILENT:
            return None
        return LeastSquares(self.dictionary, rest, whole=self.whole)

    def best(self, others: Sequence[Source]) -> tuple[Source, float]:
        """Return the best source to add to ``others``, and the value with it."""
        key = frozenset(others)
        if key not in self._best:
            fixed = self.fix(others)
            source, improvement = self._scan(fixed, np.inf)[1:]
            if source is None:
                raise ExhaustedError(len(others))
            self._best[key] = source, fixed.value + improvement
        return self._best[key]

    def score_map(self, others: Sequence[Source]) -> Array:
        """Return the value with each candidate added."""
        fixed = self.fix(others)
        return fixed.value + np.maximum(self._scan(fixed, MAP_ERROR)[0], 0)

    def score_maps(self, sources: Sequence[Source]) -> Array:
        """Return the fit in percent as each source moves, shape (n_sources, n)."""
        maps = np.empty((len(sources), len(self.dictionary.usable)), np.float32)
        self._screen.products(sources)
        for q in range(len(sources)):
            maps[q] = 100 * self.score_map([*sources[:q], *sources[q + 1 :]])
        return maps

    def shortlist(self, fixed: FixedSources, n: int) -> Array:
        """Return up to n of the best candidates, best first, by the screen alone."""
        # An updated screen is too rough beside the fixed sources, where the best lie.
        improvements = self._screen.afresh(fixed)[0]
        return largest(np.where(self._open(fixed), improvements, -np.inf), n)

    def neighbours(self, source: Source, n: int) -> Array:
        """Return the n candidates whose fields are most like a source's."""
        overlaps = self._screen.products([source])[0][0]
        likeness = np.square(overlaps).sum(axis=(0, 1))
        return largest(np.where(self.dictionary.usable, likeness, -np.inf), n)

    def place(self, index: Array, fixed: FixedSources) -> tuple[Array, Source | None]:
        """Return some candidates' improvements (equation 20), and the best one."""
        blocks = self.dictionary.blocks(index)
        if self.dictionary.n_dipoles > 1:
            return self._place_several(index, fixed, blocks)
        n, k, rank = blocks.shape
        flat = blocks.reshape(-1, rank)
        rest = flat - (flat @ fixed.basis.T) @ fixed.basis
        power = np.vecdot(blocks, blocks).max(axis=1)
        mixing = orthonormalizer(gram(rest.reshape(n, k, rank)), power)
        energy = gram(mixing @ (rest @ fixed.residual).reshape(n, k, -1))
        visible: Any = mixing.any(axis=2)
        if self.whole:
            improvements = np.einsum("nii->n", energy)
        else:  # the shift keeps a silent direction from winning a tie at zero
            energy -= np.eye(k) * ~visible[:, None]
            improvements = np.linalg.eigvalsh(energy)[:, -1]
        improvements = np.where(visible[:, 0], improvements, -np.inf)
        i = int(improvements.argmax())
        if not visible[i, 0]:
            return improvements, None
        rows = mixing[i, visible[i]]
        if not self.whole:
            rows = np.linalg.eigh(energy[i])[1][:, -1:].T @ mixing[i]
        return improvements, Source(int(index[i]), orthonormal(rows @ blocks[i]))

    def _place_several(
        self, index: Array, fixed: FixedSources, blocks: Array
    ) -> tuple[Array, Source | None]:
        """Place candidates of several dipoles, for which the screen is only a bound."""
        n, size, rank = blocks.shape
        each = self.dictionary.n_dipoles
        own = blocks.reshape(n * each, -1, rank)
        rest: Array = project_out(fixed.basis, own.reshape(-1, rank).T).T
        rest = rest.reshape(own.shape)
        mixing = orthonormalizer(gram(rest), strength(gram(own)))
        rest = (mixing @ rest).reshape(blocks.shape)
        overlaps = rest @ rest.mT
        np.einsum("nii->ni", overlaps)[:] = 1  # a silent direction then adds nothing
        seen = (rest.reshape(-1, rank) @ fixed.residual).reshape(n, size, -1)
        improvements, ways = oriented_improvements(
            overlaps, seen @ seen.mT, each, TURNING_ROUNDS
        )
        visible: Any = np.abs(mixing).reshape(n, each, -1).sum(axis=2).min(axis=1) > 0
        improvements = np.where(visible, improvements, -np.inf)
        i = int(improvements.argmax())
        if not visible[i]:
            return improvements, None
        best = slice(each * i, each * (i + 1))
        topographies = (ways[i, :, None] @ mixing[best] @ own[best])[:, 0]
        return improvements, Source(int(index[i]), np.linalg.qr(topographies.T)[0].T)

    def _open(self, fixed: FixedSources) -> Array:
        is_open = self.dictionary.usable.copy()
        is_open[[s.index for s in fixed.sources if s.index != OFF_GRID]] = False
        return is_open

    def _scan(
        self, fixed: FixedSources, accuracy: float
    ) -> tuple[Array, Source | None, float]:
        """Return all improvements, the best source and its own."""
        is_open = self._open(fixed)
        for screen in (self._screen.updated, self._screen.afresh):
            improvements, slack = screen(fixed)
            improvements[~is_open] = -np.inf
            ceiling = improvements + slack
            pending = is_open & (ceiling >= (improvements - slack).max())
            if np.count_nonzero(pending) <= MANY_CONTENDERS:
                break
        pending |= is_open & (slack > accuracy)
        winner = None
        top = -np.inf
        while pending.any():
            index = np.flatnonzero(pending)
            for part in chunks(len(index), self.dictionary.unit[:, 0].size):
                exact, source = self.place(index[part], fixed)
                improvements[index[part]] = exact
                if exact.max() > top:
                    winner = source
                    top = float(exact.max())
            is_open[index] = False
            pending = is_open & (ceiling >= top)
        return improvements, winner, top
