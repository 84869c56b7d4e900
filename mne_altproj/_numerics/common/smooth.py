"""The covariance of activity all over the brain, and of white sensor noise.

It is C = a ((L L')^κ + b I), for a lead field L. So it has the axes of L L'.
"""

import numpy as np

from .arrays import Array

# The exponents κ that are tried. At 1, sources are independent and equally strong.
EXPONENTS = np.linspace(0.3, 1.5, 13)
# The ratios of b to the first term's largest variance that are tried, a third apart.
FLOORS = np.geomspace(1e-7, 10, 65)


def likeliest_shape(sizes: Array, variances: Array) -> tuple[float, float]:
    """Return κ and b by maximum likelihood.

    ``sizes`` (m,) are the eigenvalues of L L' over the largest, and ``variances`` (m,)
    were measured along its axes. Both are positive.
    """
    models = sizes ** EXPONENTS[:, None, None] + FLOORS[:, None]
    levels = np.mean(variances / models, axis=2)
    costs = np.log(levels) + np.log(models).mean(axis=2)
    i, j = np.unravel_index(costs.argmin(), costs.shape)
    return float(EXPONENTS[i]), float(FLOORS[j])
