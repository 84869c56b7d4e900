"""Pairs of locations that mirror each other in the brain's midline."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..common.arrays import Array
from ..search.candidates import Candidates

# The directions in which the brain's extent is compared with its mirror image's.
N_DIRECTIONS = 200
# In m. Turning the plane by a radian costs as much as this mismatch in one direction.
# That keeps it in place in a sphere, which every plane mirrors.
TURN_COST = 0.03
# In m. The two dipoles of a pair lie at least this far from the midline: nearer, they
# only cancel. A partner lies within this distance of the exact mirror image.
MIN_SIDE = 0.008
MAX_MISMATCH = 0.012


@dataclass(frozen=True)
class Midline:
    """The plane of the points p with p @ normal = offset."""

    normal: Array  # (3,), to the right
    offset: float

    @classmethod
    def of(cls, pos: Array) -> Self:
        """Find the midline of a whole brain's locations (n, 3), in the head frame.

        It is the plane near the head's own in which the outline best mirrors itself.
        """
        from scipy.optimize import least_squares

        ways = np.random.default_rng(0).normal(size=(N_DIRECTIONS, 3))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        outline = pos[np.unique((ways @ pos.T).argmax(axis=1))]
        across = pos[np.unique((ways * [-1, 1, 1] @ pos.T).argmax(axis=1))]
        outline = np.vstack([outline, across])
        extents = (ways @ outline.T).max(axis=1)

        def plane(x: Array) -> Any:
            normal = np.r_[1, x[:2]] / np.linalg.norm(np.r_[1, x[:2]])
            return cls(normal, float(pos.mean(axis=0) @ normal + x[2]))

        def mismatch(x: Array) -> Array:
            mirrored = (ways @ plane(x).reflect(outline).T).max(axis=1)
            return np.r_[mirrored - extents, TURN_COST * x[:2]]

        return plane(least_squares(mismatch, np.zeros(3), x_scale=[1, 1, 0.1]).x)

    def reflect(self, pos: Array) -> Array:
        """Return the mirror images of points (..., 3)."""
        return pos - 2 * (pos @ self.normal - self.offset)[..., None] * self.normal

    def pairs(self, pos: Array) -> Array:
        """Return each location on the left and its partner, shape (n_pairs, 2)."""
        from scipy.spatial import KDTree

        side = pos @ self.normal - self.offset
        left = np.flatnonzero(side <= -MIN_SIDE)
        right = np.flatnonzero(side >= MIN_SIDE)
        if not len(left) or not len(right):
            return np.empty((0, 2), int)
        apart, partner = KDTree(pos[right]).query(self.reflect(pos[left]))
        return np.c_[left, right[partner]][apart <= MAX_MISMATCH]


@dataclass(frozen=True)
class Pairs:
    """Candidates of two locations each: the left one's block, then the right one's."""

    single: Candidates
    index: Array  # (n_pairs, 2)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of pairs, of fields in each, and the whitened rank."""
        _, k, rank = self.single.shape
        return len(self.index), 2 * k, rank

    def blocks(self, index: Array | slice) -> Array:
        """Return some pairs' whitened fields, shape (n, 2 k, rank)."""
        return self.single.blocks(self.index[index].ravel()).reshape(
            -1, *self.shape[1:]
        )

    def subset(self, index: Array) -> Self:
        """Keep some pairs."""
        return type(self)(self.single, self.index[index])

    def along(self, axes: Array) -> Self:
        """Keep the whitened dimensions along some orthonormal rows."""
        return type(self)(self.single.along(axes), self.index)
