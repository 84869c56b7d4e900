"""The sources that stay fixed while another is placed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array
from .alternating import Source

# Unit fields with a smaller singular value than this are linearly dependent.
DEPENDENT = 1e-7


@dataclass(frozen=True)
class FixedSources:
    """Sources with topographies A, and the projector Q = I - basis'basis off them."""

    sources: Sequence[Source]
    basis: Array  # (n_topographies, rank), orthonormal rows that span their fields
    unmix: Array  # basis = unmix @ fields
    explained: Array  # (n_topographies, n_times), the data along the basis
    data: Array  # (rank, n_times)
    value: float

    @classmethod
    def of(
        cls, sources: Sequence[Source], data: Array, dependent: float = DEPENDENT
    ) -> Self:
        """Project ``sources`` out of the data (equation 19)."""
        topographies = np.concatenate([data.T[:0], *(s.topographies for s in sources)])
        turn, sizes, basis = np.linalg.svd(topographies, full_matrices=False)
        keep = sizes > dependent
        basis = basis[keep]
        unmix = (turn[:, keep] / sizes[keep]).T
        explained = basis @ data
        value = float(np.vdot(explained, explained))
        return cls(sources, basis, unmix, explained, data, value)

    @cached_property
    def residual(self) -> Array:
        """What the sources leave of the data, shape (rank, n_times)."""
        return self.data - self.basis.T @ self.explained

    @property
    def courses(self) -> Array:
        """The time courses (equation 8), shape (n_topographies, n_times)."""
        return self.unmix.T @ self.explained
