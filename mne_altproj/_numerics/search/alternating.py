"""The alternating search, for any criterion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from ..common.arrays import Array
from ..common.blocks import orthonormal

# The index of a source that is not one of the candidates.
OFF_GRID = -1
# An improvement below this fraction of the largest possible value is rounding.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Source:
    """A placed source: its candidate, and the whitened fields that it adds."""

    index: int
    topographies: Array  # (n_topographies, rank), orthonormal

    def along(self, axes: Array) -> "Source":
        """Keep the whitened dimensions along some orthonormal rows."""
        return Source(self.index, orthonormal(self.topographies @ axes.T))


@dataclass(frozen=True, eq=False)
class Seed(Source):
    """A source whose place is given, and whose orientation is yet to be fitted."""

    block: Array  # (k, rank), the whitened field of each direction that it may take


@dataclass(frozen=True)
class Fit:
    """Where a search ended."""

    sources: tuple[Source, ...]
    value: float
    n_iter: int = 0
    converged: bool = True

    @property
    def places(self) -> frozenset[int]:
        """The candidates that the sources are at."""
        return frozenset(source.index for source in self.sources)


Tick = Callable[[], object]


def no_tick() -> None:
    """Show no progress."""


@dataclass(frozen=True)
class Limits:
    """When iterations stop, and how many leading sources they leave in place."""

    max_iter: int
    tol: float
    n_fixed: int = 0
    tick: Tick = no_tick  # called at each iteration


class Criterion(Protocol):
    """What a search maximizes, scaled so that its largest value is about one."""

    def value(self, sources: Sequence[Source]) -> float:
        """Return the criterion for these sources."""

    def best(self, others: Sequence[Source]) -> tuple[Source, float]:
        """Return the best source to add to ``others``, and the value with it."""


def grow(criterion: Criterion, sources: Sequence[Source], n_more: int) -> list[Source]:
    """Add sources one at a time (equations 21 to 24)."""
    sources = list(sources)
    for _ in range(n_more):
        sources.append(criterion.best(sources)[0])
    return sources


def climb(criterion: Criterion, start: Sequence[Source], limits: Limits) -> Fit:
    """Move each source in turn to its best place, until none moves.

    That place maximizes l'Q C Q l / l'Q l (equation 20), for its topography l, the
    data's covariance C = Y Y' and the projector Q off the other sources.
    """
    sources = list(start)
    value = criterion.value(sources)
    for n_iter in range(1, limits.max_iter + 1):
        changed = False
        limits.tick()
        for q in range(limits.n_fixed, len(sources)):
            source, reached = criterion.best(sources[:q] + sources[q + 1 :])
            # A free dipole that only turns would go on improving ever less.
            turned = source.index == sources[q].index
            if reached - value > max(ROUNDING, limits.tol if turned else 0):
                sources[q] = source
                value = reached
                changed = True
        if not changed:
            return Fit(tuple(sources), value, n_iter)
    return Fit(tuple(sources), value, limits.max_iter, converged=False)
