"""Do people share a response? A permutation test that flips each person's sign.

The statistic is the sum of the cosines between people's whitened data. So it needs only
their inner products, and nobody counts for more by being larger. It is taken of all
dimensions, for a broad response, and of the best place's, for a focal one.
"""

import numpy as np

from ...._numerics.common.arrays import Array, chunks

# The flips that are tried. Up to twelve people, these are all that there are.
N_FLIPS = 2048
# Statistics that agree to this many standard deviations are tied.
TIED = 1e-9


def least_p_value(n_people: int) -> float:
    """Return the p-value of people who all agree."""
    return float(1 / min(2 ** (n_people - 1), N_FLIPS))


def p_shared(people: Array, blocks: Array) -> float:
    """Return the p-value of "the population's mean is zero".

    ``people`` (n, m, n_times) and the fields (n_places, k, m) of places all over the
    head are whitened, in a way that no person's sign changes.
    """
    n, _, n_times = people.shape
    signs = _signs(n)
    broad = _agreement(people.reshape(1, n, -1), signs)[0]
    filters = np.linalg.qr(blocks.mT)[0].mT
    focal = np.full(len(signs), -np.inf)
    for part in chunks(len(filters), n * max(len(signs), n_times)):
        seen = filters[part, None] @ people
        each = _agreement(seen.reshape(len(seen), n, -1), signs)
        focal = np.maximum(focal, each.max(axis=0))
    statistics = np.maximum(_standardized(broad), _standardized(focal))
    return float(np.mean(statistics >= statistics[0] - TIED))


def _signs(n: int) -> Array:
    """Return rows of signs, of which the first flips nobody."""
    if 2 ** (n - 1) <= N_FLIPS:  # flipping everybody changes nothing
        flipped = (np.arange(2 ** (n - 1))[:, None] >> np.arange(n)) % 2
    else:
        flipped = np.random.default_rng(0).integers(2, size=(N_FLIPS, n))
        flipped[0] = 0
    return 1.0 - 2 * flipped


def _agreement(rows: Array, signs: Array) -> Array:
    """Return the summed cosines in each set of rows (j, n, size), (j, n_flips)."""
    sizes = np.linalg.norm(rows, axis=2, keepdims=True)
    rows = rows / sizes.clip(np.finfo(float).tiny)
    return np.array(np.vecdot(signs @ (rows @ rows.mT), signs))


def _standardized(statistics: Array) -> Array:
    return np.array((statistics - statistics.mean()) / (statistics.std() or 1))
