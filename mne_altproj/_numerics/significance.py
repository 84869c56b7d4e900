"""Whether one more source explains more than noise and model error would let it.

Whitened noise favours no direction in sensor space, whatever its level and its
spectrum in time. So, if a residual is noise, any one candidate sees it as a random
direction would. That gives a test which needs neither a count of independent
samples nor a true scale for the covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .least_squares import ExhaustedError, Held, LeastSquares
from .search import Fit, Source

# The chance, over the whole search, of taking noise for a source.
ALPHA = 0.01
# The share of a source's energy that an error in the head model leaves for a
# further source to fit. A registration that is off by 2° or 2 mm stays below it.
MODEL_ERROR = 0.015
# More candidates than this only fill in between fields that are already tried.
MAX_DISTINCT = 5000
# A free dipole can turn to about this many distinct fields.
N_TURNS = 20
# A source midway between candidates misses by a quarter of what neighbours do.
OFF_GRID_SHARE = 0.25
# A gain below this share of the data is the rounding of a float32 forward.
NEGLIGIBLE = 1e-10
# Chances are reported down to about the smallest float.
MIN_LOG_CHANCE = -690.0

Test = Callable[[Sequence[Source], Sequence[Source]], float]


@dataclass(frozen=True)
class Counted:
    """The fit at each count that was tried, from no new source upward."""

    fits: list[Fit]
    p_values: list[float]  # of each fit against the one before; NaN for the first

    @property
    def n(self) -> int:
        """The number of sources that passed the test."""
        return sum(p < ALPHA for p in self.p_values)


def count_sources(
    start: Fit,
    extend: Callable[[Fit], Fit],
    shrink: Callable[[Fit], Fit],
    test: Test,
    most: int,
) -> Counted:
    """Add sources until one fails the test, or there are ``most``."""
    fits, p_values = [start], [np.nan]
    while len(fits) <= most and not p_values[-1] >= ALPHA:
        try:
            after = extend(fits[-1])
        except ExhaustedError:
            break
        p = test(fits[-1].sources, after.sources)
        # The new source may only have freed the others from a poor optimum.
        if p < ALPHA and len(fits) > 2:
            fewer = shrink(after)
            if fewer.value > fits[-1].value:
                fits[-1], p = fewer, test(fewer.sources, after.sources)
        fits.append(after)
        p_values.append(p)
    return Counted(fits, p_values)


def least_squares_p(
    criterion: LeastSquares,
    before: Sequence[Source],
    after: Sequence[Source],
    model_error: float = MODEL_ERROR,
) -> float:
    """Return the chance that noise alone gains what ``after`` does over ``before``.

    An error in the model's fields has the time courses of the sources already found.
    Along those, a gain counts only beyond the share ``model_error`` of their energy.
    """
    old, new = criterion.hold(before), criterion.hold(after)
    gain = new.value - old.value
    if before:
        courses = criterion.courses(old)
        along = sum(
            sign * np.sum((held.residual @ courses.T) ** 2)
            for sign, held in ((1, old), (-1, new))
        )
        allowed = (model_error + grid_error(criterion, old)) * old.value
        gain -= np.clip(along, 0, allowed)
    if gain <= NEGLIGIBLE:
        return 1.0
    turns = 1 if criterion.whole else N_TURNS
    return corrected(log_tail(spectrum(old), gain), criterion.dictionary.usable, turns)


def grid_error(criterion: LeastSquares, held: Held) -> float:
    """Return the share of their energy that sources lose by keeping to the grid."""
    energies = np.sum((held.unmix.T @ held.basis @ criterion.data) ** 2, axis=1)
    misses = []
    for source in held.sources:
        nearest = criterion.neighbours(source, 2)[-1]
        overlap = criterion.dictionary.columns[..., nearest] @ source.fields.T
        misses.extend(1 - np.sum(overlap**2, axis=0))
    return OFF_GRID_SHARE * float(np.average(misses, weights=energies + NEGLIGIBLE))


def spectrum(held: Held) -> Array:
    """Return the residual's energy along its axes, in the dimensions it can fill."""
    n_dimensions = len(held.residual) - len(held.basis)
    energies = np.linalg.eigvalsh(held.residual.T @ held.residual)[::-1][:n_dimensions]
    return np.pad(energies.clip(0), (0, n_dimensions - len(energies)))


def log_tail(weights: Array, level: float, n_directions: int = 1) -> float:
    """Return the log of the chance that random directions see more than ``level``.

    A direction u, uniform on the sphere, sees ``sum(weights * u**2)``; several see
    their mean. The chance is that of a weighted sum of chi-squares being positive,
    here by the saddlepoint approximation.
    """
    from scipy.optimize import brentq

    top = weights.max()
    if level <= weights.mean() + NEGLIGIBLE * top:
        return 0.0
    if level >= top * (1 - NEGLIGIBLE):
        return MIN_LOG_CHANCE
    excess = (weights - level) / (top - level)
    edge = 1 - np.finfo(float).eps
    tilt = brentq(lambda s: np.sum(excess / (1 - s * excess)), 0, edge, xtol=1e-15)
    exponent = -n_directions / 2 * np.sum(np.log1p(-tilt * excess))
    variance = n_directions / 2 * np.sum((tilt * excess / (1 - tilt * excess)) ** 2)
    return float(exponent - np.log1p(2 * np.pi * variance) / 2)


def corrected(log_chance: float, usable: Array, turns: int = 1) -> float:
    """Correct one candidate's chance for all that were tried (Bonferroni)."""
    n_tries = turns * min(int(usable.sum()), MAX_DISTINCT)
    return float(np.exp(np.clip(log_chance + np.log(n_tries), MIN_LOG_CHANCE, 0)))
