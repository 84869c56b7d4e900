"""One fit, from whitened data to sources: count them or place a given number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from ..common.arrays import Array
from ..search.alternating import OFF_GRID, Fit, Source, Tick, no_tick
from ..search.kinds import Objective, Search
from ..search.least_squares import ExhaustedError, LeastSquares
from ..search.significance import ALPHA, Improvement
from .components import Components, Sample
from .head import Head, Sensors
from .likelihood import SPARE_COMPONENTS, Likelihood, Scored
from .moves import Moves, cheapest
from .radial import needed_for_radial, without_radial
from .sources import ONE_SOURCE, Located, are_synchronous, groups, locate, parents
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

# A true source can fail while others are missing, so the count looks this far past it.
LOOK_AHEAD = 2


@dataclass(frozen=True)
class Counted:
    """The outcome of a count."""

    fits: list[Fit]  # with each number of further sources that was tried, from none on
    p_values: Array  # of each against the one before, by the likelihood
    p_dipolar: Array  # the same, by least squares
    n: int  # the number that is kept
    remains: bool  # whether those leave a clear signal
    at_limit: bool  # whether the limit ended the count

    @property
    def fit(self) -> Fit:
        """The fit with the sources that are kept."""
        return self.fits[self.n]


@dataclass(frozen=True)
class Solution:
    """The sources that a task found."""

    fit: Fit
    radii: Array  # (n_sources,), m; NaN for a fixed source, and for least squares
    counted: Counted | None = None  # None if their number was given
    share: float = 0.0  # the largest fraction of its energy that a source misses nearby
    maps: Array | None = None  # (n_sources, n_candidates), the fit in % as each moves


@dataclass(frozen=True)
class Task:
    """What to fit to any data of one head."""

    n: int | None  # None to count the sources
    most: int
    search: Search
    share: float | None = None  # of model error; None to estimate it
    fixed: Sequence[Source] = ()
    maps: bool = False

    def solve(self, space: Space, sample: Sample, tick: Tick = no_tick) -> Solution:
        """Fit a sample with some candidates, and ``tick`` at each iteration."""
        whole = space.whole or space.dictionary.n_dipoles > 1
        plain = LeastSquares(space.dictionary, sample.white, whole=whole)
        task = replace(self, search=self.search.ticking(tick))
        solution = Solution(Fit((), 0.0), np.empty(0))
        if self.share != 0 or self.n is None:
            solution = _Solver(task, space, sample, plain).solve()
        if self.share == 0:
            n = solution.counted.n if solution.counted else self.n or 0
            fit = task.search.run(Objective.least_squares(plain, self.fixed), n)
            maps = plain.score_maps(fit.sources) if self.maps else None
            fit = without_radial(plain, fit, len(self.fixed)) if space.radial else fit
            radii = np.full(len(fit.sources), np.nan)
            solution = Solution(fit, radii, solution.counted, maps=maps)
        if solution.counted:
            solution.counted.fits[solution.counted.n] = solution.fit
        return solution


class _Solver:
    """A task's search under the likelihood."""

    def __init__(
        self, task: Task, space: Space, sample: Sample, plain: LeastSquares
    ) -> None:
        self.task, self.space, self.plain = task, space, plain
        self.background, self.n_fixed = sample.background, len(task.fixed)
        each, m = len(space.site(int(space.usable[0])).sizes), len(space.head.axes)
        wanted = task.most if task.n is None else task.n
        # Extended sources draw further dipoles, as far as the dimensions allow. They
        # matter only beside another source.
        n_more = 0 if task.n == 1 and not task.fixed else LOOK_AHEAD
        self.most = max(wanted, min(wanted + n_more, (m - 1 - self.n_fixed) // each))
        p = min(self.n_fixed + each * self.most + SPARE_COMPONENTS, max(m // 3, wanted))
        # What few trials have is noise to a count, and a source if it is asked for.
        sample = sample if task.n is None else replace(sample, trials=None)
        self.data = Components.of(sample, space.head, p)
        self.likelihood = Likelihood(self.data, task.share or None)
        self.moves = Moves(space, self.likelihood, task.search, plain, task.fixed)
        self.inflation = self.background.inflation_within(m, len(sample.white))
        n_tries = space.n_distinct(self.likelihood.whitener)
        self.significant = 2 * np.log(n_tries / ALPHA) * self.inflation
        # A given number of sources needs no test, and so no level for one.
        self.untested = 2 * np.log(n_tries) * self.inflation
        self.penalty = self.significant if task.n is None else self.untested

    def solve(self) -> Solution:
        """Search each number of sites, and report the best fit's sources."""
        task, space = self.task, self.space
        known = [space.site_like(source) for source in task.fixed]
        start = self.likelihood.at(known, [x.topographies for x in task.fixed])
        moves = self.moves
        fits = moves.sizes(start, self._goes_on)
        n = task.n or int(np.argmin(list(map(self._cost, fits))))
        if 1 < n < len(fits) and self._may_be_trapped(fits[n]):
            fits[n] = moves.jumped(fits[n])
            moves.prune(fits, n)
        if task.n is not None:
            if len(fits) <= task.n:
                raise ExhaustedError(self.n_fixed + len(fits) - 1)
            return self._report(self._best_with(fits, task.n), task.n)
        allowed = [fit for fit in fits if self._n_sources(fit) <= task.most]
        best = min(allowed, key=self._cost)
        n = self._n_sources(best)
        # With the number settled, a further site of the same sources needs no test.
        same = (x for x in fits if self._n_sources(x) == n)
        fullest = min(same, key=lambda x: x.cost + self.untested * len(x.state.sites))
        solution = self._report(fullest, n)
        return replace(solution, counted=self._counted(fits, best, solution.fit))

    def _may_be_trapped(self, fit: Scored) -> bool:
        """Return whether this kind of search is to move several sites at once."""
        kind = self.task.search.kind
        return are_synchronous(self.data, fit) if kind == "pairs" else kind != "single"

    def _cost(self, fit: Scored) -> float:
        """Return the cost with the penalty for each site (equation 4)."""
        return fit.cost + self.penalty * len(fit.state.sites)

    def _groups(self, fit: Scored, n: int = 0) -> list[list[int]]:
        found = parents(self.data, fit, self.space.dictionary.pos, self.n_fixed)
        return groups(found, len(fit.state.sites), self.n_fixed + n)

    def _n_sources(self, fit: Scored) -> int:
        return len(self._groups(fit)) - self.n_fixed

    def _goes_on(self, fits: list[Scored]) -> bool:
        """Return whether a further site could yet give a better fit."""
        n_sites, n = len(fits) - 1, self.task.n
        n_past = n_sites - int(np.argmin(list(map(self._cost, fits))))
        if n is None:
            return n_sites < self.most and n_past < LOOK_AHEAD
        is_open = n_sites == n or (not n_past and self._n_sources(fits[-1]) <= n)
        return n_sites < n or (n > 0 and n_sites < self.most and is_open)

    def _best_with(self, fits: list[Scored], n: int) -> Scored:
        """Return the cheapest fit whose sites can be grouped into n sources."""
        return min((x for x in fits[n:] if self._n_sources(x) <= n), key=self._cost)

    def _counted(self, fits: list[Scored], best: Scored, fit: Fit) -> Counted:
        """Compare the best fit with each number of sources with the one before."""
        n, plain = self._n_sources(best), self.plain
        tried = range(min(len(fits) - 1, self.task.most, n + 1) + 1)
        scored = [best if i == n else self._best_with(fits, i) for i in tried]
        plainly = [fit if i == n else self._rough(x, i) for i, x in enumerate(scored)]
        changes = np.diff(list(map(self._cost, scored)))
        logs = np.log(ALPHA) + changes / (2 * self.inflation)
        steps = pairwise(plain.fix(x.sources) for x in plainly)
        found = (Improvement.between(*step) for step in steps)
        return Counted(
            plainly,
            np.exp(logs.clip(np.log(np.finfo(float).tiny), 0)),
            np.array([self.background.p_dipolar(plain, x) for x in found]),
            n,
            remains=n < self.task.most and self.background.is_left(plain, fit.value),
            at_limit=n == self.task.most,
        )

    def _rough(self, fit: Scored, n: int) -> Fit:
        """Return the strongest site of each of n further sources."""
        found = fit.state.sources
        leaders = [group[0] for group in self._groups(fit, n)[self.n_fixed :]]
        sources = (*self.task.fixed, *(found[q] for q in leaders))
        return Fit(sources, self.plain.value(sources), fit.n_iter, fit.converged)

    def _report(self, fit: Scored, n: int) -> Solution:
        """Place each source, and give it an error bar."""
        space, plain, task = self.space, self.plain, self.task
        found, members = self._rough(fit, n), self._groups(fit, n)[self.n_fixed :]
        if task.share == 0:  # only the count is wanted
            return Solution(found, np.empty(0))
        if is_alone := n == 1 and not task.fixed:
            source = self._alone(found.sources[0])
            found, members = replace(found, sources=(source,)), [[0]]
            fit = self.likelihood.at([space.site(source.index)], [source.topographies])
        fit, located = self._converged(self._completed(fit, found)), []
        places = [source.index for source in found.sources]
        for q, group in enumerate(members, start=self.n_fixed):
            taken = [x for x in places[:q] + places[q + 1 :] if x != OFF_GRID]
            located.append(locate(space, self.data, fit, group, taken))
            places[q] = located[-1].index
        if is_alone:
            located[0] = replace(located[0], index=source.index)
        else:
            sources = (*task.fixed, *(x.source(space) for x in located))
            if (rank := len(plain.fix(sources).basis)) < len(sources):
                raise ExhaustedError(rank)
            found = replace(found, sources=sources)
            found = (
                without_radial(plain, found, self.n_fixed) if space.radial else found
            )
        found = replace(found, value=plain.value(found.sources))
        radii = [np.nan] * self.n_fixed + [x.radius(space) for x in located]
        maps = self._maps(found, located) if task.maps else None
        own = np.isin(fit.state.owner, [*range(self.n_fixed), *chain(*members)])
        share = float(fit.state.extent[own].max(initial=0))
        return Solution(found, np.array(radii), None, share, maps)

    def _completed(self, fit: Scored, found: Fit) -> Scored:
        """Add the clear sources that were not asked for, which would blur the scans."""
        is_left = self.background.is_left(self.plain, self.plain.value(found.sources))
        for _ in range(LOOK_AHEAD * is_left):
            more = cheapest([fit, *self.moves.added(fit)])
            if more.cost > fit.cost - self.significant:
                break
            fit = more
        return fit

    def _converged(self, fit: Scored) -> Scored:
        """Update until no dipole turns by more than the tolerance."""
        limits = self.task.search.limits
        for _ in range(limits.max_iter):
            before, fit = fit, self.likelihood.fit(fit)
            if np.sum((fit.state.ori - before.state.ori) ** 2) <= limits.tol:
                break
        return fit

    def _alone(self, source: Source) -> Source:
        """Put a lone source where least squares does, as other dipole fits would.

        If it is all that is asked for, it is the strongest one anywhere.
        """
        space, plain = self.space, self.plain
        near = space.usable
        if (self.task.n or self.task.most) > 1:
            near = space.around(source.index, ONE_SOURCE)
        options = [plain]
        if space.radial:
            options.append(LeastSquares(plain.dictionary.reduced, plain.data))
        best, *reduced = (
            plain.fix([x.best_among(near, []) or source]) for x in options
        )
        if reduced and best.value - reduced[0].value <= needed_for_radial(best):
            best = reduced[0]
        return best.sources[0]

    def _maps(self, fit: Fit, located: list[Located]) -> Array:
        """Return the fit in percent as each source moves, shape (n_sources, n).

        Least squares may peak at another source's error. That map then has the shape
        of the scan, between the plain fit's values without the source and with it.
        """
        maps = self.plain.score_maps(fit.sources)
        for q, x in enumerate(located, start=self.n_fixed):
            if maps[q].argmax() != x.index and x.gains[x.index] > 0:
                least = self.plain.value(fit.sources[:q] + fit.sources[q + 1 :])
                rise = x.gains.clip(0) / x.gains[x.index]
                maps[q] = 100 * (least + (fit.value - least) * rise)
        return maps
