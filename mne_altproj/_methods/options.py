"""The arguments that say how to search, and for how many sources."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypedDict

import numpy as np

from .._advice import Advice
from .._numerics.search.alternating import Limits
from .._numerics.search.kinds import Search
from .._parallel import progress
from .._prepare.checks import check_count, check_number, check_option
from .._prepare.model import Model
from .._prepare.noise.covariance import Rank
from .._prepare.sensors.artifacts import ICAs
from .._prepare.sources.grid import Labels

# More sources than this can rarely be told apart in MEG or EEG.
MAX_SOURCES = 8
# Iterations end within ten or so; only close, free dipoles turn for longer.
MAX_ITER = 100
# Far less than one noise degree of freedom gains, at any realistic SNR.
TOL = 1e-6


def checked_search(search: Any, max_iter: Any = MAX_ITER, tol: Any = TOL) -> Search:
    """Return the search that the user asks for."""
    check_option(search, ["pairs", "single", "exhaustive"], "search")
    limits = Limits(check_count(max_iter, "max_iter"), check_number(tol, "tol"))
    return Search(search, limits, partial(progress, message="Trying every combination"))


def checked_model_error(model_error: Any, search: Search) -> float | None:
    """Return the fraction of its energy that a source may miss; None to estimate it."""
    if not isinstance(model_error, str):
        return check_number(
            model_error, "model_error, a fraction of the energy,", high=1
        )
    if model_error != "auto":
        raise ValueError(
            "model_error must be a fraction from 0 to 1 or 'auto', not "
            f"{model_error!r}."
        )
    return None if search.kind == "pairs" else 0.0


@dataclass(frozen=True)
class Count:
    """A number of sources, or the wish to have it found."""

    noun: str  # "dipoles" or "patches", as in the arguments' names
    n: int | None
    most: int

    @classmethod
    def checked(cls, noun: str, n: Any, most: Any, *, minimum: int = 1) -> Self:
        """Check the user's arguments, before any long work."""
        most = check_count(most, f"max_{noun}")
        if not isinstance(n, str):
            return cls(noun, check_count(n, f"n_{noun}", minimum=minimum), most)
        if n != "auto":
            raise ValueError(f"n_{noun} must be an integer or 'auto', not {n!r}.")
        return cls(noun, None, most)

    def within(self, model: Model, fields_each: int = 1, n_fixed: int = 0) -> Self:
        """Refuse more sources than the data or the source space can hold."""
        if self.n is None and not model.noise.measured:
            raise ValueError(
                Advice.of(
                    "Sources cannot be counted without a noise covariance, and the "
                    f"data give none. Give their number, such as n_{self.noun}=2.",
                    "Or pass an uncropped average, with about 200 ms before time zero, "
                    "and choose the window with tmin and tmax. Five or more epochs "
                    "serve too. An operator must be made with a covariance.",
                    "Or give --cov or --epochs, or averages with a baseline.",
                )
            )
        n_locations = len(model.grid.pos)
        room = min((model.rank - 1 - n_fixed) // fields_each, n_locations - 1)
        if (1 if self.n is None else self.n) > room:
            each = f" over {fields_each} fields a source" * (fields_each > 1)
            known = f" less the {n_fixed} known" * (n_fixed > 0)
            raise ValueError(
                f"n_{self.noun} ({self.n or 1}) must be below the data's rank "
                f"({model.rank}){known}{each} and the number of locations "
                f"({n_locations}). Ask for fewer."
            )
        return replace(self, most=min(self.most, room))

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings, for the record."""
        if self.n is None:
            return {f"n_{self.noun}": "auto", f"max_{self.noun}": self.most}
        return {f"n_{self.noun}": self.n}


def checked_registration(error: Any) -> tuple[float, float]:
    """Return the error of a registration: a shift in m, and a turn in degrees."""
    if error is None:
        return 0.0, 0.0
    if np.shape(error) != (2,):
        raise ValueError(
            "registration_error must be a shift in m and a turn in degrees, such as "
            f"0.002 and 1, not {error!r}."
        )
    return (
        check_number(error[0], "The shift of registration_error, in m,", high=0.05),
        check_number(error[1], "The turn of registration_error, in degrees,", high=30),
    )


class SharedOptions(TypedDict, total=False):
    """The keywords of every function that can return a residual, for type checkers."""

    tmin: float | None
    tmax: float | None
    max_dipoles: int
    label: Labels
    rank: Rank
    reduce_rank: bool | str
    ica: ICAs
    verbose: bool | str | int | None
