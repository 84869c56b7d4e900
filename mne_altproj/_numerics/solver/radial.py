"""Whether the data call for a dipole's faintest direction.

In MEG that is the radial one. A moment along it makes hardly any field, so whatever
noise or model error it fits makes it many times too large. But a strong source can
show it.
"""

from dataclasses import replace

import numpy as np

from ..common.whitening import project_out, span
from ..search.alternating import Fit
from ..search.fixed_sources import FixedSources
from ..search.least_squares import LeastSquares
from ..search.significance import CLEAR_IMPROVEMENT

# A radial direction must explain this many times the error that is left with it.
BEYOND_ERROR = 3.0


def needed_for_radial(fit: FixedSources) -> float:
    """Return what a radial direction must explain, given the fit that has it."""
    # Model error has the sources' time courses, and noise has the others too.
    courses = span(fit.explained)
    rank, n_times = fit.residual.shape
    noise = np.sum((fit.residual @ courses.T) ** 2) / max(len(courses), 1)
    along = noise
    if len(courses) < n_times:
        noise = np.linalg.norm(project_out(courses, fit.residual.T), 2) ** 2
    by_chance = CLEAR_IMPROVEMENT * max(along, noise) / rank
    return float(max(by_chance, BEYOND_ERROR * len(courses) * (along - noise)))


def without_radial(least_squares: LeastSquares, fit: Fit, n_fixed: int = 0) -> Fit:
    """Turn each dipole out of its radial direction, unless the data call for that."""
    if len(fit.sources) == n_fixed or not least_squares.dictionary.has_radial:
        return fit
    needed = needed_for_radial(least_squares.fix(fit.sources))
    sources = list(fit.sources)
    reduced = LeastSquares(least_squares.dictionary.reduced, least_squares.data)
    for q in range(n_fixed, len(sources)):
        others = reduced.fix(sources[:q] + sources[q + 1 :])
        improvements, turned = reduced.place(np.array([sources[q].index]), others)
        if (
            turned
            and least_squares.value(sources) - others.value - improvements[0] <= needed
        ):
            sources[q] = turned
    return replace(fit, sources=tuple(sources), value=least_squares.value(sources))
