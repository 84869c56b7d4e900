"""The prior of a patch's shape: a mixture of discs with uncertain edges.

A cell at the geodesic distance d from the centre of a disc of radius r is inside with
the probability μ = Φ(log(r / d) / EDGE). Whether it is varies smoothly over the cortex,
and is taken as Gaussian. A shape's field and area are sums over its cells, so for each
disc they are Gaussian too, and its outlines can be integrated out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import ndtr

from ...._numerics.common.arrays import Array
from ...._numerics.geometry.cortex import Cortex
from .region import Region

# The standard deviation of the log of the distance from a patch's centre to its edge.
EDGE = 0.25
# An edge lies within this many of them.
EDGE_LIMIT = 2.5
# The standard deviation of the current density within a patch, over its mean.
UNEVEN = 0.15
# Lobes and unevenness are sums of random waves, whose correlation lengths span these
# fractions of the radius.
LENGTHS = (0.15, 0.9)
# In m². Areas are log-uniform, in steps of two down to this one, which is as a point.
LEAST_AREA = 0.1e-4
# In m. The cells of a finer mesh are joined to about this size.
CELL = 0.003


@dataclass(frozen=True)
class Shapes:
    """Discs in a region. The moments are those of the field, and then of the area."""

    cortex: Cortex  # the region's, with small cells joined
    holds: sparse.csr_array  # (n_joined, n_cells), the region's cells in each of those
    terms: Array  # (n_joined, m + 1), the field and the area of each
    inside: sparse.csr_array  # (n, n_joined), μ
    radius: Array  # (n,), m
    log_prior: Array  # (n,)

    @classmethod
    def of(cls, region: Region, radii: tuple[float, ...]) -> Self:
        """Return the discs between the least and the largest of some radii (m)."""
        cortex, holds = region.cortex.coarsened(CELL)
        is_central = holds @ region.is_central > 0
        terms = holds @ np.c_[region.fields, region.cortex.areas]

        sizes, n_steps = _sizes(cortex, radii)
        discs = []
        for radius in sizes:
            centres = cortex.centres(radius)
            centres = centres[is_central[centres]]
            if not len(centres):
                centres = np.flatnonzero(is_central)
            discs.append(_soft_discs(cortex, centres, radius))
        counts = [x.shape[0] for x in discs]
        log_prior = np.log(n_steps / counts).repeat(counts)
        inside = sparse.vstack(discs, "csr")
        return cls(cortex, holds, terms, inside, sizes.repeat(counts), log_prior)

    def subset(self, discs: Array, log_prior: Array) -> Self:
        """Keep some discs, each with the prior that it then stands for."""
        inside = self.inside[discs]
        radius = self.radius[discs]
        return replace(self, inside=inside, radius=radius, log_prior=log_prior)

    @property
    def centre(self) -> Array:
        """Each disc's centre of mass, shape (n, 3), in m."""
        areas = self.cortex.areas[:, None]
        return np.array(self.inside @ (areas * self.cortex.pos) / (self.inside @ areas))

    @property
    def covers(self) -> sparse.csr_array:
        """The probability that each disc covers each of the region's own cells."""
        return self.inside @ self.holds

    @cached_property
    def mean(self) -> Array:
        """Each disc's mean, shape (n, m + 1)."""
        return np.array(self.inside @ self.terms)

    def covariance(self, n_waves: int) -> Array:
        """Estimate each disc's covariance from random waves, (n, m + 1, m + 1)."""
        size = self.terms.shape[1]
        covariance = np.empty((len(self.radius), size, size))
        for radius in np.unique(self.radius):
            discs = np.flatnonzero(self.radius == radius)
            inside = self.inside[discs]
            cells = np.unique(inside.indices)
            # The product below is much of a fit's time, which float32 halves.
            mean = inside[:, cells].astype(np.float32).toarray()
            deviations = np.sqrt(mean * (1 - mean) + (UNEVEN * mean) ** 2)
            waves = _waves(self.cortex.pos[cells], radius, n_waves)
            products = waves[:, :, None] * self.terms[cells, None].astype(np.float32)
            roots = deviations @ products.reshape(len(cells), -1)
            roots = roots.reshape(len(discs), n_waves, size).astype(float)
            covariance[discs] = roots.mT @ roots
        return covariance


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


def _waves(pos: Array, radius: float, n: int) -> Array:
    """Return a root (n_cells, n) of the correlations between cells."""
    rng = np.random.default_rng(0)  # the same input gives the same output
    lengths = max(radius, CELL) * np.geomspace(*LENGTHS, n)
    numbers = rng.standard_normal((3, n)) / lengths
    phases = rng.uniform(0, 2 * np.pi, n)
    return np.array(np.sqrt(2 / n) * np.cos(pos @ numbers + phases), np.float32)
