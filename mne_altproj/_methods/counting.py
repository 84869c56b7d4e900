"""What the model order and a model error tell the user, for every method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.search.alternating import Fit
from .._numerics.solver.task import Counted, Solution
from .._prepare.findings import Finding
from .._prepare.model import Model
from .._results.record import Response
from .options import Count

Evidence = dict[str, Array]


def response_of(
    model: Model, solution: Solution, expected: Array | None = None
) -> Response:
    """Return what a solution says of the whole response.

    ``expected`` has the number of sources at each searched location, if it is known.
    """
    if solution.summary is None:
        return Response(solution.p_response)
    everywhere = np.empty(0, np.float32)
    if expected is not None:
        everywhere = np.zeros(len((model.whole or model).grid.pos), np.float32)
        everywhere[model.lead_field.locations] = expected
    fraction = solution.summary.widespread_fraction
    return Response(solution.p_response, fraction, everywhere)


def check_count_outcome(counted: Counted | None, count: Count) -> Finding:
    """Check that the search for sources ended because no signal was left."""
    if counted is None:
        return Finding.of("signal left", np.nan, False, "")
    if counted.at_limit:
        advice = (
            f"The count reached max_{count.noun} ({count.most}), so there may be "
            "more sources, the activity may be widespread, or the noise covariance or "
            "head model does not suit the data. Check those, shorten the time window, "
            "or raise the limit."
        )
    elif counted.fit.sources:
        advice = (
            f"Signal remains: the response is clear, but the {count.noun} explain only "
            f"{100 * counted.fit.value:.0f}% of it, so the activity may be widespread. "
            "Shorten the time window, check the noise covariance, or use a distributed "
            "estimate such as mne.minimum_norm.apply_inverse."
        )
    else:
        advice = (
            "Signal remains: the window has far more power than the noise, but a drift "
            "or an artefact could give that too, so no source is reported. It takes "
            "more epochs or a longer baseline to tell. To fit it all the same, give "
            "the number of sources."
        )
    failed = counted.remains or counted.at_limit
    return Finding.of("signal left", failed, failed, advice)


def evidence_of(
    counted: Counted | None,
    name: str = "gof_percent",
    measure: Callable[[Fit], float] = lambda fit: 100 * fit.value,
) -> Evidence:
    """Return a row for each number of sources that was tried."""
    if counted is None:
        return {}
    fits = counted.fits
    return {
        "n_sources": np.array([len(fit.sources) for fit in fits]),
        name: np.array([measure(fit) for fit in fits]),
        "p_value": np.r_[np.nan, counted.p_values],
        "p_dipolar": np.r_[np.nan, counted.p_dipolar],
        "probability": np.r_[np.nan, counted.probabilities],
        "accepted": np.arange(len(fits)) <= counted.n,
    }


def error_parameters(fraction: float | None, solution: Solution) -> dict[str, Any]:
    """Return the model error that was asked for, and the largest that was allowed."""
    return {
        "model_error": "auto" if fraction is None else fraction,
        "model_error_used": solution.model_error,
    }
