"""One fit, from whitened data to sources: count them or place a given number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .count import Counted, count_sources
from .dictionary import Dictionary
from .faint import calls_for_faint, without_faint
from .least_squares import LeastSquares
from .search import Fit, Limits, Source, climb
from .searches import Problem, Search
from .significance import Background
from .solver import Solver

# Fewer trials have too few distinct patterns of signs to show a 1% tail.
MIN_FLIPPED_TRIALS = 10
# A search with the faint directions is made only if a first climb with them takes up
# this share of what the sources miss.
WORTH_A_SEARCH = 0.5


@dataclass(frozen=True)
class Sample:
    """Whitened data, and what is known of their noise."""

    white: Array  # (rank, n_times)
    background: Background
    trials: Array | None = None  # (n_trials, rank, n_times), whose mean is `white`


@dataclass(frozen=True)
class Solution:
    """The sources that a task found."""

    fit: Fit
    counted: Counted | None  # None if their number was given
    shares: Array  # (n_sources,), of its energy that each may miss nearby
    background: Background
    maps: Array | None  # (n_sources, n_candidates), the fit in percent as each moves


@dataclass(frozen=True)
class Task:
    """What to fit to any data of one head."""

    n: int | None  # None to count the sources
    most: int
    search: Search
    share: float | None = None  # of model error; None to estimate it
    held: Sequence[Source] = ()
    reduce_rank: bool | str = False  # whether dipoles drop their faintest direction
    whole: bool = False  # whether a source is its candidate's whole block
    maps: bool = False

    def solve(self, dictionary: Dictionary, sample: Sample) -> Solution:
        """Fit a sample with some candidates."""
        full = self.solver(dictionary, sample)
        solver = full
        if self.reduce_rank is True or (self.reduce_rank and self.share != 0):
            reduced = LeastSquares(dictionary.reduced, sample.white, whole=self.whole)
            solver = full.on(reduced)
        fit, counted = self._find(solver)
        if self.reduce_rank == "auto" and len(fit.sources) > len(self.held):
            if solver is not full and self._worth_a_search(full, fit):
                other, recounted = self._find(full)
                if calls_for_faint(full, fit, other):
                    solver, fit, counted = full, other, recounted
            if solver is full:
                fit = without_faint(full, fit)
        shares, maps = np.zeros(len(fit.sources)), None
        if self.share != 0 and fit.sources:
            shares = solver.estimate(fit).shares
        if self.maps:
            maps = (solver.plain if self.share == 0 else solver).score_maps(fit.sources)
        return Solution(fit, counted, shares, solver.background, maps)

    def solver(self, dictionary: Dictionary, sample: Sample) -> Solver:
        """Return the solver. Even a least-squares fit is counted with model error."""
        plain = LeastSquares(dictionary, sample.white, whole=self.whole)
        background, trials = sample.background, sample.trials
        if self.n is None and trials is not None and len(trials) >= MIN_FLIPPED_TRIALS:
            background = background.with_trials(plain, trials)
        search = replace(self.search, kind="pairs") if self.share == 0 else self.search
        return Solver(plain, search, self.share or None, background, self.held)

    def _find(self, solver: Solver) -> tuple[Fit, Counted | None]:
        counted = count_sources(solver, self.most) if self.n is None else None
        n = counted.n if counted else self.n or 0
        if self.share == 0:
            problem = Problem.least_squares(solver.plain, self.held)
            return self.search.run(problem, n), counted
        return counted.fit if counted else solver.fit(n), counted

    def _worth_a_search(self, full: Solver, fit: Fit) -> bool:
        if not full.plain.dictionary.columns[-1].any():  # silent, as in a sphere
            return False
        missed = full.estimate(fit).missed.sum()
        rough = climb(full.plain, fit.sources, Limits(2, 0, len(self.held)))
        gain = rough.value - fit.value
        return gain > WORTH_A_SEARCH * missed and gain > full.clear_gain(rough)
