"""How many sources are asked for, for every method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import mne
import numpy as np

from .._numerics.arrays import Array
from .._numerics.search import Fit
from .._numerics.significance import ALPHA, Counted, Test, least_squares_p
from .._prepare.checks import check_count, warn
from .._prepare.model import Model
from .._prepare.operator import APOperator
from .searching import Problem, Search

# More sources than this can rarely be told apart in MEG or EEG.
MAX_SOURCES = 8

Evidence = dict[str, Array]


@dataclass(frozen=True)
class Count:
    """A number of sources, or the wish to have it found."""

    noun: str  # "dipoles" or "patches", as in the arguments' names
    n: int | None
    most: int

    @classmethod
    def checked(
        cls,
        noun: str,
        n: Any,
        most: Any,
        forward: mne.Forward | APOperator,
        noise_cov: mne.Covariance | None,
        *,
        minimum: int = 1,
    ) -> Self:
        """Check the user's arguments, before any long work."""
        most = check_count(most, f"max_{noun}")
        if not isinstance(n, str):
            return cls(noun, check_count(n, f"n_{noun}", minimum=minimum), most)
        if n != "auto":
            raise ValueError(f"n_{noun} must be a whole number or 'auto', not {n!r}.")
        if isinstance(forward, APOperator):
            measured = forward._model.noise.measured
        else:  # a forward of the wrong class gets its own error later
            measured = noise_cov is not None or not isinstance(forward, mne.Forward)
        if not measured:
            raise ValueError(
                "Sources cannot be counted without a noise covariance. Pass noise_cov, "
                f"from mne.compute_covariance, or a count such as n_{noun}=2."
            )
        return cls(noun, None, most)

    def within(self, model: Model, fields_each: int = 1, n_held: int = 0) -> Self:
        """Refuse more sources than the data or the source space can hold."""
        n_locations = len(model.grid.pos)
        room = min((model.rank - 1 - n_held) // fields_each, n_locations - 1)
        if (1 if self.n is None else self.n) > room:
            each = f" over {fields_each} fields a source" * (fields_each > 1)
            known = f" less the {n_held} known" * (n_held > 0)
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

    def fit(
        self, search: Search, problem: Problem, test: Test | None = None
    ) -> tuple[Fit, Evidence]:
        """Search for that many sources, or count them by least squares."""
        if self.n is not None:
            return search.run(problem, self.n), {}
        test = test or partial(least_squares_p, problem.guide)
        counted = search.count(problem, test, self.most)
        gof = [100 * fit.value for fit in counted.fits]
        fit = search.complete(problem, counted.fits[counted.n])
        return fit, evidence_of(counted, "gof_percent", gof)

    def warn_if_reached(self, evidence: Evidence) -> None:
        """Warn if the limit ended the count, and not the test."""
        if evidence and evidence["accepted"][1:].sum() == self.most:
            warn(
                f"The count reached max_{self.noun} ({self.most}), so there may be "
                "more sources, or the noise covariance or head model does not suit the "
                "data. Check those, shorten the time window, or raise the limit."
            )


def evidence_of(counted: Counted, name: str, values: list[float]) -> Evidence:
    """Return the columns of a table with one row for each count that was tried."""
    p_values = np.array(counted.p_values)
    return {
        "n_sources": np.array([len(fit.sources) for fit in counted.fits]),
        name: np.array(values),
        "p_value": p_values,
        "accepted": ~(p_values >= ALPHA),
    }
