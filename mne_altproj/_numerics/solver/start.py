"""The search for the posterior's highest peak, where the sampler starts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..search.alternating import Source
from ..search.least_squares import ExhaustedError
from .grouping import are_synchronous
from .likelihood import Scored
from .moves import Moves, cheapest

# A synchronous source can fail while others are missing, so the search looks this far
# past it.
LOOK_AHEAD = 2
# From a fit to nearly the same data, which has found those already, it looks less far.
LOOK_AHEAD_WARM = 1
# A further site is worth moving the others for if it pays this much of its penalty.
PROMISING = 0.5


@dataclass(frozen=True)
class Start:
    """The best fit, and the largest one that the search tried."""

    best: Scored
    largest: Scored


def find_start(
    moves: Moves,
    penalty: float,
    fewest: int,
    most: int,
    near: Sequence[Source] | None = None,
) -> Start:
    """Add sites to the fixed ones for as long as that pays (equation 4).

    Each site costs a ``penalty``. ``near`` are the sites of a fit to nearly the same
    data, from which the search then sets out.
    """
    look_ahead = LOOK_AHEAD if near is None else LOOK_AHEAD_WARM

    def best_size(fits: list[Scored]) -> int:
        costs = [fit.cost + penalty * n for n, fit in enumerate(fits)]
        return fewest + int(np.argmin(costs[fewest:]))

    def goes_on(fits: list[Scored]) -> bool:
        n = len(fits) - 1
        return n < fewest or n < min(most, best_size(fits) + look_ahead)

    known = [moves.space.site_like(source) for source in moves.fixed]
    none = moves.likelihood.at(known, [x.topographies for x in moves.fixed])
    fits = moves.from_start(none, near or [])
    n = len(fits) - 1
    while goes_on(fits[: n + 1]):
        more = moves.added(fits[n])
        if more is None:
            break
        if n < fewest or fits[n].cost - more.cost > PROMISING * penalty:
            more = moves.climb(more)
        n += 1
        if n < len(fits):  # this size was reached before pruning went back
            fits[n] = cheapest([fits[n], more])
        else:
            fits.append(more)
        # The new site may free the others from a poor optimum.
        n = moves.prune(fits, n)
    if len(fits) <= fewest:
        raise ExhaustedError(len(known) + len(fits) - 1)
    n = best_size(fits)
    if n > 1 and near is None and _may_be_trapped(moves, fits[n]):
        fits[n] = moves.jumped(fits[n])
        moves.prune(fits, n)
    return Start(fits[best_size(fits)], fits[-1])


def _may_be_trapped(moves: Moves, fit: Scored) -> bool:
    """Return whether this kind of search is to move several sites at once."""
    if moves.search.kind == "pairs":
        return are_synchronous(moves.likelihood.data, fit)
    return moves.search.kind != "single"
