"""Fit a number of sources, with an allowance for model error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .arrays import Array
from .focus import focused
from .least_squares import ExhaustedError, LeastSquares
from .likelihood import ONE_SOURCE, Likelihood, into, out_of
from .model_error import MAX_SHARE
from .moments import opposed, overlap_of
from .search import OFF_GRID, Fit, Limits, Source, climb, grow
from .searches import Problem, Search, Sources
from .significance import ALPHA, Background

# The share that a patch of cortex typically misses. A scan for the next source allows
# at least this much, because weak data cannot show it.
TYPICAL_SHARE = 0.03
# In m. How far a source may move in one step of its final placing, and the most
# candidates that a step tries.
STEP, MAX_NEARBY = 0.012, 300
# Sources are placed, and their errors estimated, at most this often in turn.
MAX_ROUNDS = 4
# While sources are still missing, a turn that gains less than this is not followed.
ROUGH_TOL = 1e-4
# A source elsewhere that is only above the noise's stated level must gain this share
# of what a source's second dipole does, to take that dipole.
RIVAL_SHARE = 0.25


class Solver(Likelihood):
    """The most likely sources, when each may miss a share of its field.

    The alternating search proposes sources, on data that are weighted against the
    errors either in time or in space. The likelihood chooses between the proposals.
    Where no error shows, every weight is one and the fit is least squares.
    """

    def __init__(
        self,
        plain: LeastSquares,
        search: Search,
        share: float | None,
        background: Background,
        held: Sources = (),
    ) -> None:
        super().__init__(plain, share, background, held)
        self.search = search
        self._near: dict[int, tuple[Array, Array]] = {}

    def on(self, plain: LeastSquares) -> "Solver":
        """Return a solver for the same data, with fewer directions at each place."""
        held = self.empty.sources
        return Solver(plain, self.search, self.share, self.background, held)

    def fit(self, n: int) -> Fit:
        """Add n sources to the held ones."""
        fit = self.empty
        for _ in range(n):
            fit = self.add(fit)
        fit = self.settle(fit)
        if n and len(fit.sources) > 1:
            fit = self._without_spares(fit)
        return self.spread(fit, last=True)

    def add(self, fit: Fit) -> Fit:
        """Add one source, and move each to its best place."""
        return self.spread(self._plainer(self._climb(fit, 1)))

    def remove(self, fit: Fit, among: Sequence[int] | None = None) -> Fit:
        """Take out the source that is missed least, and move the others."""
        return self._climb(self._without_one(fit, among), 0)

    def split(self, fit: Fit, n: int = 1) -> Fit:
        """Add n sources by plain least squares, which may split one in two."""
        return self._improve(self.plain, fit, n)

    def settle(self, fit: Fit) -> Fit:
        """Go on with the moves of several sources, while the errors change."""
        for _ in range(MAX_ROUNDS):
            if len(fit.sources) == self._n_held:
                break
            estimate = self.estimate(fit)
            # A lone source has no other's error to allow for.
            shares = estimate.shares * (len(fit.sources) > 1)
            criterion = self.in_space(estimate, shares)
            found = self._improve(criterion, fit)
            if found.places != fit.places:
                found = self.spread(found)
            same = found.places == fit.places
            if not same and self.best([found, fit]) is fit:
                break
            fit, exact = found, not self.estimate(found).missed.any()
            # A better fit with errors is final; one without is so by least squares.
            if same or not exact or criterion is self.plain:
                break
        return fit

    def place(self, fit: Fit) -> Fit:
        """Move each source nearby, under the errors of the others but not its own."""
        for _ in range(MAX_ROUNDS if len(fit.sources) > self._n_held else 0):
            estimate, sources = self.estimate(fit), list(fit.sources)
            if not estimate.missed.any():
                break
            for q in range(self._n_held, len(sources)):
                criterion = self.seen_by(q, estimate)
                others = into(criterion, sources[:q] + sources[q + 1 :])
                near, blocks = self._nearby(sources[q].index)
                is_open = ~np.isin(near, [s.index for s in others])
                blocks = criterion.dictionary.damping.apply(blocks[is_open])
                held = criterion.hold(others)
                if found := criterion.place(near[is_open], held, blocks)[1]:
                    sources[q] = out_of(criterion, [found])[0]
            before, fit = fit, self._fit(sources, fit)
            if fit.places == before.places:
                break
        return fit

    def spread(self, fit: Fit, *, last: bool = False) -> Fit:
        """Give a distinct source the second dipole of one that has two.

        A source that is no point draws two dipoles, and more truly so than a weak
        source elsewhere draws one. But that source is what the count was meant for.
        """
        if not (pair := self._crowded(fit)) or (more := self._elsewhere(fit)) is None:
            return fit
        if self.chance(fit, more) >= ALPHA and not (last and self._rivals(fit, more)):
            return fit
        return self.place(self._without_one(more, pair))

    def _without_spares(self, fit: Fit) -> Fit:
        """Give the dipoles that only fit noise to the errors of the others.

        Two synchronous neighbours are about as likely as one source with an error.
        But whoever asks for two wants them, and not a dipole in the noise.
        """
        clear = fit
        while not self.needs_all(clear):
            clear = self._without_one(clear)
        n = len(fit.sources) - len(clear.sources)
        if not n or not self.estimate(clear).missed.any():
            return fit
        if self._is_above_level(self._without_one(fit), fit):
            return fit  # they may well be faint sources
        other = self.split(clear, n)
        return other if self.best([other, clear]) is other else fit

    def _climb(self, fit: Fit, n_more: int) -> Fit:
        """Add sources and climb under each weighting, and keep the likeliest end."""
        n, limits = len(fit.sources) + n_more, self.rough_limits

        def search(criterion: LeastSquares, start: list[Source]) -> Fit:
            return climb(criterion, grow(criterion, start, n - len(start)), limits)

        ends = (self._under(criterion, fit, search) for criterion in self._scans(fit))
        distinct = {end.places: end for end in ends}
        return self.best([self.place(end) for end in distinct.values()])

    def _improve(self, criterion: LeastSquares, fit: Fit, n_more: int = 0) -> Fit:
        """Add sources, and make every move of this kind of search."""
        n, search = len(fit.sources) + n_more, self.search
        if criterion is not self.plain:  # its optimum is only a proposal
            search = replace(search, limits=self.rough_limits)

        def pose(criterion: LeastSquares, sources: Sources) -> Problem:
            return Problem.least_squares(criterion, sources[: self._n_held])

        def improve(criterion: LeastSquares, start: list[Source]) -> Fit:
            start = grow(criterion, start, n - len(start))
            return search.improve(pose(criterion, start), start)

        found = focused(criterion, into(criterion, fit.sources), improve)
        if criterion is self.plain:  # its optimum is final, so no candidate is left out
            limits = replace(search.limits, n_held=self._n_held)
            last = climb(criterion, found.sources, limits)
            # Close dipoles can go on turning a little, long after they stopped moving.
            converged = last.converged or last.places == found.places
            found = Fit(
                last.sources, last.value, found.n_iter + last.n_iter - 1, converged
            )
        found = search.complete(pose(criterion, found.sources), found)
        return self._plainer(self.place(self._out_of(criterion, found)))

    def _under(
        self,
        criterion: LeastSquares,
        fit: Fit,
        search: Callable[[LeastSquares, list[Source]], Fit],
    ) -> Fit:
        """Run a search under a weighted criterion."""
        start = into(criterion, fit.sources)
        return self._out_of(criterion, focused(criterion, start, search))

    def _rivals(self, fit: Fit, more: Fit) -> bool:
        """Return whether a doubtful source is about as good as a second dipole."""
        if not self._is_above_level(fit, more):
            return False
        second = fit.value - self.remove(fit, self._crowded(fit)).value
        return more.value - fit.value >= RIVAL_SHARE * second

    def _crowded(self, fit: Fit) -> list[int]:
        """Return the two nearest sources if they are neighbours, less held ones."""
        apart = self._distances(fit)
        if not apart.min(initial=np.inf) <= ONE_SOURCE:
            return []
        pair = np.unravel_index(apart.argmin(), apart.shape)
        return [int(q) for q in pair if q >= self._n_held]

    def _scans(self, fit: Fit) -> Iterator[LeastSquares]:
        """Yield the criteria for a source with a new time course, and with any."""
        if not fit.sources:
            yield self.plain
            return
        estimate = self.estimate(fit)
        yield self.in_time(estimate)
        least = TYPICAL_SHARE if self.share is None else 0
        yield self.in_space(estimate, estimate.shares.clip(least))

    def _elsewhere(self, fit: Fit) -> Fit | None:
        """Add the best source outside every neighbourhood, and move no other."""
        dictionary = self.plain.dictionary
        usable = dictionary.usable.copy()
        for source in fit.sources:
            if source.index != OFF_GRID:
                usable[self.within(source.index, ONE_SOURCE)] = False
        shares = np.full(len(fit.sources), self.share or MAX_SHARE)
        criterion = self.in_space(self.estimate(fit), shares, usable)
        n = len(fit.sources) + 1

        def add(criterion: LeastSquares, start: list[Source]) -> Fit:
            return Fit((*start[: n - 1], criterion.best(start[: n - 1])[0]), 0.0)

        try:
            return self._fit(self._under(criterion, fit, add).sources, fit)
        except ExhaustedError:
            return None

    def _opposed(self, fit: Fit) -> list[int]:
        """Return two sources that cancel, but for those that are held."""
        if self.plain.whole and len(self.plain.dictionary.columns) > 1:
            return []
        held = self.plain.hold(fit.sources)
        fields = np.vstack([source.fields for source in fit.sources])
        return opposed(overlap_of(fields, held.courses))

    def _plainer(self, fit: Fit) -> Fit:
        """Replace a pair that cancels by one source, unless the data need both."""
        pair = self._opposed(fit)
        if not (movable := [q for q in pair if q >= self._n_held]):
            return fit
        fewer = self.remove(fit, movable)
        others = [s for q, s in enumerate(fit.sources) if q not in pair]
        allowed = (self.share or MAX_SHARE) * (fit.value - self.plain.value(others))
        if fit.value - fewer.value > allowed and self.chance(fewer, fit) < ALPHA:
            return fit
        if (other := self._elsewhere(fewer)) is None:
            return fit
        options = (self.place(other), other)
        return next((x for x in options if not self._opposed(x)), fit)

    def _nearby(self, centre: int) -> tuple[Array, Array]:
        """Return the candidates that are one step from a place, and their blocks."""
        if centre not in self._near:
            near = self.within(centre, STEP)[:MAX_NEARBY]
            self._near[centre] = near, self.plain.dictionary.blocks(near)
        return self._near[centre]

    @property
    def rough_limits(self) -> Limits:
        """The limits of a climb that is not the last."""
        limits = self.search.limits
        return Limits(limits.max_iter, max(ROUGH_TOL, limits.tol), self._n_held)

    def _out_of(self, criterion: LeastSquares, fit: Fit) -> Fit:
        return self._fit(out_of(criterion, fit.sources), fit)
