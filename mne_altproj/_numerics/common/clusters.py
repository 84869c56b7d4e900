"""Sources that recur: in the draws of a posterior, or in many fits.

``points`` (n_fits, n, 3) has each fit's sources, and is infinite where it has no more.
A cluster takes one source of a fit at most, since a fit has told its own apart.
"""

import numpy as np

from .arrays import Array, chunks

# The width of the kernel that finds where sources are densest, over a cluster's reach.
KERNEL = 0.5
# The steps to the mean of the sources around a place; it settles within a few.
N_SHIFTS = 10


def nearest(
    points: Array, place: Array, reach: float, among: Array | bool = True
) -> tuple[Array, Array]:
    """Return the fits with a source in reach of a place, and the nearest of each."""
    apart = np.linalg.norm(points - place, axis=2)
    fits = np.flatnonzero(among & (apart.min(axis=1) < reach))
    return fits, apart[fits].argmin(axis=1)


def densest(points: Array, reach: float) -> Array:
    """Return the mean of the sources around their densest place."""
    from scipy.spatial.distance import cdist

    sources = points[np.isfinite(points[..., 0])]
    by_slot = np.ascontiguousarray(points.swapaxes(0, 1))
    densities = np.empty(len(sources))
    for part in chunks(len(sources), points[..., 0].size):
        squares = cdist(by_slot.reshape(-1, 3), sources[part], "sqeuclidean")
        squares = squares.reshape(*by_slot.shape[:2], -1).min(axis=0)
        densities[part] = np.exp(-squares / (2 * (KERNEL * reach) ** 2)).sum(axis=0)
    place = sources[densities.argmax()]
    for _ in range(N_SHIFTS):
        before = place
        place = points[nearest(points, place, reach)].mean(axis=0)
        if np.array_equal(place, before):
            break
    return place


def cluster(pos: Array, fits: Array, reach: float) -> Array:
    """Return the cluster of each source (n, 3): from 1, largest first, or 0.

    ``fits`` (n,) names each source's fit.
    """
    labels = np.zeros(len(pos), int)
    if len(pos) < 2:
        return labels
    rows = [np.flatnonzero(fits == fit) for fit in np.unique(fits)]
    centres, sizes = _centres(pos, rows, reach)
    for own in rows:
        labels[own] = _likeliest(pos[own], centres, sizes, reach)

    sizes = np.bincount(labels)[1:]
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]
    numbers = np.zeros(len(sizes) + 1, int)
    numbers[1 + order] = 1 + np.arange(len(order))
    return numbers[labels]


def _centres(pos: Array, rows: list[Array], reach: float) -> tuple[Array, Array]:
    """Return the centres and sizes of clusters, each where what is left is densest."""
    from scipy.spatial import KDTree

    is_lone = KDTree(pos).query(pos, 2)[0][:, 1] >= reach
    points = np.full((len(rows), max(map(len, rows)), 3), np.inf)
    for i, own in enumerate(rows):
        points[i, : len(own)] = np.where(is_lone[own, None], np.inf, pos[own])

    centres = []
    sizes = []
    while np.isfinite(points).any():
        centre = densest(points, reach)
        members = nearest(points, centre, reach)
        points[members] = np.inf
        if len(members[0]) > 1:
            centres.append(centre)
            sizes.append(len(members[0]))
    return np.reshape(centres, (-1, 3)), np.array(sizes)


def _likeliest(pos: Array, centres: Array, sizes: Array, reach: float) -> Array:
    """Give each source of one fit its own cluster from 1, or 0 if none is in reach.

    The cluster that was found first would otherwise keep the rim of its neighbour.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    apart = cdist(pos, centres)
    weights = sizes * np.exp(-((apart / (KERNEL * reach)) ** 2) / 2) * (apart < reach)
    sources, clusters = linear_sum_assignment(weights, maximize=True)
    labels = np.zeros(len(pos), int)
    labels[sources] = np.where(weights[sources, clusters] > 0, 1 + clusters, 0)
    return labels
