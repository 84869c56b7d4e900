"""The search that tries every combination."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, combinations, islice
from typing import Protocol

import numpy as np

from ..common.arrays import CHUNK_ELEMENTS, Array
from .alternating import ROUNDING, Criterion, Fit, Source

Progress = Callable[[Iterable[Array], int], Iterable[Array]]

# Combinations past which a search takes minutes, by the fields in a candidate.
MAX_COMBINATIONS = {1: 50_000_000, 2: 5_000_000, 3: 5_000_000}


class Combinations(Protocol):
    """A criterion's values for combinations of some candidates."""

    index: Array

    def values(self, combinations: Array, floor: float) -> Array:
        """Return the value of each row of positions in ``index``."""

    def sources(self, combination: Array) -> list[Source]:
        """Return one combination's sources."""


def check_size(n_candidates: int, n_sources: int, k: int) -> None:
    """Refuse a search that would take too long."""
    count = math.comb(n_candidates, n_sources)
    if count > MAX_COMBINATIONS[k]:
        raise ValueError(
            f"An exhaustive search for {n_sources} sources among {n_candidates:,} "
            f"candidates has {count:,} combinations, and the limit is "
            f"{MAX_COMBINATIONS[k]:,}. Pass a label, use a coarser source space, or "
            "use search='pairs'."
        )


def try_all(
    criterion: Criterion,
    joint: Combinations,
    fit: Fit,
    n_fixed: int,
    k: int,
    progress: Progress,
) -> Fit:
    """Return the best combination, or ``fit`` if none is better."""
    m = len(joint.index)
    n = len(fit.sources) - n_fixed
    size = max(1, CHUNK_ELEMENTS // (n * k) ** 2)
    for chunk in progress(_chunks(m, n, size), math.ceil(math.comb(m, n) / size)):
        values = joint.values(chunk, fit.value)
        if values.max() > fit.value + ROUNDING:
            sources = (*fit.sources[:n_fixed], *joint.sources(chunk[values.argmax()]))
            value = criterion.value(sources)
            if value > fit.value:
                fit = replace(fit, sources=sources, value=value, converged=True)
    return fit


def _chunks(m: int, n: int, size: int) -> Iterator[Array]:
    flat = chain.from_iterable(combinations(range(m), n))
    while True:
        chunk = np.fromiter(islice(flat, size * n), int)
        if not len(chunk):
            return
        yield chunk.reshape(-1, n)
