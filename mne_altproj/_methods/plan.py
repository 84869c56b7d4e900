"""A dipole fit, in a part for workers and a part for the caller."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._numerics.search import OFF_GRID, Source
from .._numerics.searches import Search
from .._numerics.solve import Solution, Task
from .._prepare.dipoles import Dipoles, Placed, as_sources, place_known
from .._prepare.model import Model, Window
from .._results.assemble import assemble
from .._results.dipole_set import DipoleSet
from .counting import check_count_outcome, evidence_of
from .options import Count
from .shapes import Shape


@dataclass(frozen=True)
class Plan:
    """What to fit to any data of one model."""

    task: Task
    count: Count
    known: list[Placed]
    shape: Shape

    @classmethod
    def checked(
        cls,
        model: Model,
        count: Count,
        search: Search,
        share: float | None,
        shape: Shape,
        dipoles: Dipoles | None = None,
    ) -> Self:
        """Check the count and the known dipoles against the model."""
        known = [] if dipoles is None else place_known(model, dipoles, "known")
        k, each = model.gain.shape[1], shape.n_dipoles
        count = count.within(model, k if shape.rotating else 1, len(known))
        if (
            count.most if count.n is None and count.most < each else count.n or 0
        ) % each:
            name = "max" if count.n is None else "n"
            raise ValueError(
                f"{name}_dipoles counts dipoles, so with symmetric=True it must be "
                f"even and at least 2, not {count.n or count.most}."
            )
        if search.kind == "exhaustive" and each > 1:
            raise ValueError(
                "Each scan already tries every mirrored pair. Leave out search."
            )
        search.check_size(len(model.grid.pos), count.n, k)
        held = as_sources(model, known, "known")
        if each > 1:  # their places are no pairs
            held = [Source(OFF_GRID, source.fields) for source in held]
        task = Task(
            count.n and count.n // each,
            count.most // each,
            search,
            share,
            held,
            shape.is_plain and model.faint,
            whole=not shape.is_plain,
            maps=True,
        )
        return cls(task, count, known, shape)

    def finish(self, model: Model, window: Window, solution: Solution) -> DipoleSet:
        """Return a solution as dipoles."""
        sources, search = solution.fit.sources, self.task.search
        n_known, shape = len(self.known), self.shape
        found = [x for source in sources[n_known:] for x in shape.place(model, source)]
        evidence = evidence_of(solution.counted)
        if evidence:
            evidence["n_sources"] = n_known + shape.n_dipoles * (
                evidence["n_sources"] - n_known
            )
        assert solution.maps is not None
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
            | shape.parameters
            | error_parameters(self.task.share, solution),
            evidence=evidence,
            findings=[
                check_count_outcome(solution.counted, self.count, shape.n_dipoles)
            ],
            scores=shape.maps(model, solution.maps, n_known),
            n_first=len(self.known),
            n_known=len(self.known),
        )


def error_parameters(share: float | None, solution: Solution) -> dict[str, Any]:
    """Return the model error that was asked for, and the largest that was allowed."""
    return {
        "model_error": "auto" if share is None else share,
        "model_error_used": float(np.max(solution.shares, initial=0)),
    }
