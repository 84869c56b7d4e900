"""The whitener of noise that has more variance along a few axes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array

# An axis with less extra variance than this is left as it is.
MIN_VARIANCE = 0.1
# An axis keeps at least this much weight, which a float32 screen can still resolve.
MAX_VARIANCE = 1e4


@dataclass(frozen=True)
class Damping:
    """C^-1/2 for the covariance C = I + axes' diag(variances) axes."""

    axes: Array  # (m, rank), orthonormal rows
    variances: Array  # (m,)

    @classmethod
    def of(cls, factors: Array) -> Self:
        """Describe C = I + factors' factors, for factors of shape (n, rank)."""
        variances, mixes = np.linalg.eigh(factors @ factors.T)
        kept = variances > MIN_VARIANCE
        axes = (mixes[:, kept] / np.sqrt(variances[kept])).T @ factors
        return cls(axes, variances[kept].clip(max=MAX_VARIANCE))

    def apply(self, rows: Array, power: float = -0.5) -> Array:
        """Multiply rows of shape (..., rank) by a power of C."""
        if not len(self.axes):
            return rows
        axes, flat = self.axes.astype(rows.dtype), rows.reshape(-1, rows.shape[-1])
        change = ((1 + self.variances) ** power - 1).astype(rows.dtype)
        return rows + ((flat @ axes.T * change) @ axes).reshape(rows.shape)
