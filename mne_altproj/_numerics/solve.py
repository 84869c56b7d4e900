"""One fit, from whitened data to sources: count them or place a given number."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .arrays import Array
from .count import Counted, count_sources
from .dictionary import Dictionary, Reduced
from .least_squares import LeastSquares
from .search import OFF_GRID, Fit, Source
from .searches import Problem, Search
from .significance import ALPHA, Background
from .solver import STEP, Solver

# Fewer trials have too few distinct patterns of signs to show a 1% tail.
MIN_FLIPPED_TRIALS = 10
# Faint directions are tried only if they hold this share of what the sources miss.
MIN_RESTORED = 0.3


@dataclass(frozen=True)
class Sample:
    """Whitened data, and what is known of their noise."""

    white: Array  # (rank, n_times)
    noise: float = np.inf  # the variance of one sample, in one dimension
    inflation: float = 1.0  # see Background
    trials: Array | None = None  # (n_trials, rank, n_times), whose mean is `white`


@dataclass(frozen=True)
class Solution:
    """The sources that a task found."""

    fit: Fit
    counted: Counted | None  # None if their number was given
    shares: Array  # (n_sources,), of its energy that each may miss nearby


@dataclass(frozen=True)
class Task:
    """What to fit to any data of one head."""

    n: int | None  # None to count the sources
    most: int
    search: Search
    share: float | None = None  # of model error; None to estimate it
    held: Sequence[Source] = field(default=())
    whole: bool = False  # whether a source is its candidate's whole block
    restore: bool = False  # whether dropped directions return if the data need them

    def solver(self, plain: LeastSquares, sample: Sample) -> Solver:
        """Return the solver. Even a least-squares fit is counted with model error."""
        background = Background(sample.noise * sample.white.shape[1], sample.inflation)
        trials = sample.trials
        if self.n is None and trials is not None and len(trials) >= MIN_FLIPPED_TRIALS:
            background = background.with_trials(plain, trials)
        search = self.search
        if self.share == 0:
            search = replace(search, kind="pairs")
        return Solver(plain, search, self.share or None, background, self.held)

    def solve(self, plain: LeastSquares, sample: Sample) -> Solution:
        """Fit the sample, whose least-squares criterion is ``plain``."""
        solver = self.solver(plain, sample)
        counted = count_sources(solver, self.most) if self.n is None else None
        n = counted.n if counted else self.n or 0
        if self.share == 0:
            fit = self.search.run(Problem.least_squares(plain, self.held), n)
        else:
            fit = counted.fit if counted else solver.fit(n)
        if self.restore and n and isinstance(plain.dictionary.candidates, Reduced):
            fit = self._restored(solver, fit)
        estimated = self.share != 0 and fit.sources
        shares = solver.estimate(fit).shares if estimated else [0.0] * len(fit.sources)
        return Solution(fit, counted, np.array(shares))

    def _restored(self, solver: Solver, fit: Fit) -> Fit:
        """Give dipoles their faint direction back, if that alone ends their error.

        It does for a point source in an exact head model. Otherwise that direction
        would fit model error or noise, with a moment many times too large.
        """
        reduced, n_held = solver.plain.dictionary, len(self.held)
        blocks = reduced.unreduced.blocks(
            np.array([s.index for s in fit.sources[n_held:]])
        )
        whole = [Source(OFF_GRID, np.linalg.qr(block.T)[0].T) for block in blocks]
        missed = solver.estimate(fit).missed.sum()
        gain = solver.plain.value([*self.held, *whole]) - fit.value
        if not 0 < MIN_RESTORED * missed < gain:
            return fit
        around = [solver.within(s.index, STEP) for s in fit.sources[n_held:]]
        index = np.unique(np.concatenate(around))
        full = Dictionary.build(reduced.unreduced.subset(index), reduced.pos[index])
        local = LeastSquares(full, solver.plain.data)
        slots = dict(zip(index.tolist(), range(len(index)), strict=True))
        start = [Source(slots.get(s.index, OFF_GRID), s.fields) for s in fit.sources]
        problem = Problem.least_squares(local, start[:n_held])
        end = self.search.improve(problem, start)
        moved = (Source(int(index[s.index]), s.fields) for s in end.sources[n_held:])
        found = replace(end, sources=(*self.held, *moved))
        exact = not solver.estimate(found).missed.any()
        return found if exact and solver.chance(fit, found) < ALPHA else fit
