"""Carry one person's data to another's sensors, and weight the people."""

import numpy as np

from ...._numerics.common.arrays import Array

# The ridge of the regression, as a fraction of the fields' mean variance. It keeps the
# noise from growing more than tenfold.
RIDGE = 1e-2


def carrier(own: Array, wanted: Array, by_name: Array) -> Array:
    """Return the map (m_wanted, m_own) that turns fields (n, m_own) into others.

    It departs from ``by_name`` only as far as the fields call for. The lead field goes
    through the same map as the data, so what it misses does no harm.
    """
    gram = own.T @ own
    gram += RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
    missed = wanted - own @ by_name.T
    return np.array(by_name + np.linalg.solve(gram, own.T @ missed).T)


def huber_weights(people: Array) -> Array:
    """Return weights that cut people (n, ...) down to the median's size at most."""
    sizes = np.linalg.norm(people.reshape(len(people), -1), axis=1)
    return np.minimum(1, np.median(sizes) / sizes)
