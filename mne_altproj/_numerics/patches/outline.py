"""Let a patch's outline leave the disc that it started as.

A real patch is no disc, and the disc that fits best often has the wrong size: it
needs cancellation between sulcal walls to imitate the true field. This module
proposes starts, from which ``outline_descent`` goes on.

With R (rank, n_times) the residual of the other patches and a (rank,) this one's
topography, the outline is fitted to t = R R'a, the field along its own time course. The
starts are the discs whose topographies d have the largest (d t)² / (d d), and the
densest cells of the mixture w >= 0 of discs that minimizes |t - sum_j w_j d_j|.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csgraph

from ..common.arrays import Array, largest
from ..common.whitening import project_out
from ..search.alternating import OFF_GRID, Source
from ..search.least_squares import LeastSquares
from .discs import Discs
from .outline_descent import FLOOR, OutlineDescent

# In m. Starts lie within REACH of the best disc, and outlines grow GROWTH past them.
REACH, GROWTH = 0.03, 0.008
# The discs to start from. One that shares more of its cells with a better is skipped.
N_STARTS, SAME_START = 12, 0.45
# Discs are mixed in bands of size: from each of these areas (m²) to four times it.
MIXED_AREAS, MIXED_RANGE = (0.3e-4, 0.8e-4, 2e-4), 4
# A mixture is cut at these fractions of the largest area that a patch may have.
FRACTIONS = (0.08, 0.16, 0.25, 0.35, 0.5, 0.7)
# The best outlines breed new starts this often.
N_GENERATIONS = 2
# This many discs show a neighbourhood's fields, down to this fraction of their power.
N_SAMPLED, NEGLIGIBLE_AXIS = 700, 1e-7


def as_source(discs: Discs, outline: Array) -> Source:
    """Return the source whose current is uniform over some locations."""
    topography = discs.cells[outline].sum(axis=0, dtype=float)
    return Source(OFF_GRID, topography[None] / np.linalg.norm(topography))


def refine_outlines(
    criterion: LeastSquares,
    discs: Discs,
    index: Sequence[int],
    owner: Array,
) -> list[Array]:
    """Return an outline for each disc. Those of one ``owner`` go on touching."""
    outlines = [discs.outline(i) for i in index]
    # The others' outlines change what a patch must fit, so all adjust before and after.
    for widely in (False, True, False) if len(index) > 1 else (True,):
        for q, disc in enumerate(index):
            sources = [as_source(discs, outline) for outline in outlines]
            fixed = criterion.fix(sources[:q] + sources[q + 1 :])
            # The field that goes with this source's time course.
            target = fixed.residual @ (sources[q].topographies[0] @ fixed.residual)
            if not (size := np.linalg.norm(target)):
                continue
            around = _Around(discs, disc, fixed.basis, target / size)
            partners = set(np.flatnonzero(owner == owner[q])) - {q}
            touch = outlines[partners.pop()] if partners else None
            outlines[q] = around.best_outline(outlines[q], touch, widely=widely)
    return outlines


class _Around:
    """The cortex around a disc, in the few dimensions that its fields fill."""

    def __init__(self, discs: Discs, disc: int, basis: Array, target: Array) -> None:
        self.discs, self.near = discs, discs.near(disc, REACH)
        sample = discs.dictionary.candidates.blocks(_thinned(self.near))[:, 0]
        sample = project_out(basis, sample.T / np.linalg.norm(sample, axis=1))
        power, axes = np.linalg.eigh(sample @ sample.T)
        self.axes = axes[:, power >= NEGLIGIBLE_AXIS * power[-1]]
        self.target, self.rank = target @ self.axes, len(target) - len(basis)

    def best_outline(
        self, current: Array, touch: Array | None, *, widely: bool
    ) -> Array:
        """Return the best outline from the current one or, ``widely``, from many."""
        discs, graph = self.discs, self.discs.cortex.graph
        starts = [current, *self._starts()] if widely else [current]
        seeds = np.unique(np.concatenate(starts))
        paths = csgraph.dijkstra(graph, indices=seeds, limit=GROWTH, min_only=True)
        region = np.flatnonzero(np.isfinite(paths))
        inside = np.array([np.isin(region, start) for start in starts])
        descent = OutlineDescent(
            discs, region, discs.cells[region] @ self.axes, self.target, self.rank
        )
        ends = np.vstack([inside[:1], descent.descend(inside)])
        for _ in range(N_GENERATIONS * widely):
            ends = np.vstack([ends, descent.descend(descent.offspring(ends))])
        costs = descent.cost(ends)
        if touch is not None:
            beside = np.isin(region, np.r_[touch, graph[touch].indices])
            costs[1:][~(ends[1:] & beside).any(axis=1)] = np.inf
        return region[ends[costs.argmin()]]

    def _starts(self) -> Iterator[Array]:
        whole = self.discs.dictionary.candidates.blocks(self.near)[:, 0]
        sizes = np.linalg.norm(whole, axis=1)
        topographies = whole @ self.axes / sizes[:, None]
        yield from self._best_discs(topographies)
        yield from self._mixtures(topographies, sizes)

    def _best_discs(self, topographies: Array) -> Iterator[Array]:
        """Yield nearby discs that fit well and differ from one another."""
        fits = (topographies @ self.target) ** 2 / np.vecdot(
            topographies, topographies
        ).clip(FLOOR)
        best = self.near[largest(fits, 8 * N_STARTS)]
        members = self.discs.members[best]
        shared = (members.astype(np.float32) @ members.T).toarray()
        joined = shared.diagonal()[:, None] + shared.diagonal() - shared
        is_open = np.ones(len(best), bool)
        for _ in range(N_STARTS):
            if is_open.any():
                yield self.discs.outline(best[i := is_open.argmax()])
                is_open &= shared[i] <= SAME_START * joined[i]

    def _mixtures(self, topographies: Array, sizes: Array) -> Iterator[Array]:
        """Yield the densest parts of the best non-negative mixtures of nearby discs.

        That problem is convex, so it finds a folded patch which no one disc is like.
        """
        members, cells = self.discs.members[self.near], self.discs.cortex.areas
        areas = members @ cells
        for least in MIXED_AREAS:
            used = _thinned(
                np.flatnonzero((areas >= least) & (areas < MIXED_RANGE * least))
            )
            if not len(used):
                continue
            try:
                weights = nnls(topographies[used].T, self.target)[0]
            except RuntimeError:  # it did not converge, and the other starts must do
                continue
            density = (weights / (sizes * areas)[used]) @ members[used]
            order = np.flatnonzero(density)
            order = order[np.argsort(-density[order], kind="stable")]
            limits = self.discs.max_area * np.array(FRACTIONS)
            ends = np.unique(np.searchsorted(np.cumsum(cells[order]), limits))
            yield from (order[:end] for end in ends if end)


def _thinned(index: Array) -> Array:
    return index[:: 1 + len(index) // N_SAMPLED]
