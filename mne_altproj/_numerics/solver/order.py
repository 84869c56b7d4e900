"""The model order: the best fit with each number of sites, and the choice of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..common.arrays import Array
from ..search.alternating import Fit, Source
from ..search.least_squares import ExhaustedError
from ..search.significance import ALPHA, Improvement
from .components import Sample
from .grouping import are_synchronous, groups, parents
from .likelihood import Scored
from .moves import Moves, cheapest

# A true source can fail while others are missing, so the search looks this far past it.
LOOK_AHEAD = 2
# A covariance pools all frequencies, so a rhythm's few generators look like sources
# more often than it says. Where no trials show them, a source needs this p-value, or
# else a second test.
ALPHA_ALONE = ALPHA / 10


@dataclass(frozen=True)
class Counted:
    """The outcome of model order selection."""

    fits: list[Fit]  # with each number of further sources that was tried, from none on
    p_values: Array  # of each against the one before, by the likelihood
    p_dipolar: Array  # the same, by least squares
    n: int  # the number that is kept
    remains: bool  # whether those leave a clear signal
    at_limit: bool  # whether the limit ended the search

    @property
    def fit(self) -> Fit:
        """The fit with the sources that are kept."""
        return self.fits[self.n]


class Orders:
    """The fits of up to ``most`` further sites, for n sources or for any number."""

    def __init__(
        self,
        moves: Moves,
        sample: Sample,
        n: int | None,
        most: int,
        start: Sequence[Source] | None = None,
    ) -> None:
        self.moves, self.background, self.start = moves, sample.background, start
        self.n, self.most = n, most
        self.has_trials = sample.trials is not None and len(sample.trials) > 1
        self.n_fixed = len(moves.fixed)
        self._parents: dict[Scored, dict[int, int]] = {}
        self.inflation = self.background.factor(*moves.space.head.axes.shape)
        self._noise = self.background.most(moves.plain)

    @cached_property
    def _n_tries(self) -> float:
        return self.moves.space.n_distinct(self.moves.likelihood.whitener)

    def penalty(self, alpha: float) -> float:
        """Return the cost of a site that is tested at some level (equation 4)."""
        return float(2 * np.log(self._n_tries / alpha) * self.inflation)

    def cost(self, fit: Scored, alpha: float | None = None) -> float:
        """Return the cost with its penalty. A given number of sources needs no test."""
        alpha = alpha or (ALPHA if self.n is None else 1)
        n_sites, uncertainty = len(fit.state.sites), self.background.uncertainty
        if n_sites and uncertainty > 1:  # no error of the noise explains a loud site
            energies = np.bincount(fit.state.owner, np.sum(fit.state.courses**2, 1))
            loud = 1 - self._noise / energies.clip(self._noise)
            n_sites -= (1 - 1 / uncertainty) * loud.sum()
        return fit.cost + self.penalty(alpha) * n_sites

    @cached_property
    def fits(self) -> list[Scored]:
        """The best fit with each number of further sites, from none on."""
        moves = self.moves
        known = [moves.space.site_like(source) for source in moves.fixed]
        none = moves.likelihood.at(known, [x.topographies for x in moves.fixed])
        fits, is_warm = moves.from_start(none, self.start or []), self.start is not None
        fits = moves.sizes(fits, self._goes_on, self.penalty(ALPHA), wary=is_warm)
        n = self.n or int(np.argmin(list(map(self.cost, fits))))
        if 1 < n < len(fits) and not is_warm and self._may_be_trapped(fits[n]):
            fits[n] = moves.jumped(fits[n])
            moves.prune(fits, n)
        return fits

    def _goes_on(self, fits: list[Scored]) -> bool:
        """Return whether a further site could yet give a better fit."""
        n_sites, n = len(fits) - 1, self.n
        n_past = n_sites - int(np.argmin(list(map(self.cost, fits))))
        if n is None and self.start is not None:  # one more than the start, or the best
            return n_sites < self.most and (not n_past or n_sites == len(self.start))
        if n is None:
            return n_sites < self.most and n_past < LOOK_AHEAD
        is_open = n_sites == n or (not n_past and self.n_sources(fits[-1]) <= n)
        return n_sites < n or (n > 0 and n_sites < self.most and is_open)

    def _may_be_trapped(self, fit: Scored) -> bool:
        """Return whether this kind of search is to move several sites at once."""
        if (kind := self.moves.search.kind) == "pairs":
            return are_synchronous(self.moves.likelihood.data, fit)
        return kind != "single"

    def members(self, fit: Scored, n: int = 0) -> list[list[int]]:
        """Return the sites of each further source; there are at least n of those."""
        if fit not in self._parents:
            self._parents[fit] = parents(self.moves.likelihood.data, fit, self.n_fixed)
        found = groups(self._parents[fit], len(fit.state.sites), self.n_fixed + n)
        return found[self.n_fixed :]

    def n_sources(self, fit: Scored) -> int:
        """Return the number of further sources that a fit's sites make."""
        return len(self.members(fit))

    def best_with(self, n: int) -> Scored:
        """Return the cheapest fit whose sites can be grouped into n sources."""
        if len(self.fits) <= n:
            raise ExhaustedError(self.n_fixed + len(self.fits) - 1)
        return min((x for x in self.fits[n:] if self.n_sources(x) <= n), key=self.cost)

    def best(self, most: int) -> Scored:
        """Return the cheapest fit with at most so many sources, which all hold up."""
        allowed = [x for x in self.fits if self.n_sources(x) <= most]
        alpha = ALPHA if self.has_trials else ALPHA_ALONE
        n = self.n_sources(min(allowed, key=lambda fit: self.cost(fit, alpha)))
        n_at_most = self.n_sources(min(allowed, key=self.cost))
        while n < n_at_most:
            step = (self.leaders(self.best_with(i), i) for i in (n, n + 1))
            if self._p_dipolar(*step) > ALPHA:
                break
            n += 1
        return min((x for x in allowed if self.n_sources(x) <= n), key=self.cost)

    def _p_dipolar(self, fewer: Fit, more: Fit) -> float:
        """Return the p-value of a further source by least squares."""
        plain = self.moves.plain
        found = Improvement.between(plain.fix(fewer.sources), plain.fix(more.sources))
        return self.background.p_dipolar(plain, found)

    def fullest(self, n: int) -> Scored:
        """Return the best fit of n sources, whose further sites need no test."""
        same = (x for x in self.fits if self.n_sources(x) == n)
        return min(same, key=lambda fit: self.cost(fit, 1))

    def as_start(self, fit: Scored) -> list[Source] | None:
        """Return a fit's further sites, if each passes its test.

        Noise placed the others, and a search from there would find them too often.
        """
        smaller = self.fits[: len(fit.state.sites) - self.n_fixed]
        if any(self.cost(x, ALPHA) < self.cost(fit, ALPHA) for x in smaller):
            return None
        return fit.state.sources[self.n_fixed :]

    def completed(self, fit: Scored, found: Fit) -> Scored:
        """Add the clear sources that were not asked for, which would blur the scans."""
        plain = self.moves.plain
        is_left = self.background.is_left(plain, plain.value(found.sources))
        for _ in range(LOOK_AHEAD * is_left):
            more = cheapest([fit, *self.moves.added(fit)])
            if more.cost > fit.cost - self.penalty(ALPHA):
                break
            fit = more
        return fit

    def leaders(self, fit: Scored, n: int) -> Fit:
        """Return the strongest site of each of n further sources."""
        found = fit.state.sources
        sources = (*self.moves.fixed, *(found[x[0]] for x in self.members(fit, n)))
        return Fit(sources, self.moves.plain.value(sources), fit.n_iter, fit.converged)

    def counted(self, best: Scored, most: int, fit: Fit) -> Counted:
        """Test each model order against the one before; ``fit`` reports the best."""
        n, plain = self.n_sources(best), self.moves.plain
        tried = range(min(len(self.fits) - 1, most, n + 1) + 1)
        scored = [best if i == n else self.best_with(i) for i in tried]
        plainly = [fit if i == n else self.leaders(x, i) for i, x in enumerate(scored)]
        changes = np.diff(list(map(self.cost, scored)))
        logs = np.log(ALPHA) + changes / (2 * self.inflation)
        if self.n_sources(scored[-1]) == n < len(scored) - 1:
            logs[-1] = 0  # the further dipole is part of another one's source
        return Counted(
            plainly,
            np.exp(logs.clip(np.log(np.finfo(float).tiny), 0)),
            np.array([self._p_dipolar(*step) for step in pairwise(plainly)]),
            n,
            remains=n < most and self.background.is_left(plain, fit.value),
            at_limit=n == most,
        )
