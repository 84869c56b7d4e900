"""Refinement in a head whose fields cost the same for one point as for hundreds.

A BEM's set-up takes seconds. So the fields are computed once in a cloud around each
dipole, and the descent runs in polynomials fitted to those. A second, small cloud where
it ended makes them exact there, and the descent is run again.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..common.arrays import Array
from ..common.interpolation import LocalField, ball, local_fields
from ..solver.task import REACH
from .skull import Skull

T = TypeVar("T")
# Some points (m, 3) to those of them that have fields, and the fields (m, 3, n).
Compute = Callable[[Array], tuple[Array, Array]]

# The points of a wide cloud, of radius REACH: twice the 35 terms of a quartic.
N_WIDE, DEGREE = 70, 4
# The points and the radius (m) of a small cloud, which pins the field and its slopes.
N_SMALL, SMALL = 14, 0.0015
# In m. A dipole this far from every wide cloud's centre needs one of its own.
FAR = 0.008
# In m. This near a small cloud's centre, fields are right to a part in 10,000 or so.
EXACT = 0.001
# In m. Beyond this distance from every centre, a polynomial is not to be believed.
MAX_REACH = 1.25 * REACH
# Each round moves a dipole by up to MAX_REACH, so this many cross the head.
MAX_ROUNDS = 10


class SampledFields:
    """The fields around some dipoles, as interpolated between computed points."""

    def __init__(self, compute: Compute, skull: Skull, margin: float, min_depth: float):
        self._compute, self._skull = compute, skull
        self._margin, self._min_depth = margin, min_depth
        self._points, self._fields = np.empty((0, 3)), np.empty(0)
        self._wide = np.empty((0, 3))
        self._models: list[LocalField] = []

    def __call__(self, points: Array) -> Array | None:
        """Return the fields (m, 3, n) at some points; None if one is out of reach."""
        if _apart(points, self._centres).max() > MAX_REACH:
            return None
        return local_fields(self._models, points)

    def sample(self, pos: Array) -> None:
        """Compute fields around some places, in one call."""
        pos = np.unique(pos, axis=0)
        far = pos[_apart(pos, self._wide) > FAR]
        # A BEM is least exact by its surface, so only the small clouds go near that.
        clouds = [
            self._cloud(pos, SMALL * ball(N_SMALL), self._min_depth),
            self._cloud(far, REACH * ball(N_WIDE), self._margin),
        ]
        points, topographies = self._compute(np.vstack([pos, *clouds]))
        self._wide, self._points = np.r_[self._wide, far], np.r_[self._points, points]
        self._fields = (
            np.r_[self._fields, topographies] if len(self._fields) else topographies
        )
        kept = self._centres[_apart(self._centres, pos) > FAR]
        self._models = [self._fitted(centre) for centre in np.r_[kept, pos]]

    def converge(self, run: Callable[[], tuple[Array, T]]) -> tuple[T, bool]:
        """Repeat a descent, which gives its end, until the fields are exact there."""
        pos, found = run()
        for _ in range(MAX_ROUNDS):
            if _apart(pos, self._centres).max() <= EXACT:
                return found, True
            self.sample(pos)
            pos, found = run()
        return found, False

    @property
    def _centres(self) -> Array:
        return np.reshape([model.centre for model in self._models], (-1, 3))

    def _cloud(self, centres: Array, offsets: Array, depth: float) -> Array:
        points = (centres[:, None] + offsets).reshape(-1, 3)
        return self._skull.confine(points, np.full(len(points), depth))

    def _fitted(self, centre: Array) -> LocalField:
        near = _apart(self._points, centre[None]) <= REACH + FAR
        known = self._points[near], self._fields[near]
        return LocalField.fit(centre, *known, DEGREE, SMALL / REACH)


def _apart(points: Array, others: Array) -> Array:
    """Return each point's distance from the nearest of the others."""
    distances = np.linalg.norm(points[:, None] - others, axis=2)
    return distances.min(axis=1, initial=np.inf)
