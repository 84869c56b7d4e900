"""The prior of a patch's shape: a mixture of discs with uncertain edges.

A cell at the geodesic distance d from the centre of a disc of radius r is inside with
the probability μ = Φ(log(r / d) / EDGE). Whether it is varies smoothly over the cortex,
and is taken as Gaussian. A shape's field and area are sums over its cells, so for each
disc they are Gaussian too, and its outlines can be integrated out.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import ndtr

from ..common.arrays import Array
from .cortex import Cortex
from .region import Region

# The standard deviation of the log of the distance from a patch's centre to its edge.
EDGE = 0.25
# An edge lies within this many of them.
EDGE_LIMIT = 2.5
# The standard deviation of the current density within a patch, over its mean.
UNEVEN = 0.15
# Lobes and unevenness are sums of so many random waves. Their correlation lengths span
# these fractions of the radius.
N_WAVES, LENGTHS = 48, (0.15, 0.9)
# In m². Areas are log-uniform, in steps of two down to this one, which is as a point.
LEAST_AREA = 0.1e-4
# In m. The cells of a finer mesh are joined to about this size.
CELL = 0.003


@dataclass(frozen=True)
class Shapes:
    """Discs in a region. The moments are those of the field, and then of the area."""

    log_prior: Array  # (n,)
    radius: Array  # (n,), m
    centre: Array  # (n, 3), m, of mass
    inside: sparse.csr_array  # (n, n_cells), μ
    mean: Array  # (n, m + 1)
    covariance: Array  # (n, m + 1, m + 1)

    @classmethod
    def of(cls, region: Region, radii: tuple[float, ...]) -> Self:
        """Return the discs between the least and the largest of some radii (m)."""
        cortex, holds = region.cortex.coarsened(CELL)
        is_central = holds @ region.is_central > 0
        terms = holds @ np.c_[region.fields, region.cortex.areas]
        rng = np.random.default_rng(0)  # the same input gives the same output

        sizes = []
        for radius, n_steps in zip(*_sizes(cortex, radii), strict=True):
            centres = cortex.centres(radius)
            centres = centres[is_central[centres]]
            if not len(centres):
                centres = np.flatnonzero(is_central)
            inside = _soft_discs(cortex, centres, radius)
            areas = inside @ cortex.areas
            sizes.append(
                cls(
                    np.full(len(centres), np.log(n_steps / len(centres))),
                    np.full(len(centres), radius),
                    inside @ (cortex.areas[:, None] * cortex.pos) / areas[:, None],
                    inside @ holds,
                    inside @ terms,
                    _covariances(inside, terms, _waves(cortex.pos, radius, rng)),
                )
            )
        columns = [[getattr(x, field.name) for x in sizes] for field in fields(cls)]
        return cls(*map(_stacked, columns))


def _stacked(parts: list[Array]) -> Array:
    is_sparse = sparse.issparse(parts[0])
    return sparse.vstack(parts, "csr") if is_sparse else np.concatenate(parts)


def _sizes(cortex: Cortex, radii: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the discs' radii, and how many steps of the prior each stands for."""
    largest = np.pi * max(radii) ** 2
    least = min(max(np.pi * min(radii) ** 2, LEAST_AREA), largest)
    n_steps = 1 + round(np.log2(largest / least))
    areas = np.geomspace(largest, least, n_steps)
    areas[areas < cortex.areas.mean()] = 0  # one cell
    if min(radii) == 0:
        areas[-1] = 0
    return np.unique(np.sqrt(areas / np.pi), return_counts=True)


def _soft_discs(cortex: Cortex, centres: Array, radius: float) -> sparse.csr_array:
    """Return the probability that each cell lies in the disc around each centre."""
    limit = radius * np.exp(EDGE_LIMIT * EDGE)
    paths = csgraph.dijkstra(cortex.graph, indices=centres, limit=limit)
    disc, cell = np.nonzero(np.isfinite(paths))
    paths = paths[disc, cell]
    inside = np.ones(len(paths))
    inside[paths > 0] = ndtr(np.log(radius / paths[paths > 0]) / EDGE)
    return sparse.csr_array((inside, (disc, cell)), (len(centres), len(cortex.pos)))


def _waves(pos: Array, radius: float, rng: np.random.Generator) -> Array:
    """Return a root (n_cells, N_WAVES) of the correlations between cells."""
    lengths = max(radius, CELL) * np.geomspace(*LENGTHS, N_WAVES)
    numbers = rng.standard_normal((3, N_WAVES)) / lengths
    phases = rng.uniform(0, 2 * np.pi, N_WAVES)
    return np.sqrt(2 / N_WAVES) * np.cos(pos @ numbers + phases)


def _covariances(inside: sparse.csr_array, terms: Array, waves: Array) -> Array:
    """Return the covariance of each disc's sum of the cells' terms (n_cells, m + 1)."""
    used = np.unique(inside.indices)
    deviations = inside[:, used]
    mean = deviations.data
    deviations.data = np.sqrt(mean * (1 - mean) + (UNEVEN * mean) ** 2)
    products = waves[used, :, None] * terms[used, None]
    roots = deviations @ products.reshape(len(used), -1)
    roots = roots.reshape(len(roots), N_WAVES, -1)
    return roots.mT @ roots
