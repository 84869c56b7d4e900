"""Single channels, and sources, that do not belong to a fit."""

import numpy as np

from .arrays import Array

# The most channels that are named at once.
MAX_NAMED = 6
# A faulty channel has this many times the power of the worst good one.
ISOLATION = 4.0
# It also has this many times the usual power, and this much more over the number of
# independent samples.
LOUD, LOUD_BY_CHANCE = 6.0, 20.0


def faulty_channels(
    whitener: Array, white: Array, floor: float
) -> tuple[list[int], Array]:
    """Return the channels that their neighbours do not predict, and every one's excess.

    A channel's score is the power of whitened data (rank, n_times) along its own
    direction, as a multiple of the median, or of ``floor`` if that is larger. A fault
    raises its neighbours' scores too, so the worst is taken out before the next is
    read.
    """
    sizes = np.linalg.norm(whitener, axis=0)
    ways = whitener / np.where(sizes > 0, sizes, 1)
    seen, left = ways.T @ white, np.ones(len(sizes))
    products = white @ white.T if len(white) < white.shape[1] else white.T @ white
    n_independent = np.trace(products) ** 2 / (np.sum(products**2) or 1)
    first = np.mean(seen**2, axis=1)
    order, scores, usual = [], [], []
    for _ in range(min(MAX_NAMED + 1, len(white) // 3)):
        power = np.mean(seen**2, axis=1) / np.where(left > 1e-3, left, np.inf)
        order.append(worst := int(power.argmax()))
        scores.append(power[worst])
        usual.append(max(float(np.median(power)), floor))
        way = ways[:, worst] / np.sqrt(left[worst])
        overlap = way @ ways
        seen = seen - np.outer(overlap, seen[worst] / np.sqrt(left[worst]))
        ways, left = ways - np.outer(way, overlap), left - overlap**2
    loud = LOUD + LOUD_BY_CHANCE / max(n_independent, 1)
    for n in range(len(order) - 1, 0, -1):
        if scores[n - 1] > max(ISOLATION * scores[n], loud * usual[n]):
            return order[:n], first / usual[n]
    return [], first / max(float(np.median(first)), floor)


def wanted_move(
    offsets: Array, axes: Array, fields: Array, ori: Array, target: Array
) -> Array:
    """Return the move (3,) by which a dipole would fit ``target`` (rank,) best.

    The fields (n, k, rank) of nearby locations, at ``offsets`` (n, 3) and along
    ``axes`` (n, k, 3), are taken as linear in position. So the move can lead out of
    the source space. ``ori`` is the moment that fits ``target`` so far.
    """
    design = np.einsum("np,nkd->nkpd", np.c_[np.ones(len(offsets)), offsets], axes)
    terms = np.linalg.lstsq(design.reshape(-1, 12), fields.reshape(-1, len(target)))[0]
    terms = terms.reshape(4, 3, -1)
    found = np.linalg.lstsq(np.vstack([terms[0], ori @ terms[1:]]).T, target, 1e-4)[0]
    return found[3:]
