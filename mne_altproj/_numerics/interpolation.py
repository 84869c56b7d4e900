"""The field of a dipole between the locations of a grid."""

from itertools import combinations_with_replacement

import numpy as np

from .arrays import Array

# A field is smooth in the dipole's position; a cubic follows it across 10 mm steps.
DEGREE = 3
# Gain columns to fit: five for each of the 60 unknowns, so that folds average out.
N_COLUMNS = 300


def interpolation_weights(offsets: Array, axes: Array, ori: Array) -> Array:
    """Return the mix of nearby gain columns that gives a dipole's field.

    ``offsets`` (n, 3) lead from the dipole to n locations, and ``axes`` (n, k, 3)
    are their columns' directions. The field is linear in direction and is taken as
    a polynomial in position, which serves fixed and free forwards alike.
    """
    distances = np.linalg.norm(offsets, axis=1)
    reach = np.median(distances) or 1.0
    terms = [
        np.prod(offsets[:, list(factors)] / reach, axis=1)
        for degree in range(DEGREE + 1)
        for factors in combinations_with_replacement(range(3), degree)
    ]
    # The error that the polynomial leaves grows with the next power of distance.
    trust = 1 / (0.1 + (distances / reach) ** (DEGREE + 1))
    design = np.einsum("tn,nkd,n->tdnk", terms, axes, trust).reshape(3 * len(terms), -1)
    target = np.r_[ori, np.zeros(len(design) - 3)]
    return np.linalg.lstsq(design, target)[0].reshape(len(axes), -1) * trust[:, None]
