"""Draws among a few choices."""

from collections.abc import Callable

import numpy as np

from ..common.arrays import Array

# The logs of the factors among which a variance moves.
LATTICE = 0.35 * np.arange(9)
# The log of a probability that is nil. Exponentials that underflow are slow.
NIL = -600.0


def relative(logs: Array) -> Array:
    """Return probabilities over the largest along the last axis, given their logs."""
    return np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), NIL))


def pick(weights: Array, rng: np.random.Generator) -> int:
    """Draw an index in proportion to some weights (n,)."""
    totals = weights.cumsum()
    return int(totals.searchsorted(rng.random() * totals[-1]))


def pick_each(logs: Array, rng: np.random.Generator) -> Array:
    """Draw an index for each row of log probabilities (j, n), but for a constant."""
    return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)


def moved_on_lattice(
    values: Array, cost: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """Draw each of j variances from a random stretch of the lattice that holds it.

    ``cost`` gives -2 log p of variances (j, n).
    """
    own = LATTICE[(len(LATTICE) * rng.random((len(values), 1))).astype(int)]
    tried = values[:, None] * np.exp(LATTICE - own)
    return tried[np.arange(len(values)), pick_each(cost(tried) / -2, rng)]
