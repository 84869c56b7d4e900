"""From dipoles to sources: grouping, and the error bar (equation 7)."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..search.alternating import Source
from .components import Components
from .likelihood import Scored, bilateral
from .scan import Scan
from .space import Space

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
# The scan holds the other places and every variance fixed, and so is too sure. This
# power of its posterior gives the coverage.
TEMPER, COVERAGE = 0.5, 0.95


def parents(data: Components, fit: Scored, pos: Array, n_fixed: int) -> dict[int, int]:
    """Return, weakest first, the sites that are part of another one's source."""
    state, owner, p = fit.state, fit.state.owner, len(fit.weights)
    if not state.sites:
        return {}
    topographies = (state.ori[:, None] @ state.stacked("directions"))[:, 0]
    noise = data.each(state.level, state.omega)
    courses = state.courses[:, :p]
    energies = np.bincount(owner, np.vecdot(courses, courses))
    # What a dipole misses is known only down to the noise along its rows.
    hidden = state.sites[0].rows.shape[1] * noise[:p]
    powers = np.vecdot(courses, courses).clip(np.finfo(float).tiny)
    missed = state.extent * powers + courses**2 @ hidden / powers
    places = pos[[site.index for site in state.sites]]
    order, found = energies.argsort().tolist(), {}
    for i, weak in enumerate(order):
        for strong in order[:i:-1] if weak >= n_fixed else []:
            own, other = owner == weak, owner == strong
            apart = np.linalg.norm(places[weak] - places[strong])
            ratio = energies[weak] / (energies[strong] or 1)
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


@dataclass(frozen=True)
class Located:
    """A source, and where else it could be."""

    scan: Scan
    gains: Array  # (n_candidates,), how far it lowers the cost at each
    index: int  # where it is reported

    def posterior(self, is_near: Array) -> Array:
        """Return each candidate's probability (equation 7).

        Tempering widens a peak, and leaves the odds that the source is far from it.
        """
        weights = np.exp((self.gains - self.gains.max()) / 2)
        out = weights**TEMPER
        for part in (is_near, ~is_near):
            out[part] *= weights[part].sum() / (out[part].sum() or 1)
        return out / out.sum()

    def source(self, space: Space) -> Source:
        """Return the source with its likeliest orientation."""
        site = space.site(self.index)
        if not space.radial:  # a faint direction is then as free as any
            site = replace(site, sizes=(site.sizes > 0) / np.sqrt(site.sizes.shape[1]))
        return site.source(np.linalg.svd(self.scan.moments(site))[2][:, 0])

    def radius(self, space: Space) -> float:
        """Return the distance (m) within which the source lies (equation 7)."""
        pos = space.dictionary.pos
        distances = np.linalg.norm(pos - pos[self.index], axis=1)
        order = distances.argsort()
        posterior = self.posterior(distances <= ONE_SOURCE)
        inside = np.searchsorted(np.cumsum(posterior[order]), COVERAGE)
        # The source lies between candidates, and its neighbours show how far between.
        beside = distances[space.around(self.index, 0)]
        step = beside.sum() / max(len(beside) - 1, 1)
        return float(np.hypot(distances[order[inside]], step))


def locate(
    space: Space,
    data: Components,
    fit: Scored,
    group: list[int],
    taken: list[int],
) -> Located:
    """Scan for the one source of some sites, and place it at its posterior mean."""
    scan, pos = Scan.instead_of(data, fit, group, extent=True), space.dictionary.pos
    others = [site for q, site in enumerate(fit.state.sites) if q not in group]
    gains = scan.gains(space.blocks).sum(axis=0)
    gains += bilateral(pos, others).max(axis=0, initial=0)
    gains[~space.dictionary.usable] = gains[taken] = -np.inf
    # Of the peak that the search found; a mean over several peaks would lie in none.
    near = space.around(fit.state.sites[group[0]].index, ONE_SOURCE)
    if space.dictionary.k == 1:  # the candidate at the mean may face another way
        return Located(scan, gains, int(near[gains[near].argmax()]))
    weights = np.exp(TEMPER * (gains[near] - gains[near].max()) / 2)
    apart = np.linalg.norm(pos[near] - np.average(pos[near], 0, weights), axis=1)
    return Located(
        scan, gains, int(near[np.where(weights > 0, apart, np.inf).argmin()])
    )
