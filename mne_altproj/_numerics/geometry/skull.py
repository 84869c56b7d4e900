"""The space that dipoles may lie in."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.interpolation import ball

# The triangles nearest a point; together they surround the nearest spot.
N_WALLS = 6


def sphere_centre(points: Array) -> Array:
    """Return the centre of the sphere that fits some points (n, 3)."""
    design = np.c_[2 * points, np.ones(len(points))]
    return np.linalg.lstsq(design, np.vecdot(points, points))[0][:3]


@dataclass(frozen=True)
class Skull:
    """The inside of a sphere, or of a closed surface if that is given."""

    centre: Array
    radius: float = np.inf
    walls: Array | None = None  # (m, 3), the middle of each triangle
    normals: Array | None = None  # (m, 3), outward

    @classmethod
    def of_surface(cls, points: Array, tris: Array) -> Self:
        """Describe a surface; its centre is that of the sphere that fits it best."""
        centre = sphere_centre(points)
        corners = points[tris]
        normals = np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))
        walls = corners.mean(axis=1)
        normals *= np.sign(np.sum(normals * (walls - centre)))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return cls(centre, walls=walls, normals=normals)

    def depth(self, points: Array) -> tuple[Array, Array]:
        """Return how far inside some points lie, and the way out from each."""
        if self.walls is None or self.normals is None:
            sizes = np.linalg.norm(points - self.centre, axis=1)
            outward = (points - self.centre) / np.where(sizes > 0, sizes, 1)[:, None]
            return self.radius - sizes, outward
        farness = np.vecdot(self.walls, self.walls) - 2 * points @ self.walls.T
        near = np.argpartition(farness, N_WALLS, axis=1)[:, :N_WALLS]
        each = np.arange(len(points))
        depths = np.vecdot(self.walls[near] - points[:, None], self.normals[near])
        return depths.min(axis=1), self.normals[near[each, depths.argmin(axis=1)]]

    def filling(self, n: int, margin: float) -> Array:
        """Return at most n points that fill the inside evenly, to within a margin."""
        radius = self.radius
        if self.walls is not None:
            radius = np.linalg.norm(self.walls - self.centre, axis=1).max()
        points = self.centre + radius * ball(n)
        return np.array(points[self.depth(points)[0] > margin])

    def confine(self, points: Array, margins: Array) -> Array:
        """Move points inward to their margins; a corner takes one move per wall."""
        points = points.copy()
        moving = np.arange(len(points))
        for _ in range(N_WALLS):
            depths, outward = self.depth(points[moving])
            lack = np.maximum(margins[moving] - depths, 0)
            points[moving] -= lack[:, None] * outward
            moving = moving[lack > 0]
        return points
