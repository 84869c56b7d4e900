"""Fitted sources that may only stand in for a faulty channel.

The search for faults keeps a channel if a shallow source could account for it. A fit
then puts a source there, and the channel alone explains the data better than that does.
"""

import numpy as np

from ..common.arrays import Array, energies, unit_rows
from ..search.fixed_sources import DEPENDENT
from .faults import NOISY, PROJECTED_OUT

# A source rests on a channel if it explains less than this of its energy beside it.
KEPT = 0.5


def channels_over_sources(white: Array, fields: Array, whitener: Array) -> Array:
    """Return what each channel explains in place of each source, over what that does.

    ``white`` (rank, n_times) has noise of unit variance, and ``fields`` are (n, rank).
    The result (n, n_channels) is zero unless the channel stands out from the others,
    and the source rests on it.
    """
    fields = unit_rows(fields)
    duals = np.linalg.pinv(fields.T, DEPENDENT)
    own = unit_rows(duals)  # what each source adds to the span of the others
    ways = unit_rows(whitener.T)
    ways[~whitener.any(axis=0)] = 0  # a channel that is projected out
    beyond = ways - ways @ fields.T @ duals  # what each channel adds to all of them
    sizes = energies(beyond.T).clip(PROJECTED_OUT)

    # In place of a source, a channel adds its part along that one, and its part beyond.
    overlaps = own @ ways.T
    along = own @ white
    left = beyond @ white
    of_channels = energies(left.T)
    of_sources = energies(along.T)[:, None]
    instead = overlaps**2 * of_sources + 2 * overlaps * (along @ left.T)
    instead += of_channels
    instead /= overlaps**2 + sizes

    beside = of_channels / sizes
    usual = max(np.median(beside), white.shape[1])
    kept = of_sources + beside - instead
    rests = (kept < KEPT * of_sources) & (instead > NOISY * usual)
    return np.divide(instead, of_sources, out=np.zeros(rests.shape), where=rests)
