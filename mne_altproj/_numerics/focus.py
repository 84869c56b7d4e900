"""Search a thinned source space, which is whole only around the sources.

Topographies change smoothly with position, so a thinned space shows where a source
is, and its surroundings show exactly where. The cost then hardly grows with the grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .arrays import Array, largest
from .dictionary import Dictionary
from .least_squares import LeastSquares
from .search import OFF_GRID, Fit, Source

# The topographies that are kept from everywhere, and around each source.
N_THINNED, N_SURROUNDING = 2400, 400
# A source is at its best place once this many of its nearest candidates were tried.
N_TRIED = 30
# A smaller source space than this many times the thinned one is searched whole.
MIN_SAVING = 3


def distances(dictionary: Dictionary, centre: int) -> Array:
    """Return each candidate's squared distance from one; infinite if it is unusable."""
    offsets = dictionary.pos - dictionary.pos[centre]
    return np.where(dictionary.usable, np.einsum("ni,ni->n", offsets, offsets), np.inf)


def focused(
    criterion: LeastSquares,
    start: Sequence[Source],
    search: Callable[[LeastSquares, list[Source]], Fit],
) -> Fit:
    """Run a search, and again from its end while that lies in a thinned region."""
    dictionary = criterion.dictionary
    k, _, n = dictionary.columns.shape
    if k * n < MIN_SAVING * N_THINNED:
        return search(criterion, list(start))
    # A fixed shuffle avoids the grid's regularity.
    order = np.random.default_rng(0).permutation(np.flatnonzero(dictionary.usable))
    index, sources, fit = order[: N_THINNED // k], list(start), None
    while True:
        placed = [source.index for source in sources if source.index != OFF_GRID]
        near = [largest(-distances(dictionary, i), N_SURROUNDING // k) for i in placed]
        if fit and all(np.isin(around[:N_TRIED], index).all() for around in near):
            return replace(fit, sources=tuple(sources))
        index = np.unique(np.concatenate([index, *near, np.array(placed, int)]))
        local = LeastSquares(
            dictionary.rounded(index), criterion.data, whole=criterion.whole
        )
        slots = dict(zip(placed, np.searchsorted(index, placed).tolist(), strict=True))
        inside = [Source(slots.get(s.index, OFF_GRID), s.fields) for s in sources]
        fit, back = search(local, inside), np.r_[index, OFF_GRID]
        sources = [Source(int(back[s.index]), s.fields) for s in fit.sources]
