"""The covariance of activity all over the brain, and of white sensor noise.

It is C = a ((L L')^κ + b I), for a lead field L. So it has the axes of L L'.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array

# The exponents κ that are tried. At 1, sources are independent and equally strong.
EXPONENTS = np.linspace(0.3, 1.5, 13)
# The ratios of b to the first term's largest variance that are tried, a third apart.
FLOORS = np.geomspace(1e-7, 10, 65)


@dataclass(frozen=True)
class SmoothModels:
    """The variances along m axes, under each κ and b that is tried."""

    precisions: Array  # (n_exponents, n_floors, m), one over each variance
    mean_logs: Array  # (n_exponents, n_floors), of the variances

    @classmethod
    def of(cls, sizes: Array) -> Self:
        """Tabulate them for the positive eigenvalues (m,) of L L', over the largest."""
        variances = sizes ** EXPONENTS[:, None, None] + FLOORS[:, None]
        return cls(1 / variances, np.log(variances).mean(axis=2))

    def likeliest(self, variances: Array) -> tuple[float, float]:
        """Return κ and b by maximum likelihood, given positive variances (m,)."""
        levels = self.precisions @ variances / len(variances)
        costs = np.log(levels) + self.mean_logs
        i, j = np.unravel_index(costs.argmin(), costs.shape)
        return float(EXPONENTS[i]), float(FLOORS[j])
