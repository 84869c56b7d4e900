"""How two conditions' covariances would differ by chance, from their own epochs."""

import math

import numpy as np

from ...._numerics.common.arrays import Array, chunks

# The arrangements that are tried, with the true one. The least p-value is one over it.
N_DRAWS = 500


def shuffled(units: Array, is_data: Array) -> Array:
    """Return which pieces are the data's in each draw, shape (N_DRAWS, n_pieces).

    ``units`` numbers each piece's epoch, which changes sides as a whole.
    """
    first = np.unique(units, return_index=True)[1]
    sides = np.tile(is_data[first], (N_DRAWS, 1))
    sides[1:] = np.random.default_rng(0).permuted(sides[1:], axis=1)
    return sides[:, units]


def swapped(n_epochs: int, n_data: int, n_reference: int) -> Array:
    """Return the same for two windows of each epoch, with so many pieces.

    The data's pieces of all epochs come first. An epoch's pieces turn as in a ring, so
    that neighbours stay together. Windows of one length simply swap.
    """
    n_pieces = n_data + n_reference
    step = math.gcd(n_data, n_reference)
    rng = np.random.default_rng(0)
    turns = rng.integers(n_pieces // step, size=(N_DRAWS, n_epochs))
    turns[0] = 0
    is_data = (np.arange(n_pieces) + step * turns[..., None]) % n_pieces < n_data
    windows = np.split(is_data, [n_data], axis=2)
    return np.hstack([window.reshape(N_DRAWS, -1) for window in windows])


def differences(terms: Array, is_data: Array) -> Array:
    """Return the data's covariance less the reference's in each draw, (n_draws, m, m).

    ``terms`` (n_pieces, m, n_terms) are the samples of both.
    """
    n_pieces, m, n_terms = terms.shape
    n_data = is_data.sum(axis=1, keepdims=True)
    weights = np.where(is_data, 1 / n_data, -1 / (n_pieces - n_data)) / n_terms
    total = np.zeros((len(weights), m * m))
    for part in chunks(n_pieces, m * m // 8):  # each pass over the total is costly
        products = terms[part] @ terms[part].mT
        total += weights[:, part] @ products.reshape(len(products), -1)
    return total.reshape(-1, m, m)
