"""Fit a number of sources, with or without an allowance for model error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .arrays import Array, largest
from .damping import Damping
from .focus import distances, focused
from .least_squares import ExhaustedError, LeastSquares
from .model_error import MAX_SHARE, REACH, Errors, Estimate, neighbourhood
from .moments import opposed
from .search import OFF_GRID, Fit, Limits, Source, climb, grow
from .searches import Problem, Search, Sources
from .significance import ALPHA, NEGLIGIBLE, Background, Improvement

# The share that a patch of cortex typically misses. A scan for the next source allows
# at least this much, because weak data cannot show it.
TYPICAL_SHARE = 0.03
# The topographies that describe a neighbourhood, and the fewest on a coarse grid.
N_AROUND, MIN_AROUND = 100, 8
# A source off the grid borrows a neighbourhood if it is at least this like its centre.
MIN_LIKENESS = 0.8
# In m. How far a source may move in one step of its final placing, and the most
# candidates that a step tries.
STEP, MAX_NEARBY = 0.012, 300
# Sources are placed, and their errors estimated, at most this often in turn.
MAX_ROUNDS = 4
# While sources are still missing, a turn that gains less than this is not followed.
ROUGH_TOL = 1e-4
# In variances of the noise. Chance gives this much once in a million for one parameter.
CLEAR_GAIN = 24.0
# In m. Two dipoles that one patch of cortex draws lie within this distance.
ONE_SOURCE = 0.03
# They are two sources all the same if they leave less than this share of its error.
TWO_POINTS = 0.03
# A source elsewhere that is only above the noise's stated level must gain this share
# of what a source's second dipole does, to take that dipole.
RIVAL_SHARE = 0.25
# The part of an error that fits neither of its two shapes, and draws a source.
UNMODELLED = 0.004
# A wide error is smooth, so the best further source fits as much of it as this many
# dimensions hold, and at most half.
SMOOTH_DIMENSIONS = 30


class Solver:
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
        self.background = background
        self.plain, self.search, self.share = plain, search, share
        self.empty = Fit(tuple(held), plain.value(held))
        self._n_held = len(held)
        self._around: dict[int | Source, Array] = {}
        self._near: dict[int, tuple[Array, Array]] = {}
        self._errors: dict[tuple[Source, ...], Errors] = {}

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

    def split(self, fit: Fit, n: int = 1) -> Fit:
        """Add n sources by plain least squares, which may split one in two."""
        return self._improve(self.plain, fit, n)

    def needs_all(self, fit: Fit) -> bool:
        """Return whether the weakest of several sources is more than noise."""
        if len(fit.sources) <= max(self._n_held, 1):
            return True
        fewer = self._without_one(fit)
        return self.chance(fewer, fit) < ALPHA

    def _is_above_level(self, before: Fit, after: Fit) -> bool:
        """Return whether a gain is beyond noise that has just its stated level."""
        found = Improvement.between(
            *(self.plain.hold(x.sources) for x in (before, after))
        )
        return self.background.p_signal(self.plain, found, margin=1) < ALPHA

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

    def add(self, fit: Fit) -> Fit:
        """Add one source, and move each to its best place."""
        return self.spread(self._plainer(self._climb(fit, 1)))

    def remove(self, fit: Fit, among: Sequence[int] | None = None) -> Fit:
        """Take out the source that is missed least, and move the others."""
        return self._climb(self._without_one(fit, among), 0)

    def _without_one(self, fit: Fit, among: Sequence[int] | None = None) -> Fit:
        among = among or range(self._n_held, len(fit.sources))
        subsets = (fit.sources[:q] + fit.sources[q + 1 :] for q in among)
        return self._fit(max(subsets, key=self.plain.value), fit)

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

        found = focused(criterion, _into(criterion, fit.sources), improve)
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
        start = _into(criterion, fit.sources)
        return self._out_of(criterion, focused(criterion, start, search))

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
                others = _into(criterion, sources[:q] + sources[q + 1 :])
                near, blocks = self._nearby(sources[q].index)
                is_open = ~np.isin(near, [s.index for s in others])
                blocks = criterion.dictionary.damping.apply(blocks[is_open])
                held = criterion.hold(others)
                if found := criterion.place(near[is_open], held, blocks)[1]:
                    sources[q] = _mapped(criterion, [found], 0.5)[0]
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

    def _rivals(self, fit: Fit, more: Fit) -> bool:
        """Return whether a doubtful source is about as good as a second dipole."""
        if not self._is_above_level(fit, more):
            return False
        second = fit.value - self.remove(fit, self._crowded(fit)).value
        return more.value - fit.value >= RIVAL_SHARE * second

    def _distances(self, fit: Fit) -> Array:
        """Return the distance of each movable source from each earlier one."""
        index = np.array([source.index for source in fit.sources], int)
        pos = self.plain.dictionary.pos[index]
        apart = np.linalg.norm(pos[:, None] - pos, axis=2)
        apart[index == OFF_GRID] = apart[:, index == OFF_GRID] = np.inf
        apart[: self._n_held] = apart[np.triu_indices(len(index))] = np.inf
        return apart

    def _n_crowded(self, fit: Fit) -> int:
        return int(np.count_nonzero(self._distances(fit) <= ONE_SOURCE))

    def _crowded(self, fit: Fit) -> list[int]:
        """Return the two nearest sources if they are neighbours, less held ones."""
        apart = self._distances(fit)
        if not apart.min(initial=np.inf) <= ONE_SOURCE:
            return []
        pair = np.unravel_index(apart.argmin(), apart.shape)
        return [int(q) for q in pair if q >= self._n_held]

    def best(self, fits: Sequence[Fit]) -> Fit:
        """Return the most likely of some fits."""
        if len(fits) == 1:
            return fits[0]
        noise = min(self.errors(fit).noise for fit in fits)
        return min(fits, key=lambda fit: self.errors(fit).estimate(noise).cost)

    def compare(self, before: Fit, after: Fit) -> Improvement:
        """Return what ``after`` gains on ``before``, beyond what errors could give."""
        old, new = (self.plain.hold(fit.sources) for fit in (before, after))
        n_dimensions = len(old.residual) - len(old.basis)
        noise, gain = self.errors(after).noise, new.value - old.value
        known = self.errors(before).estimate(noise) if before.sources else None
        if known is None or not known.missed.any():
            return Improvement.between(old, new)
        fresh = self.errors(after).estimate(noise)
        axes = known.errors.axes.T
        along = np.sum((old.residual @ axes) ** 2 - (new.residual @ axes) ** 2)
        if max(fresh.missed.sum(), self.clear_gain(after)) < TWO_POINTS * along:
            return Improvement.between(old, new)
        if self._n_crowded(after) > self._n_crowded(before):
            # Two neighbours with one time course are one source with an extent.
            gain -= np.clip(along, 0, (self.share or MAX_SHARE) * old.value)
        else:  # neither fit is a least-squares one, so their values may be in any order
            gain = max(gain, new.value - self._without_one(after).value)
        wide = fresh.wide.sum()
        smooth = min(SMOOTH_DIMENSIONS / n_dimensions, 0.5) * wide
        likelier = (known.cost - fresh.cost) * noise
        if new.value - old.value - along < 2 * self.clear_gain(after):  # no new course
            likelier -= UNMODELLED * fresh.missed.sum()
        gain = min(gain, likelier - smooth / (1 + wide / (noise * n_dimensions)))
        left, rest = known.in_time(old.residual), known.in_time(new.residual)
        return Improvement.of(float(gain), left, rest, n_dimensions)

    def chance(self, before: Fit, after: Fit) -> float:
        """Return the chance that the residual gives ``after`` with no source in it."""
        return self.background.p_dipolar(self.plain, self.compare(before, after))

    def clear_gain(self, fit: Fit) -> float:
        """Return a gain that noise does not give for one more parameter a source."""
        errors = self.errors(fit)
        worst = max(errors.noise, errors.beside.max(initial=0) / errors.n_dimensions)
        return CLEAR_GAIN * worst * self.background.inflation

    def score_maps(self, sources: Sources) -> Array:
        """Return the fit in percent as each source moves, shape (n_sources, n).

        Under model error, a map has the shape of the criterion that places its
        source, and the plain fit's values with the source and without it.
        """
        if (
            len(sources) < 2
            or not (estimate := self.estimate(self._fit(sources))).missed.any()
        ):
            return self.plain.score_maps(sources)
        maps = np.empty((len(sources), len(self.plain.dictionary.usable)), np.float32)
        for q in range(len(sources)):
            criterion, others = (
                self.seen_by(q, estimate),
                [*sources[:q], *sources[q + 1 :]],
            )
            ends = [
                [fit.value(_into(fit, x)) for x in (others, sources)]
                for fit in (criterion, self.plain)
            ]
            (low, high), (least, most) = ends
            scale = (most - least) / max(high - low, NEGLIGIBLE)
            rise = criterion.score_map(_into(criterion, others)) - low
            maps[q] = 100 * (least + scale * rise)
        return maps

    def errors(self, fit: Fit) -> Errors:
        """Return what a fit leaves."""
        if fit.sources not in self._errors:
            around = [self._neighbourhood(source) for source in fit.sources]
            held = self.plain.hold(fit.sources)
            self._errors[fit.sources] = Errors.of(held, around, self.share)
        return self._errors[fit.sources]

    def estimate(self, fit: Fit) -> Estimate:
        """Return a fit's most likely errors."""
        return self.errors(fit).likeliest

    def seen_by(self, q: int, estimate: Estimate) -> LeastSquares:
        """Return the criterion that places source q."""
        if estimate.is_apart_in_time(q):
            return self.in_time(estimate, q)
        return self.in_space(estimate, estimate.shares * estimate.coupling(q))

    def in_time(self, estimate: Estimate, without: int | None = None) -> LeastSquares:
        """Return least squares with the time courses of errors weighted down."""
        if not estimate.missed.any():
            return self.plain
        data = estimate.in_time(self.plain.data, without=without)
        return LeastSquares(self.plain.dictionary, data, whole=self.plain.whole)

    def in_space(
        self, estimate: Estimate, shares: Array, usable: Array | None = None
    ) -> LeastSquares:
        """Return least squares with the topographies of errors weighted down."""
        damping, dictionary = (
            Damping.of(estimate.in_space(shares)),
            self.plain.dictionary,
        )
        if usable is None and not len(damping.axes):
            return self.plain
        usable = dictionary.usable if usable is None else usable
        return LeastSquares(
            replace(dictionary, damping=damping, usable=usable),
            damping.apply(self.plain.data.T).T,
            whole=self.plain.whole,
        )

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
        return opposed((fields @ fields.T) * (held.courses @ held.courses.T))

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

    def _neighbourhood(self, source: Source) -> Array:
        key = source if source.index == OFF_GRID else source.index
        if key not in self._around:
            dictionary, centre = self.plain.dictionary, source.index
            if centre == OFF_GRID:
                centre = self.plain.neighbours(source, 1)[0]
            own = dictionary.columns[..., centre].astype(float)
            near = self.within(centre, REACH)
            near = near[:: 1 + len(near) * len(own) // N_AROUND]
            if np.sum((own @ source.fields.T) ** 2) < MIN_LIKENESS:
                near = near[:0]
            self._around[key] = neighbourhood(dictionary.unreduced.blocks(near), own)
        return self._around[key]

    def _nearby(self, centre: int) -> tuple[Array, Array]:
        """Return the candidates that are one step from a place, and their blocks."""
        if centre not in self._near:
            near = self.within(centre, STEP)[:MAX_NEARBY]
            self._near[centre] = near, self.plain.dictionary.blocks(near)
        return self._near[centre]

    def within(self, centre: int, reach: float) -> Array:
        """Return the candidates around one, nearest first."""
        squares = distances(self.plain.dictionary, centre)
        return largest(-squares, max(int(np.sum(squares <= reach**2)), MIN_AROUND))

    @property
    def rough_limits(self) -> Limits:
        """The limits of a climb that is not the last."""
        limits = self.search.limits
        return Limits(limits.max_iter, max(ROUGH_TOL, limits.tol), self._n_held)

    def _fit(self, sources: Sources, like: Fit | None = None) -> Fit:
        sources = (*self.empty.sources, *sources[self._n_held :])
        value = self.plain.value(sources)
        return replace(like or self.empty, sources=sources, value=value)

    def _out_of(self, criterion: LeastSquares, fit: Fit) -> Fit:
        return self._fit(_mapped(criterion, fit.sources, 0.5), fit)


def _mapped(criterion: LeastSquares, sources: Sources, power: float) -> list[Source]:
    damping = criterion.dictionary.damping
    if not len(damping.axes):
        return list(sources)
    return [
        Source(s.index, np.linalg.qr(damping.apply(s.fields, power).T)[0].T)
        for s in sources
    ]


def _into(criterion: LeastSquares, sources: Sources) -> list[Source]:
    """Return sources as a weighted criterion sees them."""
    return _mapped(criterion, sources, -0.5)
