"""From dipoles to sources: which sites are part of another one's source."""

import numpy as np

from ..common.arrays import Array
from .components import Components
from .likelihood import Scored

# In m. The dipoles that one patch of cortex draws lie within this distance. Farther
# ones have less of its energy, by this power of the distance.
ONE_SOURCE, FALL_OFF = 0.03, 8
# A head model is wrong by this fraction of a source's energy, anywhere.
HEAD_ERROR = 0.005
# In variances of the noise. A neighbour with this much of a time course of its own is
# another source: real responses spread and turn by less.
OWN_COURSE = 80.0
# Neighbours are two points if they miss under this fraction of what the second adds.
TWO_POINTS = 0.03


def parents(data: Components, fit: Scored, n_fixed: int) -> dict[int, int]:
    """Return, weakest first, the sites that are part of another one's source."""
    state, owner, p = fit.state, fit.state.owner, len(fit.weights)
    if not state.sites:
        return {}
    topographies = (state.ori[:, None] @ state.stacked("directions"))[:, 0]
    noise = data.each(state.level, state.omega)
    courses = state.courses[:, :p]
    powers = np.vecdot(courses, courses).clip(np.finfo(float).tiny)
    energies = np.bincount(owner, powers)
    # What a dipole misses is known only down to the noise along its rows.
    hidden = state.sites[0].rows.shape[1] * noise[:p]
    missed = state.extent * powers + courses**2 @ hidden / powers
    order, found = energies.argsort().tolist(), {}
    for i, weak in enumerate(order):
        for strong in order[:i:-1] if weak >= n_fixed else []:
            own, other = owner == weak, owner == strong
            apart = np.linalg.norm(state.sites[weak].pos - state.sites[strong].pos)
            ratio = energies[weak] / energies[strong]
            if ratio < HEAD_ERROR:
                rest = _beside(courses[own], courses[other])
                is_part = np.sum(rest**2) <= energies[weak] / 2
            elif ratio * (apart / ONE_SOURCE) ** FALL_OFF < 1:
                distinct = _beside(topographies[own], topographies[other])
                scaled = courses / np.sqrt(noise[:p])
                rest = _beside(scaled[own], scaled[other]).T @ distinct
                added = np.sum((courses[own].T @ distinct) ** 2)
                are_points = missed[own | other].sum() < TWO_POINTS * added
                is_part = np.sum(rest**2) < OWN_COURSE and not are_points
            else:
                continue
            if is_part:
                found[weak] = strong
                break
    return found


def are_synchronous(data: Components, fit: Scored) -> bool:
    """Return whether some dipole has no time course of its own."""
    state = fit.state
    courses = state.courses / np.sqrt(data.each(state.level, state.omega))
    return np.linalg.matrix_rank(courses, np.sqrt(OWN_COURSE)) < len(courses)


def _beside(rows: Array, others: Array) -> Array:
    """Return the part of some rows that others do not span."""
    return rows - rows @ np.linalg.pinv(others) @ others


def groups(parent_of: dict[int, int], n_sites: int, n: int = 0) -> list[list[int]]:
    """Return each source's sites, the strongest first; but at least n sources."""
    members = {q: [q] for q in range(n_sites)}
    for weak, strong in list(parent_of.items())[: n_sites - n]:
        members[strong] += members.pop(weak)
    return list(members.values())
