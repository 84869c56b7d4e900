"""Alternating Projection under the likelihood, for each number of dipoles.

Every move is kept only if it lowers the cost.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..search.alternating import OFF_GRID, Source
from ..search.kinds import Objective, Search
from ..search.least_squares import LeastSquares
from .likelihood import MAX_UPDATES, N_UPDATES, Likelihood, Scored, bilateral
from .scan import Scan
from .space import Space

# In m. How far a site moves in one step: to its second neighbours on a usual grid.
STEP = 0.0125


def cheapest(fits: Iterable[Scored]) -> Scored:
    """Return the fit with the least cost, or the first of several."""
    return min(fits, key=lambda fit: fit.cost)


@dataclass(frozen=True)
class Moves:
    """The moves of sites among some candidates."""

    space: Space
    likelihood: Likelihood
    search: Search
    least_squares: LeastSquares
    fixed: Sequence[Source]

    def from_start(self, none: Scored, start: Sequence[Source]) -> list[Scored]:
        """Return the fit that climbs from some sources, after the smaller ones."""
        sites = [*none.state.sites, *(self.space.site(x.index) for x in start)]
        topographies = [x.topographies for x in (*self.fixed, *start)]
        fits = [self.climb(self.likelihood.at(sites, topographies))] if start else []
        for _ in start[1:]:
            fits.append(self.likelihood.fit(self._fewer(fits[-1])))
        return [none, *fits[::-1]]

    def _fewer(self, fit: Scored) -> Scored:
        """Take out the site that is missed least."""
        movable = range(len(self.fixed), len(fit.state.sites))
        return cheapest(self.likelihood.score(fit.state.without(q)) for q in movable)

    def prune(self, fits: list[Scored], n: int) -> int:
        """Improve smaller fits by taking sites out of fit n; return the last size."""
        while n > 1:
            fewer = self._fewer(fits[n])
            smaller = fits[n - 1]
            if fewer.state.places != smaller.state.places:
                fewer = self.climb(self.likelihood.fit(fewer))
            if fewer.state.places == smaller.state.places or fewer.cost >= smaller.cost:
                break
            n -= 1
            fits[n] = fewer
        return n

    def jumped(self, fit: Scored) -> Scored:
        """Climb from where least squares moves several sites, if that ends better.

        Synchronous dipoles can each be wrong in a way that makes up for the other.
        """
        space = self.space
        state = fit.state
        least_squares = self.least_squares
        n_fixed = len(self.fixed)
        found = state.sources[n_fixed:]
        index = np.arange(len(space.blocks))
        axes = np.eye(len(least_squares.data))
        fixed = [replace(source, index=OFF_GRID) for source in self.fixed]
        if self.search.kind != "exhaustive":
            near = (space.around(source.index, STEP) for source in found)
            index = np.unique(np.concatenate([space.coarse, *near]))
            axes = space.head.axes
            leading = self.likelihood.data.z[: len(fit.weights)]
            some = space.dictionary.along(axes, index)
            least_squares = LeastSquares(some, leading.T, whole=least_squares.whole)
            fixed = [source.along(axes) for source in fixed]
            found = [source.along(axes) for source in found]
        start = [replace(x, index=int(index.searchsorted(x.index))) for x in found]
        objective = Objective.least_squares(least_squares, fixed)
        rough = replace(self.search.limits, max_iter=1, tol=np.inf)  # only a proposal
        end = replace(self.search, limits=rough).improve(objective, fixed + start)
        end = self.search.complete(objective, end)
        sites = [space.site(int(index[x.index])) for x in end.sources[n_fixed:]]
        if {site.index for site in sites} <= state.places:
            return fit
        topographies = [x.topographies @ axes for x in end.sources]
        other = self.likelihood.at([*state.sites[:n_fixed], *sites], topographies)
        return cheapest([fit, self.climb(other)])

    def added(self, fit: Scored) -> Scored | None:
        """Return the fit with one more site at the best place, if any is left."""
        space = self.space
        state = fit.state
        scan = self._scan_for_new(fit)

        def gains(index: Array) -> Array:  # it need not be active in every component
            each = 2 * np.logaddexp(scan.gains(space.blocks[index]) / 2, 0)
            prior = bilateral(space.dictionary.pos[index], state.sites)
            return each.sum(axis=0) + prior.max(axis=0, initial=0)

        best = int(space.coarse[gains(space.coarse).argmax()])
        index = self._peak(gains, best, state.places)
        return None if index in state.places else self.added_at(fit, index, scan)

    def added_at(self, fit: Scored, index: int, scan: Scan | None = None) -> Scored:
        """Return the fit with one more site, at a candidate."""
        site = self.space.site(index)
        n_sites = len(fit.state.sites)
        moments = (scan or self._scan_for_new(fit)).moments(site)
        more = self.likelihood.inserted(fit.state, n_sites, site, moments)
        return self.likelihood.fit(more, N_UPDATES + 1)

    def _scan_for_new(self, fit: Scored) -> Scan:
        widened = self.likelihood.score(fit.state, self.space.dipoles_each)
        return Scan.for_new(self.likelihood.data, widened)

    def climb(self, fit: Scored) -> Scored:
        """Move each site in turn to its best place nearby, until none moves."""
        movable = range(len(self.fixed), len(fit.state.sites))
        n_still = 0
        n_iter = 0
        while n_still < len(movable) and n_iter < self.search.limits.max_iter:
            self.search.limits.tick()
            n_iter += 1
            for q in (movable[-1], *movable[:-1]):  # the newest first
                if n_still < len(movable):
                    before = fit
                    fit = self.moved(fit, q)
                    n_still = n_still + 1 if fit is before else 1
        fit = self.likelihood.fit(fit, MAX_UPDATES)
        return replace(fit, n_iter=n_iter, converged=n_still >= len(movable))

    def moved(self, fit: Scored, q: int) -> Scored:
        """Move site q to where the scan peaks, if that lowers the cost."""
        space = self.space
        likelihood = self.likelihood
        state = fit.state
        scan = Scan.instead_of(likelihood.data, fit, q)
        here = state.sites[q].index

        def gains(index: Array) -> Array:
            return scan.gains(space.blocks[index]).sum(axis=0)

        index = self._peak(gains, here, state.places - {here})
        if index == here:
            return fit
        site = space.site(index)
        other = likelihood.inserted(state.without(q), q, site, scan.moments(site))
        return cheapest([fit, likelihood.fit(replace(other, extent=state.extent))])

    def _peak(
        self, gains: Callable[[Array], Array], index: int, taken: frozenset[int]
    ) -> int:
        """Go uphill from a candidate, until the best lies well within a step."""
        pos = self.space.dictionary.pos
        tried = set()
        while index not in tried:
            near = self.space.around(index, STEP)
            near = near[(near[:, None] != list(taken)).all(axis=1)]
            if not len(near):
                break
            tried.add(index)
            before = index
            index = int(near[gains(near).argmax()])
            if np.linalg.norm(pos[index] - pos[before]) < 2 / 3 * STEP:
                break
        return index
