"""A least-squares dipole fit, in a part for workers and a part for the caller."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from .._numerics.arrays import Array
from .._numerics.dictionary import Dictionary
from .._numerics.joint import Joint
from .._numerics.least_squares import LeastSquares
from .._numerics.search import Fit, Source
from .._prepare.checks import check_count
from .._prepare.dipoles import Dipoles, Placed, as_sources, place_known, place_source
from .._prepare.model import Model, Window
from .._results.assemble import assemble
from .._results.dipole_set import DipoleSet
from .searching import Search, check_room, score_maps


@dataclass(frozen=True)
class Plan:
    """What to fit to any data of one model."""

    n_dipoles: int
    search: Search
    known: list[Placed]
    held: list[Source]

    @classmethod
    def checked(
        cls, model: Model, n_dipoles: Any, search: Search, dipoles: Dipoles | None
    ) -> Self:
        """Check the count and the known dipoles against the model."""
        known = [] if dipoles is None else place_known(model, dipoles, "known")
        n = check_count(n_dipoles, "n_dipoles", minimum=0 if known else 1)
        check_room(model, n, "n_dipoles")
        if n + len(known) >= model.rank:
            raise ValueError(
                f"n_dipoles and the known dipoles ({n + len(known)} in all) must be "
                f"below the data's rank ({model.rank}). Ask for fewer."
            )
        search.check_size(len(model.grid.pos), n, model.gain.shape[1])
        return cls(n, search, known, as_sources(model, known, "known"))

    def run(self, dictionary: Dictionary, window: Window) -> tuple[Fit, Array]:
        """Search, on plain arrays; return the fit and its score maps."""
        criterion = LeastSquares(dictionary, window.white)
        joint = partial(Joint, criterion)
        fit = self.search.run(criterion, criterion, joint, self.held, self.n_dipoles)
        return fit, score_maps(criterion, fit.sources)

    def finish(self, model: Model, window: Window, fit: Fit, maps: Array) -> DipoleSet:
        """Return a search's outcome as dipoles."""
        found = [place_source(model, s) for s in fit.sources[len(self.known) :]]
        counts = {"n_dipoles": self.n_dipoles, "n_known": len(self.known)}
        return assemble(
            model,
            window,
            self.known + found,
            fit,
            method="ap",
            parameters=counts | self.search.parameters,
            scores=maps,
            n_first=len(self.known),
        )
