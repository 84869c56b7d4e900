"""Refinement in a head whose fields cost the same for one point as for hundreds.

The fields are computed once in a cloud around each dipole, and the descent runs in
polynomials fitted to those. A small cloud at the centre makes them exact there. If the
descent ends elsewhere, that place gets a small cloud too, and the descent is run again.
"""

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.interpolation import LocalField, ball, local_fields
from ...._numerics.geometry.skull import Skull
from ...._numerics.solver.task import REACH
from .state import MIN_DEPTH

# The points of a wide cloud, of radius REACH: twice the 35 terms of a quartic.
N_WIDE = 70
DEGREE = 4
# The points and the radius (m) of a small cloud, which pins the field and its slopes.
N_SMALL = 30
SMALL = 0.004
# In m. A dipole this far from every wide cloud's centre needs one of its own.
FAR = 0.008
# In m. This near a small cloud's centre, fields are right to a part in 10,000 or so.
EXACT = 0.003
# In m. Beyond this distance from every centre, a polynomial is not to be believed.
MAX_REACH = 1.25 * REACH


class SampledFields:
    """The fields around some dipoles, as interpolated between computed points."""

    def __init__(self, skull: Skull, margin: float) -> None:
        self._skull = skull
        self._margin = margin
        self._points, self._wide = np.empty((2, 0, 3))
        self._fields: list[Array] = []
        self._models: list[LocalField] = []

    def __call__(self, points: Array) -> Array | None:
        """Return the fields (m, 3, n) at some points; None if one is out of reach."""
        if _apart(points, self._centres).max() > MAX_REACH:
            return None
        return local_fields(self._models, points)

    def is_exact(self, pos: Array) -> bool:
        """Return whether the fields are exact at some places."""
        return bool(_apart(pos, self._centres).max() <= EXACT)

    def is_covered(self, pos: Array) -> bool:
        """Return whether some places lie well within the wide clouds."""
        return bool(_apart(pos, self._wide).max() <= FAR)

    def clouds(self, pos: Array) -> Array:
        """Return some places, and then the points to compute around them."""
        centres = np.unique(pos, axis=0)
        far = centres[_apart(centres, self._wide) > FAR]
        # A BEM is least exact by its surface, so only the small clouds go near that.
        small = self._cloud(centres, SMALL * ball(N_SMALL), MIN_DEPTH)
        return np.r_[pos, small, self._cloud(far, REACH * ball(N_WIDE), self._margin)]

    def add(self, pos: Array, points: Array, fields: Array) -> bool:
        """Take the fields of some places' clouds; return whether those have one."""
        is_known = np.array(~np.isnan(fields).all(axis=(1, 2)))
        self._points = np.r_[self._points, points[is_known]]
        self._fields.append(fields[is_known])
        self._wide = np.r_[self._wide, pos[_apart(pos, self._wide) > FAR]]
        kept = self._centres[_apart(self._centres, pos) > FAR]
        self._models = list(map(self._fitted, np.unique(np.r_[kept, pos], axis=0)))
        return bool(is_known[: len(pos)].all())

    @property
    def _centres(self) -> Array:
        return np.reshape([model.centre for model in self._models], (-1, 3))

    def _cloud(self, centres: Array, offsets: Array, depth: float) -> Array:
        points = (centres[:, None] + offsets).reshape(-1, 3)
        return self._skull.confine(points, np.full(len(points), depth))

    def _fitted(self, centre: Array) -> LocalField:
        near = _apart(self._points, centre[None]) <= REACH + FAR
        known = self._points[near], np.concatenate(self._fields)[near]
        return LocalField.fit(centre, *known, DEGREE, SMALL / REACH)


def _apart(points: Array, others: Array) -> Array:
    """Return each point's distance from the nearest of the others."""
    distances = np.linalg.norm(points[:, None] - others, axis=2)
    return distances.min(axis=1, initial=np.inf)
