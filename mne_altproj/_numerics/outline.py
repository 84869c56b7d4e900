"""Let a patch's outline leave the disc that it started as.

A real patch is no disc, and the disc that fits best often has the wrong size: it
needs cancellation between sulcal walls to imitate the true field. So cells are added
and removed along the edge, from many starts at once. Each step lowers

    rank / 2 * log(misfit) + perimeter / EDGE_LENGTH,

the negative log-probability of the outline when the noise level is unknown.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse import csgraph

from .arrays import Array, largest
from .discs import Discs
from .least_squares import LeastSquares
from .search import OFF_GRID, Source
from .whitening import project_out

# An outline that is longer by this much (m) is e times less likely beforehand.
EDGE_LENGTH = 0.012
# The share of a patch's field that no outline is asked to fit, since the head model
# is not that exact.
FLOOR = 3e-4
# The discs that an outline starts from, among those within REACH (m) of the best.
N_STARTS, REACH = 24, 0.03
# A start that shares more than this of its cells with a better one is skipped.
SAME_START = 0.45
# Discs are mixed in bands of size: from each of these areas (m²) to that many times it.
MIXED_AREAS, MIXED_RANGE = (0.4e-4, 1.2e-4), 4
# A mixture is cut at these shares of the largest area that a patch may have.
SHARES = (0.08, 0.16, 0.25, 0.35, 0.5, 0.7)
MAX_STEPS = 150
# The best few outlines are grown, shrunk and combined, and start again, this often.
N_PARENTS, N_GENERATIONS = 4, 2
# Each patch is outlined this often, as the others' outlines change what it must fit.
N_ROUNDS = 2


def as_source(discs: Discs, outline: Array) -> Source:
    """Return the source whose current is uniform over some locations."""
    field = discs.cells[outline].sum(axis=0, dtype=float)
    return Source(OFF_GRID, field[None] / np.linalg.norm(field))


def refine_outlines(
    criterion: LeastSquares,
    discs: Discs,
    index: Sequence[int],
    owner: Array,
) -> list[Array]:
    """Return an outline for each disc. Those of one ``owner`` go on touching."""
    outlines = [discs.outline(i) for i in index]
    for _ in range(N_ROUNDS if len(index) > 1 else 1):
        for q, disc in enumerate(index):
            sources = [as_source(discs, outline) for outline in outlines]
            held = criterion.hold(sources[:q] + sources[q + 1 :])
            # The field that goes with this source's time course.
            target = held.residual @ (sources[q].fields[0] @ held.residual)
            if size := np.linalg.norm(target):
                partners = set(np.flatnonzero(owner == owner[q])) - {q}
                touch = outlines[partners.pop()] if partners else None
                outlines[q] = _best_outline(
                    discs, held.basis, target / size, disc, outlines[q], touch
                )
    return outlines


def _best_outline(
    discs: Discs,
    basis: Array,
    target: Array,
    disc: int,
    current: Array,
    touch: Array | None,
) -> Array:
    near = discs.near(disc, REACH)
    fields = project_out(basis, discs.dictionary.columns[0][:, near].astype(float))
    starts = sparse.vstack(
        [_best_discs(discs, near, fields, target), *_mixtures(discs, near, fields, target)],
        "csr",
    )
    # One ring beyond all the starts leaves each room to grow.
    seeds = np.union1d(starts.indices, current)
    graph = discs.cortex.graph
    paths = csgraph.dijkstra(graph, indices=seeds, limit=REACH / 3, min_only=True)
    region = np.flatnonzero(np.isfinite(paths))
    inside = np.vstack([np.isin(region, current), starts[:, region].toarray()])
    walk = _Walk(discs, region, basis, target)
    ends = np.vstack([inside[:1], walk.pieces(walk.descend(inside))])
    for _ in range(N_GENERATIONS):
        ends = np.vstack([ends, walk.pieces(walk.descend(walk.offspring(ends)))])
    costs = walk.cost(ends)
    if touch is not None:
        beside = np.isin(region, np.r_[touch, graph[touch].indices])
        costs[1:][~(ends[1:] & beside).any(axis=1)] = np.inf
    return region[ends[costs.argmin()]]


def _mixtures(
    discs: Discs, near: Array, fields: Array, target: Array
) -> Iterator[sparse.csr_array]:
    """Yield the densest parts of the best non-negative mixtures of nearby discs.

    That problem is convex, so it finds a folded patch which no one disc is like.
    """
    members, areas = discs.members[near], discs.cortex.areas
    sizes = members @ areas
    norms = np.linalg.norm(discs.dictionary.candidates.blocks(near)[:, 0], axis=1)
    for least in MIXED_AREAS:
        used = np.flatnonzero((sizes >= least) & (sizes < MIXED_RANGE * least))
        if not len(used):
            continue
        try:
            weights = nnls(fields[:, used], target)[0]
        except RuntimeError:  # it did not converge, and the other starts must do
            continue
        density = (weights / (norms * sizes)[used]) @ members[used]
        order = largest(np.where(density > 0, density, -np.inf), len(density))
        inside = np.cumsum(areas[order]) <= discs.max_area * np.c_[list(SHARES)]
        inside = np.unique(inside[inside.any(axis=1)], axis=0)
        row, cell = np.nonzero(inside)
        shape = len(inside), len(areas)
        yield sparse.csr_array((np.ones(len(row), bool), (row, order[cell])), shape)


def _best_discs(
    discs: Discs, near: Array, fields: Array, target: Array
) -> sparse.csr_array:
    """Return the members of nearby discs that fit well and differ from one another."""
    fits = (target @ fields) ** 2 / np.maximum(np.sum(fields**2, axis=0), FLOOR)
    members = discs.members[near[largest(fits, 8 * N_STARTS)]]
    shared = (members.astype(np.float32) @ members.T).toarray()
    alike = shared > SAME_START * (
        shared.diagonal()[:, None] + shared.diagonal() - shared
    )
    chosen, is_open = [], np.ones(len(alike), bool)
    while is_open.any() and len(chosen) < N_STARTS:
        chosen.append(is_open.argmax())
        is_open &= ~alike[chosen[-1]]
    return members[np.array(chosen)]


class _Walk:
    """Outlines within a region, as rows that say which cells are inside."""

    def __init__(self, discs: Discs, region: Array, basis: Array, target: Array):
        cortex = discs.cortex
        self.fields = project_out(basis, discs.cells[region].T.astype(float)).T
        self.seen, self.own = self.fields @ target, np.vecdot(self.fields, self.fields)
        self.weight = (len(target) - len(basis)) / 2
        self.areas, self.max_area = cortex.areas[region], discs.max_area
        # The border between two cells is taken as that between regular hexagons.
        rows = cortex.graph[region]
        side = np.sqrt(cortex.areas / (1.5 * np.sqrt(3)))
        rows.data = (side[rows.indices] + side[region].repeat(np.diff(rows.indptr))) / 2
        self.rim = rows.sum(axis=1) / EDGE_LENGTH
        self.borders = rows[:, region] / EDGE_LENGTH

    def cost(self, inside: Array) -> Array:
        """Return each outline's negative log-probability."""
        fields = inside @ self.fields
        perimeter = np.vecdot(inside, self.rim - inside @ self.borders)
        return self._misfit(inside @ self.seen, np.vecdot(fields, fields)) + perimeter

    def descend(self, inside: Array) -> Array:
        """Add or remove the best cell on each outline's edge, while that gains."""
        inside, going = inside.copy(), np.arange(len(inside))
        fields = inside @ self.fields
        for _ in range(MAX_STEPS):
            now, field = inside[going], fields[going]
            shared = (self.borders @ now.T).T
            room = self.max_area - now @ self.areas
            on_edge = np.where(
                now,
                (shared > 0) & (shared < self.rim * (1 - FLOOR)),
                (shared > 0) & (self.areas <= room[:, None]),
            )
            row, cell = np.nonzero(on_edge)
            sign = np.where(now[row, cell], -1, 1)
            seen, power = now @ self.seen, np.vecdot(field, field)
            overlap = (field @ self.fields.T)[row, cell]
            change = np.zeros(now.shape)
            change[row, cell] = (
                self._misfit(
                    seen[row] + sign * self.seen[cell],
                    power[row] + 2 * sign * overlap + self.own[cell],
                )
                - self._misfit(seen, power)[row]
                + sign * (self.rim[cell] - 2 * shared[row, cell])
            )
            gains = change.min(axis=1) < -FLOOR
            going, cell = going[gains], change.argmin(axis=1)[gains]
            if not len(going):
                break
            inside[going, cell] ^= True
            fields[going] += (
                np.where(inside[going, cell], 1, -1)[:, None] * self.fields[cell]
            )
        return inside

    def offspring(self, outlines: Array) -> Array:
        """Return the best outlines with a ring more or less, and their combinations."""
        costs = self.cost(outlines)
        distinct = np.unique(costs.round(6), return_index=True)[1]
        parents = outlines[distinct[:N_PARENTS]]
        grown = parents | (parents @ self.borders > 0)
        shrunk = parents & (~parents @ self.borders == 0)
        a, b = (parents[i] for i in np.triu_indices(len(parents), 1))
        young = np.vstack([grown, shrunk, a | b, a & b])
        return young[young.any(axis=1) & (young @ self.areas <= self.max_area)]

    def pieces(self, inside: Array) -> Array:
        """Keep the largest connected piece of each outline."""
        for row in inside:
            cells = np.flatnonzero(row)
            piece = csgraph.connected_components(self.borders[cells][:, cells])[1]
            row[cells] = piece == np.bincount(piece, self.areas[cells]).argmax()
        return inside

    def _misfit(self, seen: Array, power: Array) -> Array:
        fit = seen**2 / np.maximum(power, FLOOR**3 * self.own.max())
        return self.weight * np.log(np.maximum(1 - fit, 0) + FLOOR)
