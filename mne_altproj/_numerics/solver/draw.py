"""What one sweep of the sampler leaves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.arrays import Array


@dataclass(frozen=True)
class Dipole:
    """A source as one sweep drew it; a rotating one or a pair has j time courses."""

    near: Array  # the candidates where it could be, given all else; none if it is fixed
    weights: Array  # their probabilities
    pos: Array  # (3,), m
    topographies: Array  # (j, m), of unit length
    courses: Array  # (j, p)
    extent: float  # the fraction of its energy that it misses

    @cached_property
    def energy(self) -> float:
        """Its whitened energy, which is never quite zero."""
        return float(np.vdot(self.courses, self.courses)) + np.finfo(float).tiny

    @cached_property
    def signal(self) -> Array:
        """Its part of the components, shape (p, m)."""
        return self.courses.T @ self.topographies


@dataclass(frozen=True)
class Draw:
    """The state after one sweep."""

    dipoles: list[Dipole]
    noise: Array  # (p,), the mean variance of all else, in each component
    widespread: Array  # (p,), the energy of widespread activity at the sensors
