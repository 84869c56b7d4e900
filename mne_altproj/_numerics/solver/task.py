"""One fit, from whitened data to sources: a given number, or an estimated one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.threads import one_thread
from ..search.alternating import Fit, Source, Tick, no_tick
from ..search.kinds import Objective, Search
from ..search.least_squares import LeastSquares
from .components import Components, Sample
from .head import Head, Sensors
from .likelihood import SPARE_COMPONENTS, Likelihood
from .moves import Moves
from .order import LOOK_AHEAD, Counted, Orders
from .radial import needed_for_radial, without_radial
from .report import Located, Report, Solution, report, report_alone, score_maps
from .space import REACH, Space
from .weights import weighted

__all__ = [
    "REACH",
    "Counted",
    "Head",
    "Sample",
    "Sensors",
    "Solution",
    "Space",
    "Task",
    "needed_for_radial",
    "weighted",
    "without_radial",
]


@dataclass(frozen=True)
class Task:
    """What to fit to any data of one head."""

    n: int | None  # None to estimate the number of sources
    most: int
    search: Search
    model_error: float | None = None  # ε; None to estimate it, 0 for none
    fixed: Sequence[Source] = ()
    maps: bool = False
    # The sites of a fit to nearly the same data. Only places are then reported.
    start: Sequence[Source] | None = None

    def solve(self, space: Space, sample: Sample, tick: Tick = no_tick) -> Solution:
        """Fit a sample with some candidates, and ``tick`` at each iteration."""
        whole = space.whole or space.dictionary.n_dipoles > 1
        plain = LeastSquares(space.dictionary, sample.white, whole=whole)
        task = replace(self, search=self.search.ticking(tick))
        located: list[Located] = []
        if self.n is not None and self.model_error == 0:
            solution = task._least_squares(space, plain, self.n)
        else:
            space.blocks  # noqa: B018 (a large product, which all threads may share)
            solution, located = task._most_likely(space, sample, plain)
        if self.start is not None:
            return solution
        for q, source in enumerate(located, start=len(self.fixed)):
            solution.radii[q] = source.radius()
        maps = score_maps(plain, solution.fit, located) if self.maps else None
        return replace(solution, maps=maps)

    @one_thread
    def _most_likely(self, space: Space, sample: Sample, plain: LeastSquares) -> Report:
        orders = self._orders(space, sample, plain)
        best = None if self.n is not None else orders.best(self.most)
        n = orders.n_sources(best) if best else self.n or 0
        located: list[Located] = []
        if self.model_error == 0:
            solution = self._least_squares(space, plain, n)
        elif n and self._is_single:
            solution, located = report_alone(orders, space.usable, Fit((), 0, 1))
        else:
            fit = orders.fullest(n) if best else orders.best_with(n)
            solution, located = report(orders, fit, n)
        if self.start is not None:
            return solution, located
        counted = orders.counted(best, self.most, solution.fit) if best else None
        start = orders.as_start(best or orders.best_with(n))
        return replace(solution, counted=counted, start=start), located

    @property
    def _is_single(self) -> bool:
        """Whether one source is all that is asked for: the strongest one anywhere."""
        return (self.most if self.n is None else self.n) == 1 and not self.fixed

    def _least_squares(self, space: Space, plain: LeastSquares, n: int) -> Solution:
        fit = self.search.run(Objective.least_squares(plain, self.fixed), n)
        fit = without_radial(plain, fit, len(self.fixed)) if space.radial else fit
        return Solution(fit, np.full(len(fit.sources), np.nan))

    def _orders(self, space: Space, sample: Sample, plain: LeastSquares) -> Orders:
        each, m = len(space.site(int(space.usable[0])).sizes), len(space.head.axes)
        wanted, n_fixed = self.most if self.n is None else self.n, len(self.fixed)
        # Extended sources draw further dipoles, as far as the dimensions allow.
        most = max(wanted, min(wanted + LOOK_AHEAD, (m - 1 - n_fixed) // each))
        if self.start is not None:
            most = min(most, max(self.n or 0, len(self.start)) + LOOK_AHEAD)
        p = min(n_fixed + each * most + SPARE_COMPONENTS, max(m // 3, wanted))
        # What few trials have is noise to the test, and a source if it is asked for.
        sample = sample if self.n is None else replace(sample, trials=None)
        likelihood = Likelihood(
            Components.of(sample, space.head, p), self.model_error or None
        )
        moves = Moves(space, likelihood, self.search, plain, self.fixed)
        return Orders(moves, sample, self.n, most, self.start)
