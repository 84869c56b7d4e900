"""Sources that do not belong to a fit, and dipoles that cancel."""

import numpy as np

from .arrays import Array
from .blocks import SILENT, gram
from .interpolation import LENGTH

# A move or a turn with less effect than this, beside the largest, is not made.
FLAT = 0.02
# Two fields whose sum keeps less than this fraction of their power are opposed: their
# moments are then over twice what their joint field calls for.
OPPOSED = 0.2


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
