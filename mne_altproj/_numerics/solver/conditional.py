"""What the data say of one source's topography, given the other sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..search.alternating import Source
from ..search.fixed_sources import DEPENDENT
from .moves import Moves
from .scan import Scan


@dataclass(frozen=True)
class Conditional:
    """A measurement of a source: ``seen = weights @ field + N(0, I)``.

    The field is whitened, and is the one at the peak of the source's time course. The
    weights allow for noise, sensor errors, widespread activity and the other sources.
    """

    weights: Array  # (m, rank)
    seen: Array  # (m,)


def conditionals(
    moves: Moves, sources: Sequence[Source], white: Array
) -> list[Conditional]:
    """Return the measurement of each source, which has one time course in ``white``."""
    from scipy.linalg import solve_triangular

    space = moves.space
    sites = [space.site(source.index) for source in sources]
    topographies = [source.topographies for source in sources]
    fit = moves.likelihood.at(sites, topographies)
    courses = np.linalg.lstsq(np.vstack(topographies).T, white, DEPENDENT)[0]
    peaks = np.abs(courses).max(axis=1).clip(np.finfo(np.float32).tiny)

    measurements = []
    for q, topography in enumerate(topographies):
        factors = Scan.instead_of(moves.likelihood.data, fit, q).factors[0]
        root = factors[:, :-1]  # of Q, in equation 6
        seen = solve_triangular(root, factors[:, -1], lower=True)
        weights = root.T @ space.head.axes
        # The fit shrinks a weak source's time course, and so inflates its field.
        own = weights @ topography[0]
        inflation = max(abs(own @ seen) / (own @ own), 1)
        measurements.append(Conditional(weights * inflation / peaks[q], seen))
    return measurements
