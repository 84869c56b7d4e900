"""A dipole fit, in a part for workers and a part for the caller."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._numerics.searches import Search
from .._numerics.solve import Solution, Task
from .._prepare.dipoles import Dipoles, Placed, as_sources, place_known, place_source
from .._prepare.model import Model, Window
from .._results.assemble import assemble
from .._results.dipole_set import DipoleSet
from .counting import check_count_outcome, evidence_of
from .options import Count


@dataclass(frozen=True)
class Plan:
    """What to fit to any data of one model."""

    task: Task
    count: Count
    known: list[Placed]

    @classmethod
    def checked(
        cls,
        model: Model,
        count: Count,
        search: Search,
        share: float | None,
        dipoles: Dipoles | None = None,
    ) -> Self:
        """Check the count and the known dipoles against the model."""
        known = [] if dipoles is None else place_known(model, dipoles, "known")
        count = count.within(model, n_held=len(known))
        search.check_size(len(model.grid.pos), count.n, model.gain.shape[1])
        held = as_sources(model, known, "known")
        task = Task(count.n, count.most, search, share, held, model.faint, maps=True)
        return cls(task, count, known)

    def finish(self, model: Model, window: Window, solution: Solution) -> DipoleSet:
        """Return a solution as dipoles."""
        sources, search = solution.fit.sources, self.task.search
        found = [place_source(model, s) for s in sources[len(self.known) :]]
        settings: dict[str, Any] = {
            "n_known": len(self.known),
            "search": search.kind,
            "max_iter": search.limits.max_iter,
            "tol": search.limits.tol,
        }
        return assemble(
            model,
            window,
            self.known + found,
            solution.fit,
            method="ap",
            parameters=self.count.parameters
            | settings
            | error_parameters(self.task.share, solution),
            evidence=evidence_of(solution.counted),
            findings=[check_count_outcome(solution.counted, self.count)],
            scores=solution.maps,
            n_first=len(self.known),
            n_known=len(self.known),
        )


def error_parameters(share: float | None, solution: Solution) -> dict[str, Any]:
    """Return the model error that was asked for, and the largest that was allowed."""
    return {
        "model_error": "auto" if share is None else share,
        "model_error_used": float(np.max(solution.shares, initial=0)),
    }
