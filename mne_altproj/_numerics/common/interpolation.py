"""The field of a dipole between the locations of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from .arrays import Array

# A field is smooth in the dipole's position; a cubic follows it across 10 mm steps.
DEGREE = 3
# Locations nearer than this fraction of the median distance are trusted alike.
GRID_CORE = 0.1 ** (1 / 4)
# Lead-field columns to fit: five for each of the 60 unknowns, so that folds average
# out.
N_COLUMNS = 300


def ball(n: int) -> Array:
    """Return n points that fill the unit ball evenly, by steps of the golden angle."""
    steps = np.arange(n) + 0.5
    turn = np.pi * (3 - np.sqrt(5)) * steps
    height = 1 - 2 * steps / n
    ring = np.sqrt(1 - height**2)
    radii = np.cbrt(steps * np.sqrt(2) % 1)
    return np.c_[ring * np.cos(turn), ring * np.sin(turn), height] * radii[:, None]


def interpolation_weights(offsets: Array, axes: Array, ori: Array) -> Array:
    """Return the mix of nearby lead-field columns that gives a dipole's field.

    ``offsets`` (n, 3) lead from the dipole to n locations, and ``axes`` (n, k, 3)
    are their columns' directions. The field is linear in direction and is taken as
    a polynomial in position, which serves fixed and free forwards alike.
    """
    _, terms, trust = _design(offsets, DEGREE, GRID_CORE)
    design = np.einsum("tn,nkd,n->tdnk", terms, axes, trust).reshape(3 * len(terms), -1)
    target = np.r_[ori, np.zeros(len(design) - 3)]
    return np.linalg.lstsq(design, target)[0].reshape(len(axes), -1) * trust[:, None]


@dataclass(frozen=True)
class LocalField:
    """The free lead field around one location of a volume, as a polynomial."""

    centre: Array
    reach: float  # m, the median distance of the locations that it was fitted to
    coefficients: Array  # (n_terms, 3, rank)
    degree: int

    @classmethod
    def fit(
        cls,
        centre: Array,
        pos: Array,
        blocks: Array,
        degree: int = DEGREE,
        core: float = GRID_CORE,
    ) -> Self:
        """Fit the blocks (n, 3, rank) of some locations, along the head's axes."""
        reach, terms, trust = _design(pos - centre, degree, core)
        weighted = trust[:, None] * blocks.reshape(len(pos), -1)
        found = np.linalg.pinv((terms * trust).T) @ weighted
        return cls(centre, reach, found.reshape(-1, *blocks.shape[1:]), degree)


def local_fields(models: Sequence[LocalField], points: Array) -> Array:
    """Return the blocks (m, 3, rank) at some points, each from the nearest model."""
    centres = np.array([model.centre for model in models])
    nearest = np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)
    out = np.empty((len(points), *models[0].coefficients.shape[1:]))
    for i, model in enumerate(models):
        terms = monomials(
            (points[nearest == i] - model.centre) / model.reach, model.degree
        )
        out[nearest == i] = np.tensordot(terms, model.coefficients, (0, 0))
    return out


def _design(offsets: Array, degree: int, core: float) -> tuple[float, Array, Array]:
    """Return the offsets' scale, the polynomial's terms and each location's weight."""
    distances = np.linalg.norm(offsets, axis=1)
    reach = float(np.median(distances)) or 1.0
    # The error that the polynomial leaves grows with the next power of distance.
    trust = 1 / (core ** (degree + 1) + (distances / reach) ** (degree + 1))
    return reach, monomials(offsets / reach, degree), trust


def monomials(offsets: Array, highest: int) -> Array:
    return np.array(
        [
            np.prod(offsets[:, list(factors)], axis=1)
            for degree in range(highest + 1)
            for factors in combinations_with_replacement(range(3), degree)
        ]
    )


# In m. A move by this changes a field about as much as a turn by one radian.
LENGTH = 0.03
