"""Channels and sources that do not belong to a fit, and dipoles that cancel."""

import numpy as np

from .arrays import Array
from .blocks import SILENT, gram
from .interpolation import LENGTH
from .whitening import compress

# The most channels that are named at once.
MAX_NAMED = 6
# A faulty channel has this many times the power of the worst good one.
ISOLATION = 4.0
# It also has this many times the usual power, and this much more over the number of
# independent samples.
LOUD, LOUD_BY_CHANCE = 6.0, 20.0
# A sound channel's own error is within this many standard deviations.
N_ERRORS = 2
# A move or a turn with less effect than this, beside the largest, is not made.
FLAT = 0.02
# Two fields whose sum keeps less than this fraction of their power are opposed: their
# moments are then over twice what their joint field calls for.
OPPOSED = 0.2


def faulty_channels(
    whitener: Array, white: Array, floor: float, errors: Array, courses: Array
) -> tuple[list[int], Array]:
    """Return the channels that their neighbours do not predict, and every one's excess.

    A channel's score is the power of whitened data (rank, n_times) along its own
    direction, as a multiple of the median, or of ``floor`` if that is larger. A fault
    raises its neighbours' scores too, so the worst is taken out before the next is
    read. ``errors`` (n_channels,) are variances that sound channels have beyond noise,
    along the orthonormal ``courses`` (n, n_times).
    """
    sizes = np.linalg.norm(whitener, axis=0)
    ways = whitener / np.where(sizes > 0, sizes, 1)
    # Only powers count, and those along the courses.
    n_times = white.shape[1]
    shown = ways.T @ (white @ courses.T)
    white = compress(white)
    seen, left = ways.T @ white, np.ones(len(sizes))
    products = white.T @ white
    n_independent = np.trace(products) ** 2 / (np.sum(products**2) or 1)
    first, allowed = np.vecdot(seen, seen) / n_times, N_ERRORS * np.sqrt(errors) * sizes
    order, scores, powers, usual = [], [], [], []
    for _ in range(min(MAX_NAMED + 1, len(white) // 3)):
        power = np.vecdot(seen, seen) / n_times / np.where(left > 1e-3, left, np.inf)
        order.append(worst := int(power.argmax()))
        along = np.sum(shown[worst] ** 2) / n_times / left[worst]
        beyond = max(np.sqrt(along) - allowed[worst], 0) ** 2
        scores.append(power[worst] - along + beyond)
        powers.append(power[worst])
        usual.append(max(float(np.median(power)), floor))
        way = ways[:, worst] / np.sqrt(left[worst])
        overlap = way @ ways
        for x in (seen, shown):
            x -= np.outer(overlap, x[worst] / np.sqrt(left[worst]))
        ways, left = ways - np.outer(way, overlap), left - overlap**2
    loud = LOUD + LOUD_BY_CHANCE / max(n_independent, 1)
    for n in range(len(order) - 1, 0, -1):
        if powers[n - 1] > ISOLATION * powers[n] and scores[n - 1] > loud * usual[n]:
            return order[:n], first / usual[n]
    return [], first / max(float(np.median(first)), floor)


def wanted_move(
    offsets: Array, axes: Array, topographies: Array, target: Array
) -> tuple[Array, float, float]:
    """Return where one dipole would fit ``target`` (rank,) best, and the improvement.

    The third value is the squared error that it improves on, of the best location.

    The fields (n, k, rank) of nearby locations, at ``offsets`` (n, 3) and along
    ``axes`` (n, k, 3), are taken as linear in position around the best of them. So the
    offset that is returned can lie outside the source space.
    """
    inverses = np.linalg.pinv(gram(topographies), SILENT**2, hermitian=True)
    moments = np.einsum("nk,nkj->nj", topographies @ target, inverses)
    fitted = np.einsum("nk,nkr->nr", moments, topographies)
    best = int(np.vecdot(fitted, target).argmax())
    powers = np.c_[np.ones(len(offsets)), offsets - offsets[best]]
    design = np.einsum("np,nkd->nkpd", powers, axes).reshape(-1, 12)
    terms = (np.linalg.pinv(design) @ topographies.reshape(-1, len(target))).reshape(
        4, 3, -1
    )
    slopes = LENGTH * moments[best] @ axes[best] @ terms[1:]
    ways = np.vstack([np.linalg.norm(moments[best]) * terms[0], slopes]).T
    error = target - fitted[best]
    found = np.linalg.lstsq(ways, error, FLAT)[0]
    improvement = float(np.sum((ways @ found) ** 2))
    return offsets[best] + LENGTH * found[3:], improvement, float(error @ error)


def overlap_of(topographies: Array, courses: Array) -> Array:
    """Return the inner products (n, n) of sources' fields over space and time."""
    return (topographies @ topographies.T) * (courses @ courses.T)


def opposed(overlap: Array, fraction: float = OPPOSED) -> list[int]:
    """Return the two sources that cancel most, or none.

    ``overlap`` (n, n) holds the inner products of the sources' whitened fields over
    space and time. One source may also cancel against several others.
    """
    own = overlap.diagonal()
    apart = own[:, None] + own
    with np.errstate(all="ignore"):
        kept = 1 + 2 * overlap / apart
        # A pair that is weak beside the whole field does no harm.
        pair = (kept < fraction) & (apart > fraction * overlap.sum())
    huge = fraction * own > overlap.sum()
    suspect = (pair | huge | huge[:, None]) & (overlap < 0)
    if not suspect.any():
        return []
    worst = np.where(suspect, kept, np.inf).argmin()
    return sorted(map(int, np.unravel_index(worst, kept.shape)))
