"""Distances, areas and discs on a sampled surface."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..common.arrays import Array

# Discs of one radius lie about this fraction of it apart; outlines fill the gaps.
DISC_SPACING = 0.5
# Distances are found for one cube of centres at a time, with this side (m).
CUBE = 0.02
# Keeps an edge between coincident vertices in a sparse graph (m).
MIN_EDGE = 1e-9


@dataclass(frozen=True)
class Cortex:
    """Locations on a mesh, each standing for the cell of mesh that is nearest to it."""

    pos: Array  # (n, 3), m
    normals: Array  # (n, 3)
    areas: Array  # (n,), m², of the cells
    graph: sparse.csr_array  # (n, n), m: paths on the mesh between adjacent cells
    faces: Array  # (m, 3), the triples of cells that meet

    @classmethod
    def sample(cls, points: Array, tris: Array, used: Array, normals: Array) -> Self:
        """Measure the ``used`` vertices of a full mesh."""
        n = len(used)
        size = len(points)
        ends = np.sort(np.vstack([tris[:, :2], tris[:, 1:], tris[:, ::2]]), axis=1)
        a, b = np.divmod(np.unique(ends[:, 0] * size + ends[:, 1]), size)
        lengths = np.maximum(np.linalg.norm(points[a] - points[b], axis=1), MIN_EDGE)
        reach, cell, graph = _cells(_graph(lengths, a, b, size), used)

        # Mesh beyond a usual step was left out of the source space, and has no cell.
        spacing = np.median(graph.data) if graph.nnz else 0.0
        sides = points[tris[:, 1:]] - points[tris[:, :1]]
        thirds = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 6
        fractions = np.bincount(tris.ravel(), thirds.repeat(3), size)
        near = reach < (spacing if n < size else np.inf) + MIN_EDGE
        areas = np.bincount(cell[near], fractions[near], n)
        faces = cell[tris]
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        return cls(points[used], normals, areas, graph, faces)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Put surfaces together, with no path between them."""
        starts = np.cumsum([0, *(len(part.pos) for part in parts)])
        return cls(
            np.vstack([part.pos for part in parts]),
            np.vstack([part.normals for part in parts]),
            np.concatenate([part.areas for part in parts]),
            sparse.block_diag([part.graph for part in parts], "csr"),
            np.vstack([p.faces + i for p, i in zip(parts, starts, strict=False)]),
        )

    def subset(self, index: Array) -> Self:
        """Keep some locations; paths through the others go, and so do the faces."""
        return type(self)(
            self.pos[index],
            self.normals[index],
            self.areas[index],
            self.graph[index][:, index],
            self.faces[:0],
        )

    def centre_of_mass(self, members: Array) -> Array:
        """Return the mean position of some cells, by their areas."""
        return np.average(self.pos[members], axis=0, weights=self.areas[members])

    def centres(self, radius: float) -> Array:
        """Return well-spread locations, on both walls of each sulcus."""
        if radius == 0:
            return np.arange(len(self.pos))
        facing = np.hstack([self.normals, -self.normals]).argmax(axis=1)
        sheet = csgraph.connected_components(self.graph)[1]
        cubes = np.floor(self.pos / (DISC_SPACING * radius)).astype(int)
        return np.sort(
            np.unique(_keys(np.c_[cubes, facing, sheet]), return_index=True)[1]
        )

    def coarsened(self, step: float) -> tuple[Self, sparse.csr_array]:
        """Join cells that are much closer than a step (m).

        Returns the coarser cortex, and which of these cells each of its own holds.
        """
        n = len(self.pos)
        if self.areas.mean() > step**2 / 4:
            return self, sparse.eye_array(n, format="csr")
        used = self.centres(step / DISC_SPACING)
        _, cell, graph = _cells(self.graph, used)
        holds = sparse.csr_array((np.ones(n), (cell, np.arange(n))), (len(used), n))
        coarse = type(self)(
            self.pos[used],
            self.normals[used],
            holds @ self.areas,
            graph,
            self.faces[:0],
        )
        return coarse, holds

    def cubes(self) -> list[Array]:
        """Split the locations into compact groups."""
        keys = _keys(np.floor(self.pos / CUBE).astype(int))
        order = keys.argsort(kind="stable")
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)

    def distances(self, centres: Array, limits: Array) -> tuple[Array, Array]:
        """Return the locations around some close centres, and the paths to them.

        A path that is longer than its centre's limit is infinite.
        """
        low = self.pos[centres].min(axis=0)
        high = self.pos[centres].max(axis=0)
        outside = self.pos - self.pos.clip(low, high)
        around = np.flatnonzero(np.vecdot(outside, outside) <= limits.max() ** 2)
        local = self.graph[around][:, around]
        starts = np.searchsorted(around, centres)
        paths = np.empty((len(centres), len(around)))
        # The cost grows with the limit's square, and most centres have a short one.
        is_far = limits > limits.max() / 2
        for some in filter(np.any, (is_far, ~is_far)):
            limit = limits[some].max()
            paths[some] = csgraph.dijkstra(local, indices=starts[some], limit=limit)
        return around, paths


def _cells(
    mesh: sparse.csr_array, used: Array
) -> tuple[Array, Array, sparse.csr_array]:
    """Return each vertex's path to a used one, its cell or -1, and the cells' graph."""
    n = len(used)
    reach, _, owner = csgraph.dijkstra(
        mesh, indices=used, return_predecessors=True, min_only=True
    )
    slot = np.full(mesh.shape[0], -1)
    slot[used] = np.arange(n)
    cell = np.where(owner >= 0, slot[owner.clip(0)], -1)

    edges = sparse.triu(mesh, format="coo")
    a, b = edges.coords
    crossing = (cell[a] != cell[b]) & (cell[a] >= 0)
    paths = (reach[a] + edges.data + reach[b])[crossing]
    low, high = np.sort([cell[a][crossing], cell[b][crossing]], axis=0)
    order = paths.argsort()
    shortest = order[np.unique((low * n + high)[order], return_index=True)[1]]
    return reach, cell, _graph(paths[shortest], low[shortest], high[shortest], n)


def _graph(lengths: Array, a: Array, b: Array, n: int) -> sparse.csr_array:
    ends = np.r_[a, b].astype(np.int32), np.r_[b, a].astype(np.int32)
    return sparse.csr_array((np.tile(lengths, 2), ends), (n, n))


def _keys(rows: Array) -> Array:
    """Give equal rows of integers equal numbers."""
    rows = rows - rows.min(axis=0)
    return np.ravel_multi_index(tuple(rows.T), tuple(rows.max(axis=0) + 1))
