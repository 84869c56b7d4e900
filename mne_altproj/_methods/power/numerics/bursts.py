"""Bursts, blinks and jumps, which a few pieces have and the others lack.

A burst is on one side in every permutation, so it would hide all else. Each piece's
components therefore get the weights of a t distribution. That mixes only the piece's
own samples, and so keeps every source's field.
"""

import numpy as np

from ...._numerics.common.arrays import Array
from .spectrum import covariance_of

# A large burst inflates the covariance that it is judged by. So the weights are found
# again, at most so many times, until no direction's variance falls below this fraction.
MAX_ROUNDS = 8
SETTLED = 0.5


def damped(terms: Array, filters: Array) -> Array:
    """Return samples (n_pieces, rank, n_terms) without the weight of their bursts.

    ``filters`` (m, rank) whiten their covariance together with its prior.
    """
    white = filters @ terms
    whitener = np.eye(len(filters))
    prior = whitener - covariance_of(white)
    for _ in range(MAX_ROUNDS):
        _, sizes, courses = np.linalg.svd(whitener @ white, full_matrices=False)
        weights = 1 / np.hypot(1, sizes / (np.median(sizes) or 1))
        cov = covariance_of(_weighted(white, courses, weights))
        cov = cov / np.median(weights) ** 2 + prior
        variances, axes = np.linalg.eigh(whitener @ cov @ whitener.T)
        if variances[0] > SETTLED * np.median(variances):
            break
        whitener = (axes / np.sqrt(variances)).T @ whitener
    return _weighted(terms, courses, weights)


def _weighted(terms: Array, courses: Array, weights: Array) -> Array:
    """Scale each piece along its own orthonormal courses (n_pieces, k, n_terms)."""
    return terms - (terms @ courses.mT * (1 - weights[:, None])) @ courses
