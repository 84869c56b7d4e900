"""Small operations on arrays, and chunks that bound scratch memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Elements in one chunk of work: 2 MB in float64, which stays in the processor's
# cache and is still long enough for an efficient matrix product.
CHUNK_ELEMENTS = 2**18


def chunks(n_items: int, item_size: int) -> Iterator[slice]:
    """Split ``n_items`` of ``item_size`` elements each into cache-sized slices."""
    step = max(1, CHUNK_ELEMENTS // max(1, item_size))
    for start in range(0, n_items, step):
        yield slice(start, min(start + step, n_items))


def unit_rows(rows: Array) -> Array:
    """Scale rows to unit length; one that is zero points along the first axis."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(
        sizes > 0, rows / np.where(sizes > 0, sizes, 1), np.eye(1, len(rows.T))
    )


def distances(points: Array, centre: Array) -> Array:
    """Return how far some points (n, 3) lie from one."""
    from scipy.spatial.distance import cdist

    return cdist(centre[None], points)[0]


def energies(data: Array) -> Array:
    """Return the sum of squares of each column, without a copy."""
    return np.einsum("ij,ij->j", data, data)


def largest(values: Array, n: int) -> Array:
    """Return where the n largest values are, largest first, leaving out -inf."""
    top = np.argpartition(-values, min(n, len(values)) - 1)[:n]
    top = top[np.argsort(-values[top], kind="stable")]
    return top[values[top] > -np.inf]


def quantile(values: Array, weights: Array, fraction: float) -> float:
    """Return the least value that a fraction of the weights does not exceed."""
    return float(np.quantile(values, fraction, weights=weights, method="inverted_cdf"))


def match(first: Array, second: Array) -> tuple[Array, Array]:
    """Pair positions one to one, with the least summed distance.

    Returns, for each of ``first``, its partner in ``second`` (-1 for none) and
    their distance (NaN for none).
    """
    from scipy.optimize import linear_sum_assignment

    distances = np.linalg.norm(first[:, None] - second, axis=2)
    rows, columns = linear_sum_assignment(distances)
    partner = np.full(len(first), -1)
    apart = np.full(len(first), np.nan)
    partner[rows] = columns
    apart[rows] = distances[rows, columns]
    return partner, apart
