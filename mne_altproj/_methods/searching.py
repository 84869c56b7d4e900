"""The choice of search, and the limits on a count, for every method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array
from .._numerics.exhaustive import Combinations, check_size, try_all
from .._numerics.least_squares import LeastSquares
from .._numerics.pairs import leave_optimum
from .._numerics.search import Criterion, Fit, Limits, Source, climb, grow
from .._parallel import progress
from .._prepare.checks import check_count, check_number, check_option
from .._prepare.model import Model

# Sweeps end within ten or so; only close, free dipoles turn for longer.
MAX_ITER = 100
# Far less than one noise degree of freedom gains, at any realistic SNR.
TOL = 1e-6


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

    def check_size(self, n_candidates: int, n_sources: int, k: int) -> None:
        """Refuse an exhaustive search that would take too long."""
        if self.kind == "exhaustive":
            check_size(n_candidates, n_sources, k)

    def run(
        self,
        criterion: Criterion,
        guide: LeastSquares,
        joint: Callable[[Sequence[Source], Array], Combinations],
        held: Sequence[Source],
        n: int,
    ) -> Fit:
        """Add n sources to the held ones. Each kind starts from the cheaper one."""
        limits = replace(self.limits, n_held=len(held))
        fit = climb(criterion, grow(criterion, held, n), limits)
        if self.kind != "single":
            fit = leave_optimum(criterion, guide, fit, limits)
        if self.kind == "exhaustive" and n > 1:
            usable = np.flatnonzero(guide.dictionary.usable)
            index = np.setdiff1d(usable, [source.index for source in held])
            k = len(guide.dictionary.columns)
            fit = try_all(criterion, joint(held, index), fit, len(held), k, _bar)
        return fit


def _bar(chunks: Any, total: int) -> Any:
    return progress(chunks, total, "Trying every combination")


def check_room(model: Model, n: int, name: str, fields_each: int = 1) -> None:
    """Refuse more sources than the data or the source space can hold."""
    n_locations = len(model.grid.pos)
    if n * fields_each >= model.rank or n >= n_locations:
        each = f" over {fields_each} fields a source" * (fields_each > 1)
        raise ValueError(
            f"{name} ({n}) must be below the data's rank ({model.rank}){each} and the "
            f"number of locations ({n_locations}). Ask for fewer."
        )


def score_maps(criterion: LeastSquares, sources: Sequence[Source]) -> Array:
    """Return the fit in percent as each source moves, shape (n_sources, n)."""
    maps = np.empty((len(sources), len(criterion.dictionary.usable)), np.float32)
    for q in range(len(sources)):
        maps[q] = 100 * criterion.score_map([*sources[:q], *sources[q + 1 :]])
    return maps
