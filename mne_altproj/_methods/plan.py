"""A least-squares dipole fit, in a part for workers and a part for the caller."""

from dataclasses import dataclass
from typing import Self

from .._numerics.arrays import Array
from .._numerics.dictionary import Dictionary
from .._numerics.least_squares import LeastSquares
from .._numerics.search import Fit, Source
from .._prepare.dipoles import Dipoles, Placed, as_sources, place_known, place_source
from .._prepare.model import Model, Window
from .._results.assemble import assemble
from .._results.dipole_set import DipoleSet
from .counting import Count, Evidence
from .searching import Problem, Search, score_maps


@dataclass(frozen=True)
class Plan:
    """What to fit to any data of one model."""

    count: Count
    search: Search
    known: list[Placed]
    held: list[Source]

    @classmethod
    def checked(
        cls, model: Model, count: Count, search: Search, dipoles: Dipoles | None = None
    ) -> Self:
        """Check the count and the known dipoles against the model."""
        known = [] if dipoles is None else place_known(model, dipoles, "known")
        count = count.within(model, n_held=len(known))
        search.check_size(len(model.grid.pos), count.n, model.gain.shape[1])
        return cls(count, search, known, as_sources(model, known, "known"))

    def run(self, dictionary: Dictionary, white: Array) -> tuple[Fit, Evidence, Array]:
        """Search, on plain arrays; return the fit, its evidence and its score maps."""
        criterion = LeastSquares(dictionary, white)
        problem = Problem.least_squares(criterion, self.held)
        fit, evidence = self.count.fit(self.search, problem)
        return fit, evidence, score_maps(criterion, fit.sources)

    def finish(
        self, model: Model, window: Window, fit: Fit, evidence: Evidence, maps: Array
    ) -> DipoleSet:
        """Return a search's outcome as dipoles."""
        self.count.warn_if_reached(evidence)
        found = [place_source(model, s) for s in fit.sources[len(self.known) :]]
        counts = self.count.parameters | {"n_known": len(self.known)}
        return assemble(
            model,
            window,
            self.known + found,
            fit,
            method="ap",
            parameters=counts | self.search.parameters,
            evidence=evidence,
            scores=maps,
            n_first=len(self.known),
        )
