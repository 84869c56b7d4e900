"""The three kinds of search, for any criterion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..common.arrays import Array
from .alternating import Criterion, Fit, Limits, Source, Tick, climb, grow
from .exhaustive import Combinations, Progress, check_size, try_all
from .joint import Joint
from .least_squares import LeastSquares
from .pairs import leave_optimum

Sources = Sequence[Source]


@dataclass(frozen=True)
class Objective:
    """What a search maximizes, and the sources that it leaves in place."""

    criterion: Criterion
    guide: LeastSquares  # proposes the moves of several sources
    joint: Callable[[Sources, Array], Combinations]
    fixed: Sources = ()

    @classmethod
    def least_squares(cls, fit: LeastSquares, fixed: Sources = ()) -> "Objective":
        """Pose a least-squares fit, which is its own guide."""
        return cls(fit, fit, partial(Joint, fit), fixed)


@dataclass(frozen=True)
class Search:
    """A kind of search, with its limits."""

    kind: str
    limits: Limits
    progress: Progress

    def ticking(self, tick: Tick) -> "Search":
        """Return the search that reports each of its iterations."""
        return replace(self, limits=replace(self.limits, tick=tick))

    def check_size(self, n_candidates: int, n_sources: int | None, k: int) -> None:
        """Refuse an exhaustive search that would take too long."""
        if self.kind == "exhaustive" and n_sources:
            check_size(n_candidates, n_sources, k)

    def run(self, objective: Objective, n: int) -> Fit:
        """Add n sources to the fixed ones. Each kind starts from the cheaper one."""
        return self.complete(objective, self.start(objective, n))

    def start(self, objective: Objective, n: int) -> Fit:
        """Add n sources by every step short of trying all combinations."""
        return self.improve(objective, grow(objective.criterion, objective.fixed, n))

    def improve(self, objective: Objective, start: Sources) -> Fit:
        """Climb from a start, and leave the optimum if this kind of search may."""
        limits = replace(self.limits, n_fixed=len(objective.fixed))
        fit = climb(objective.criterion, start, limits)
        if self.kind == "single" or objective.guide.dictionary.n_dipoles > 1:
            return fit
        return leave_optimum(objective.criterion, objective.guide, fit, limits)

    def complete(self, objective: Objective, fit: Fit) -> Fit:
        """Try every combination, if this is an exhaustive search."""
        fixed = objective.fixed
        dictionary = objective.guide.dictionary
        if self.kind != "exhaustive" or len(fit.sources) - len(fixed) < 2:
            return fit
        usable = np.flatnonzero(dictionary.usable)
        k = dictionary.k
        index = np.setdiff1d(usable, [source.index for source in fixed])
        check_size(len(index), len(fit.sources) - len(fixed), k)
        joint = objective.joint(fixed, index)
        return try_all(objective.criterion, joint, fit, len(fixed), k, self.progress)
