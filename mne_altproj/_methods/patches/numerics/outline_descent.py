"""Add and remove cells along the edge of many outlines at once.

An outline is a row x (n_cells,) of zeros and ones. With F (n_cells, m) the cells'
fields and t (m,) the field to be fitted, in errors of unit variance, f = x F is its
own, and each step lowers

    m / 2 * log(m + t t - (f t)² / (f f)) + perimeter(x) / EDGE_LENGTH
        + (log(area(x) / wanted) / AREA_SPREAD)² / 2.

That is the negative log-probability of an outline, if the errors may be larger than
stated.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...._numerics.common.arrays import Array
from ...._numerics.geometry.cortex import Cortex

# An outline that is longer by this much (m) is e times less likely beforehand.
EDGE_LENGTH = 0.012
# The standard deviation of the log of the area, around the one that is wanted.
AREA_SPREAD = 0.05
# A smaller change in the cost, or relative change in a length, is taken for rounding.
ROUNDING = 3e-4
# Descents end within this many steps, unless the mesh is very fine.
MAX_STEPS = 150
# The number of outlines that breed.
N_PARENTS = 4


class OutlineDescent:
    """Outlines within a region, as rows that say which cells are inside."""

    def __init__(
        self,
        cortex: Cortex,
        region: Array,
        topographies: Array,
        target: Array,
        area: float,
        max_area: float,
    ) -> None:
        self.topographies = topographies
        self.seen = self.topographies @ target
        self.own = np.vecdot(self.topographies, self.topographies)
        self.n_dimensions = len(target)
        self.energy = target @ target
        self.areas = cortex.areas[region]
        self.area = area
        self.max_area = max_area
        # The border between two cells is taken as that between regular hexagons.
        rows = cortex.graph[region]
        side = np.sqrt(cortex.areas / (1.5 * np.sqrt(3)))
        rows.data = (side[rows.indices] + side[region].repeat(np.diff(rows.indptr))) / 2
        self.rim = rows.sum(axis=1) / EDGE_LENGTH
        self.borders = rows[:, region] / EDGE_LENGTH

    def cost(self, inside: Array) -> Array:
        """Return each outline's negative log-probability."""
        topographies = inside @ self.topographies
        perimeter = np.vecdot(inside, self.rim - inside @ self.borders)
        power = np.vecdot(topographies, topographies)
        return self._misfit(inside @ self.seen, power, inside @ self.areas) + perimeter

    def descend(self, inside: Array) -> Array:
        """Add or remove the best cell on each outline's edge, while that improves."""
        if not len(inside):
            return inside
        inside = inside.copy()
        going = np.arange(len(inside))
        topographies = inside @ self.topographies
        for _ in range(MAX_STEPS):
            now = inside[going]
            topography = topographies[going]
            shared = (self.borders @ now.T).T
            area = now @ self.areas
            room = self.max_area - area
            on_edge = np.where(
                now,
                (shared > 0) & (shared < self.rim * (1 - ROUNDING)),
                (shared > 0) & (self.areas <= room[:, None]),
            )
            row, cell = np.nonzero(on_edge)
            sign = np.where(now[row, cell], -1, 1)
            seen = now @ self.seen
            power = np.vecdot(topography, topography)
            overlap = (topography @ self.topographies.T)[row, cell]
            change = np.zeros(now.shape)
            change[row, cell] = (
                self._misfit(
                    seen[row] + sign * self.seen[cell],
                    power[row] + 2 * sign * overlap + self.own[cell],
                    area[row] + sign * self.areas[cell],
                )
                - self._misfit(seen, power, area)[row]
                + sign * (self.rim[cell] - 2 * shared[row, cell])
            )
            improvements = change.min(axis=1) < -ROUNDING
            going = going[improvements]
            cell = change.argmin(axis=1)[improvements]
            if not len(going):
                break
            inside[going, cell] ^= True
            topographies[going] += (
                np.where(inside[going, cell], 1, -1)[:, None] * self.topographies[cell]
            )
        return self._largest_pieces(inside)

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

    def _largest_pieces(self, inside: Array) -> Array:
        """Keep the largest connected piece of each outline."""
        row, cell = np.nonzero(inside)
        node = np.cumsum(inside).reshape(inside.shape) - 1
        a, b = self.borders.nonzero()
        which, edge = np.nonzero(inside[:, a] & inside[:, b])
        ends = node[which, a[edge]], node[which, b[edge]]
        links = sparse.csr_array((np.ones(len(edge)), ends), (len(row), len(row)))
        piece = csgraph.connected_components(links)[1]
        sizes = np.zeros(inside.shape)
        sizes[row, cell] = np.bincount(piece, self.areas[cell])[piece]
        kept = piece[node[np.arange(len(inside)), sizes.argmax(axis=1)]]
        inside[row, cell] = piece == kept[row]
        return inside

    def _misfit(self, seen: Array, power: Array, area: Array) -> Array:
        explained = seen**2 / np.maximum(power, ROUNDING**3 * self.own.max())
        left = np.maximum(self.energy - explained, 0)
        of_field = self.n_dimensions * np.log(self.n_dimensions + left)
        of_area = (np.log((area / self.area).clip(ROUNDING)) / AREA_SPREAD) ** 2
        return (of_field + of_area) / 2
