"""The one outline that stands for a patch.

It has the posterior's median area, lies near its mean, and fits the source's field.
The likeliest discs give the starts, from which ``outline_descent`` goes on.
"""

import numpy as np
from scipy.sparse import csgraph

from ...._numerics.common.arrays import Array, largest, unit_rows
from .extent import Extent
from .outline_descent import OutlineDescent

# In m. Outlines grow this far past their starts.
GROWTH = 0.008
# The discs to start from, beside the cortex that all of them make likeliest.
N_STARTS = 12
# The best outlines breed new starts this often.
N_GENERATIONS = 2
# A head's error is linear only while it is small: up to this part of a field's energy.
MAX_HEAD_ERROR = 0.2
# Where the posterior is broad, the outline that fits best is largely chance. So its
# centre is held to the posterior's mean, within this many standard deviations.
CENTRE_SPREAD = 0.5


def best_outline(
    extent: Extent, max_area: float, touch: Array | None = None
) -> Array | None:
    """Return a patch's locations, or None if none fit and ``touch`` some others."""
    region = extent.region
    cortex = region.cortex
    area = min(extent.median, max_area)
    discs = extent.shapes.covers[largest(extent.probabilities, N_STARTS)].toarray()
    starts = np.array([densest(x, cortex.areas, area) for x in (extent.inside, *discs)])
    seeds = np.flatnonzero(starts.any(axis=0))
    paths = csgraph.dijkstra(cortex.graph, indices=seeds, limit=GROWTH, min_only=True)
    cells = np.flatnonzero(np.isfinite(paths))

    deviations = region.deviations(extent.error_scale)
    fields = region.fields[cells] / deviations
    descent = OutlineDescent(
        cortex, cells, fields, region.seen / deviations, area, max_area
    )
    ends = descent.descend(starts[:, cells])
    for _ in range(N_GENERATIONS):
        ends = np.vstack([ends, descent.descend(descent.offspring(ends))])

    of_discs = _explained(extent.shapes.mean[:, :-1], region.seen)
    of_ends = _explained(ends @ region.fields[cells], region.seen)
    ends = ends[of_ends >= (1 - MAX_HEAD_ERROR) * of_discs.max()]
    if touch is not None:
        others = np.flatnonzero(np.isin(region.locations, touch))
        beside = np.isin(cells, np.r_[others, cortex.graph[others].indices])
        ends = ends[(ends & beside).any(axis=1)]
    if not len(ends):
        return None
    areas = ends * cortex.areas[cells]
    centres = areas @ cortex.pos[cells] / areas.sum(axis=1, keepdims=True)
    costs = descent.cost(ends) + (extent.z_scores(centres) / CENTRE_SPREAD) ** 2 / 2
    return region.locations[cells[ends[costs.argmin()]]]


def _explained(fields: Array, seen: Array) -> Array:
    """Return the energy that each of some fields explains, if the head is right."""
    return np.array((unit_rows(fields) @ seen) ** 2)


def densest(values: Array, areas: Array, area: float) -> Array:
    """Return which cells have the largest positive values, and about some area."""
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > 0)]
    n = 1 + np.abs(np.cumsum(areas[order]) - area).argmin()
    inside = np.zeros(len(values), bool)
    inside[order[:n]] = True
    return inside
