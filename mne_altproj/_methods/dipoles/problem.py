"""A dipole fit's preparation and result, on either side of the solver."""

from dataclasses import dataclass, replace
from typing import Any

from ..._numerics.search.alternating import OFF_GRID, Seed
from ..._numerics.search.kinds import Search
from ..._numerics.solver.task import Solution, Space, Task
from ..._prepare.model import Model
from ..._prepare.sources.dipoles import (
    Known,
    Placed,
    are_positions,
    as_sources,
    beside_known,
    place_known,
    place_seeds,
    steadied,
)
from ..._prepare.window import Window
from ..._results.assemble import assemble
from ..._results.dipole_set import DipoleSet
from ..counting import check_count_outcome, error_parameters, evidence_of, response_of
from ..options import Count, checked_model_error
from .shapes import Shape


class DipoleOptions:
    """The user's choices, checked before any long work."""

    def __init__(
        self,
        n_dipoles: Any,
        max_dipoles: Any,
        search: Search,
        model_error: Any,
        symmetric: Any,
        rotating: Any,
        known: Known | None = None,
    ) -> None:
        self.search = search
        self.model_error = checked_model_error(model_error, search)
        fewest = int(known is None)
        self.count = Count.checked("dipoles", n_dipoles, max_dipoles, minimum=fewest)
        self.symmetric = symmetric
        self.rotating = rotating
        self.known = known

    def problem(self, model: Model) -> "DipoleProblem":
        """Check the choices against a model, and say what the solver is to do."""
        shape = Shape.checked(model, self.symmetric, self.rotating)
        known = self._placed(model)
        k = model.lead_field.shape[1]
        each = shape.n_dipoles
        n_fixed = sum(len(x.directions[0]) if shape.rotating else 1 for x in known)
        count = self.count.within(model, k if shape.rotating else 1, n_fixed)
        self.search.check_size(len(model.grid.pos), count.n if each == 1 else None, k)
        fixed = as_sources(model, known, "known", rotating=shape.rotating)
        if each > 1:
            self._check_pairs(count)
            # The known dipoles' places are no pairs.
            fixed = [replace(source, index=OFF_GRID) for source in fixed]
        task = Task(
            count.n and count.n // each,
            count.most // each,
            self.search,
            self.model_error,
            fixed,
            maps=True,
        )
        return DipoleProblem(model, task, count, known, shape)

    def _placed(self, model: Model) -> list[Placed]:
        known: Any = self.known
        if known is None:
            return []
        place = place_seeds if are_positions(known) else place_known
        return place(model, known, "known")

    def _check_pairs(self, count: Count) -> None:
        if count.most < 2 if count.n is None else count.n % 2:
            name = "max" if count.n is None else "n"
            raise ValueError(
                f"{name}_dipoles counts dipoles, so with symmetric=True it must be "
                f"even and at least 2, not {count.n or count.most}."
            )
        if self.search.kind == "exhaustive":
            raise ValueError(
                "Each scan already tries every mirrored pair. Leave out search."
            )


@dataclass(frozen=True)
class DipoleProblem:
    """What to fit to any data of one model."""

    model: Model
    task: Task
    count: Count
    known: list[Placed]
    shape: Shape

    @property
    def space(self) -> Space:
        """The candidates that the task chooses among."""
        return self.shape.space(self.model)

    def placed(self, solution: Solution) -> list[Placed]:
        """Return the dipoles that a solution adds to the known ones."""
        return [x for x in self._added(solution) if x is not None]

    def _added(self, solution: Solution) -> list[Placed | None]:
        """Return each further source's dipoles; None where a known one is that."""
        sources = solution.fit.sources[len(self.known) :]
        placed = [x for source in sources for x in self.shape.place(self.model, source)]
        return [beside_known(dipole, self.known) for dipole in placed]

    def _oriented(self, solution: Solution) -> list[Placed]:
        """Return the known dipoles; a seed has the orientation that was fitted."""
        known = zip(self.known, self.task.fixed, solution.fit.sources, strict=False)
        return [
            steadied(self.model, dipole, fitted) if isinstance(given, Seed) else dipole
            for dipole, given, fitted in known
        ]

    def result(
        self, window: Window, solution: Solution, *, has_channels: bool = True
    ) -> DipoleSet:
        """Return a solution as dipoles."""
        search = self.task.search
        n_known = len(self.known)
        shape = self.shape
        evidence = evidence_of(solution.counted)
        if evidence:
            n_added = evidence["n_sources"] - n_known
            evidence["n_sources"] = n_known + shape.n_dipoles * n_added
        assert solution.maps is not None
        parameters = {
            **self.count.parameters,
            "n_known": n_known,
            "search": search.kind,
            "max_iter": search.limits.max_iter,
            "tol": search.limits.tol,
            **shape.parameters,
            **error_parameters(self.task.model_error, solution),
        }
        outcome = check_count_outcome(solution.counted, self.count)
        summary = solution.summary
        expected = shape.expected(self.model, summary.expected) if summary else None
        added = self._added(solution)
        is_kept = [True] * n_known + [x is not None for x in added]
        return assemble(
            self.model,
            window,
            self._oriented(solution) + [x for x in added if x is not None],
            solution.fit,
            method="ap",
            parameters=parameters,
            evidence=evidence,
            findings=[outcome],
            response=response_of(self.model, solution, expected),
            scores=shape.maps(self.model, solution.maps, n_known)[is_kept],
            radii=shape.each(solution.radii, n_known)[is_kept],
            probabilities=shape.each(solution.probabilities, n_known)[is_kept],
            n_first=n_known,
            n_known=n_known,
            has_channels=has_channels,
        )
