"""The choice of search, for every method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array
from .._numerics.exhaustive import Combinations, check_size, try_all
from .._numerics.joint import Joint
from .._numerics.least_squares import LeastSquares
from .._numerics.pairs import leave_optimum
from .._numerics.search import Criterion, Fit, Limits, Source, climb, grow
from .._numerics.significance import Counted, Test, count_sources
from .._parallel import progress
from .._prepare.checks import check_count, check_number, check_option

# Sweeps end within ten or so; only close, free dipoles turn for longer.
MAX_ITER = 100
# Far less than one noise degree of freedom gains, at any realistic SNR.
TOL = 1e-6


@dataclass(frozen=True)
class Problem:
    """What a search maximizes, and the sources that it leaves in place."""

    criterion: Criterion
    guide: LeastSquares  # proposes the moves of several sources
    joint: Callable[[Sequence[Source], Array], Combinations]
    held: Sequence[Source] = ()

    @classmethod
    def least_squares(cls, fit: LeastSquares, held: Sequence[Source] = ()) -> Self:
        """Pose a least-squares fit, which is its own guide."""
        return cls(fit, fit, partial(Joint, fit), held)


@dataclass(frozen=True)
class Search:
    """A kind of search, with its limits."""

    kind: str
    limits: Limits

    @classmethod
    def checked(cls, search: Any, max_iter: Any = MAX_ITER, tol: Any = TOL) -> Self:
        """Check the user's arguments."""
        check_option(search, ["pairs", "single", "exhaustive"], "search")
        limits = Limits(check_count(max_iter, "max_iter"), check_number(tol, "tol"))
        return cls(search, limits)

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings, for the record."""
        return {
            "search": self.kind,
            "max_iter": self.limits.max_iter,
            "tol": self.limits.tol,
        }

    def check_size(self, n_candidates: int, n_sources: int | None, k: int) -> None:
        """Refuse an exhaustive search that would take too long."""
        if self.kind == "exhaustive" and n_sources:
            check_size(n_candidates, n_sources, k)

    def run(self, problem: Problem, n: int) -> Fit:
        """Add n sources to the held ones. Each kind starts from the cheaper one."""
        return self.complete(problem, self.start(problem, n))

    def start(self, problem: Problem, n: int) -> Fit:
        """Add n sources by every step short of trying all combinations."""
        return self.improve(problem, grow(problem.criterion, problem.held, n))

    def count(self, problem: Problem, test: Test, most: int) -> Counted:
        """Add sources while they pass the test; each count starts from the last."""
        criterion, n_held = problem.criterion, len(problem.held)

        def extend(fit: Fit) -> Fit:
            return self.improve(problem, grow(criterion, fit.sources, 1))

        def shrink(fit: Fit) -> Fit:
            subsets = (
                fit.sources[:q] + fit.sources[q + 1 :]
                for q in range(n_held, len(fit.sources))
            )
            limits = replace(self.limits, n_held=n_held)
            return climb(criterion, max(subsets, key=criterion.value), limits)

        start = Fit(tuple(problem.held), criterion.value(problem.held))
        return count_sources(start, extend, shrink, test, most)

    def improve(self, problem: Problem, start: Sequence[Source]) -> Fit:
        """Climb from a start, and leave the optimum if this kind of search may."""
        limits = replace(self.limits, n_held=len(problem.held))
        fit = climb(problem.criterion, start, limits)
        if self.kind == "single":
            return fit
        return leave_optimum(problem.criterion, problem.guide, fit, limits)

    def complete(self, problem: Problem, fit: Fit) -> Fit:
        """Try every combination, if this is an exhaustive search."""
        held, dictionary = problem.held, problem.guide.dictionary
        if self.kind != "exhaustive" or len(fit.sources) - len(held) < 2:
            return fit
        usable, k = np.flatnonzero(dictionary.usable), len(dictionary.columns)
        index = np.setdiff1d(usable, [source.index for source in held])
        check_size(len(index), len(fit.sources) - len(held), k)
        joint = problem.joint(held, index)
        bar = partial(progress, message="Trying every combination")
        return try_all(problem.criterion, joint, fit, len(held), k, bar)


def score_maps(criterion: LeastSquares, sources: Sequence[Source]) -> Array:
    """Return the fit in percent as each source moves, shape (n_sources, n)."""
    maps = np.empty((len(sources), len(criterion.dictionary.usable)), np.float32)
    for q in range(len(sources)):
        maps[q] = 100 * criterion.score_map([*sources[:q], *sources[q + 1 :]])
    return maps
