"""From dipoles to sources: an extended source or widespread activity draws several."""

import math

import numpy as np

from ..common.arrays import Array
from .components import Components
from .draw import Dipole, Draw
from .head import HeadFields
from .likelihood import Scored
from .space import DIMENSIONS_PER_AXIS

# In m. The dipoles that one patch of cortex draws lie within this distance. Farther
# ones have less of its energy, by this power of the distance.
ONE_SOURCE = 0.03
FALL_OFF = 8
# In variances of the noise. A neighbour with this much of a time course of its own is
# another source: real responses spread and turn by less.
OWN_COURSE = 80.0
# Neighbours are two points if they miss under this fraction of what the second adds.
TWO_POINTS = 0.03
# Widespread activity is never as even as G, and its lumps draw dipoles. Most have less
# than this fraction of its energy along their time course, and few true sources do.
LUMP = 0.4
TINY = np.finfo(float).tiny


def groups(draw: Draw, n_fixed: int, fewest: int) -> list[list[Dipole]]:
    """Return the dipoles of each source that is not fixed; at least ``fewest``."""
    dipoles = draw.dipoles
    members = {q: [dipole] for q, dipole in enumerate(dipoles)}
    order = sorted(members, key=lambda q: dipoles[q].energy)
    for rank, weak in enumerate(order):
        if weak < n_fixed or len(members) <= n_fixed + fewest:
            continue
        for strong in reversed(order[rank + 1 :]):
            if _is_part(dipoles[weak], dipoles[strong], draw.noise):
                members[strong] += members.pop(weak)
                break
    return [group for q, group in members.items() if q >= n_fixed]


def focal(
    sources: list[list[Dipole]], draw: Draw, head: HeadFields, fewest: int
) -> list[list[Dipole]]:
    """Return the sources that stand out of widespread activity, or the strongest."""
    if len(sources) <= fewest:
        return sources
    signals = np.array([sum(x.signal for x in dipoles) for dipoles in sources])
    in_components = head.sensor_energy(signals).clip(TINY)
    energies = in_components.sum(axis=1)
    synchronous = in_components / energies[:, None] @ draw.widespread
    stands_out = energies > LUMP * synchronous
    order = np.lexsort((-energies, ~stands_out))
    kept = order[: max(stands_out.sum(), fewest)]
    return [sources[q] for q in sorted(kept)]


def _is_part(weak: Dipole, strong: Dipole, noise: Array) -> bool:
    """Return whether a dipole belongs to the source of a stronger one."""
    apart = math.dist(weak.pos, strong.pos)
    if weak.energy * (apart / ONE_SOURCE) ** FALL_OFF >= strong.energy:
        return False
    topographies = _beside(weak.topographies, strong.topographies)
    courses = _beside(weak.courses / np.sqrt(noise), strong.courses / np.sqrt(noise))
    has_own_course = np.sum((courses.T @ topographies) ** 2) >= OWN_COURSE
    added = np.sum((weak.courses.T @ topographies) ** 2)
    are_points = _missed(weak, noise) + _missed(strong, noise) < TWO_POINTS * added
    return not (has_own_course or are_points)


def _missed(dipole: Dipole, noise: Array) -> float:
    """Return the energy that a dipole may miss: its extent, and what noise hides."""
    n_rows = dipole.topographies.shape[1] / DIMENSIONS_PER_AXIS
    hidden = n_rows * np.sum(dipole.courses**2 @ noise) / dipole.energy
    return dipole.extent * dipole.energy + float(hidden)


def _beside(rows: Array, others: Array) -> Array:
    """Return the part of some rows that others do not span."""
    if len(others) == 1:  # as most are; LAPACK would take ten times as long
        return rows - rows @ others.T @ others / max(np.vdot(others, others), TINY)
    return rows - rows @ np.linalg.pinv(others) @ others


def are_synchronous(data: Components, fit: Scored) -> bool:
    """Return whether some dipole has no time course of its own."""
    state = fit.state
    courses = state.courses / np.sqrt(data.each(state.level, state.omega))
    return np.linalg.matrix_rank(courses, np.sqrt(OWN_COURSE)) < len(courses)
