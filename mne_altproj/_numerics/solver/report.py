"""Where each source of a fit is reported, and its error bar (equation 7)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ..common.arrays import Array, distances
from ..search.alternating import OFF_GRID, Fit, Source
from ..search.least_squares import ExhaustedError, LeastSquares
from .components import Components
from .grouping import ONE_SOURCE
from .likelihood import Scored, bilateral
from .moves import Moves
from .order import Counted, Orders
from .radial import best_alone, without_radial
from .scan import Scan
from .space import Site, Space

# The scan holds the other places and every variance fixed, and so is too sure. This
# power of its posterior gives the coverage.
TEMPER, COVERAGE = 0.5, 0.95


@dataclass(frozen=True)
class Solution:
    """The sources that a task found."""

    fit: Fit
    radii: Array  # (n_sources,), m; NaN for a fixed source, and for least squares
    counted: Counted | None = None  # None if their number was given
    model_error: float = 0.0  # the largest ε of a source
    maps: Array | None = None  # (n_sources, n_candidates), the fit in % as each moves
    start: Sequence[Source] | None = None  # for a search of nearly the same data


@dataclass(frozen=True)
class Located:
    """A source, and where else it could be."""

    space: Space
    scan: Scan
    others: list[Site]
    taken: list[int]  # the other sources' candidates
    index: int  # where it is reported

    def gains_at(self, index: Array | slice) -> Array:
        """Return how far it lowers the cost at some candidates."""
        dictionary = self.space.dictionary
        gains = self.scan.gains(self.space.blocks[index]).sum(axis=0)
        gains += bilateral(dictionary.pos[index], self.others).max(axis=0, initial=0)
        is_open = dictionary.usable.copy()
        is_open[self.taken] = False
        return np.where(is_open[index], gains, -np.inf)

    @cached_property
    def gains(self) -> Array:
        """How far it lowers the cost at every candidate."""
        return self.gains_at(slice(None))

    def posterior(self, is_near: Array) -> Array:
        """Return each candidate's probability (equation 7).

        Tempering widens a peak, and leaves the odds that the source is far from it.
        """
        weights = np.exp((self.gains - self.gains.max()) / 2)
        out = weights**TEMPER
        for part in (is_near, ~is_near):
            out[part] *= weights[part].sum() / (out[part].sum() or 1)
        return out / out.sum()

    def source(self) -> Source:
        """Return the source with its likeliest orientation."""
        site = self.space.site(self.index)
        if not self.space.radial:  # a faint direction is then as free as any
            site = replace(site, sizes=(site.sizes > 0) / np.sqrt(site.sizes.shape[1]))
        return site.source(np.linalg.svd(self.scan.moments(site))[2][:, 0])

    def radius(self) -> float:
        """Return the distance (m) within which the source lies (equation 7)."""
        pos = self.space.dictionary.pos
        apart = distances(pos, pos[self.index])
        order, posterior = apart.argsort(), self.posterior(apart <= ONE_SOURCE)
        inside = np.searchsorted(np.cumsum(posterior[order]), COVERAGE)
        # The source lies between candidates, and its neighbours show how far between.
        beside = apart[self.space.around(self.index, 0)]
        step = beside.sum() / max(len(beside) - 1, 1)
        return float(np.hypot(apart[order[inside]], step))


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
    found = Located(space, scan, others, taken, fit.state.sites[group[0]].index)
    # Of the peak that the search found; a mean over several peaks would lie in none.
    near = space.around(found.index, ONE_SOURCE)  # reaches farther on a sparse grid
    near = near[distances(pos[near], pos[found.index]) <= ONE_SOURCE]
    gains = found.gains_at(near)
    if space.dictionary.k == 1:  # the candidate at the mean may face another way
        return replace(found, index=int(near[gains.argmax()]))
    weights = np.exp(TEMPER * (gains - gains.max()) / 2)
    apart = np.linalg.norm(pos[near] - np.average(pos[near], 0, weights), axis=1)
    return replace(
        found, index=int(near[np.where(weights > 0, apart, np.inf).argmin()])
    )


Report = tuple[Solution, list[Located]]


def report(orders: Orders, fit: Scored, n: int) -> Report:
    """Place the n further sources of a fit."""
    moves, found = orders.moves, orders.leaders(fit, n)
    plain, members = moves.plain, orders.members(fit, n)
    if n == 1 and not moves.fixed:
        near = moves.space.around(found.sources[0].index, ONE_SOURCE)
        return report_alone(orders, near, found)
    fit, located = _settled(moves, orders.completed(fit, found)), []
    places = [source.index for source in found.sources]
    for q, group in enumerate(members, start=len(moves.fixed)):
        taken = [x for x in places[:q] + places[q + 1 :] if x != OFF_GRID]
        located.append(locate(moves.space, moves.likelihood.data, fit, group, taken))
        places[q] = located[-1].index
    sources = (*moves.fixed, *(x.source() for x in located))
    if (rank := len(plain.fix(sources).basis)) < len(sources):
        raise ExhaustedError(rank)
    found = replace(found, sources=sources)
    if moves.space.radial:
        found = without_radial(plain, found, len(moves.fixed))
    return _solution(moves, fit, members, found), located


def report_alone(orders: Orders, among: Array, search: Fit) -> Report:
    """Put a lone source where least squares does, as other dipole fits would."""
    moves, space = orders.moves, orders.moves.space
    source = best_alone(moves.plain, among, radial=space.radial)
    found = replace(search, sources=(source,))
    fit = moves.likelihood.at([space.site(source.index)], [source.topographies])
    fit = _settled(moves, orders.completed(fit, found))
    located = locate(space, moves.likelihood.data, fit, [0], [])
    return _solution(moves, fit, [[0]], found), [replace(located, index=source.index)]


def _settled(moves: Moves, fit: Scored) -> Scored:
    """Update until no dipole turns by more than the tolerance."""
    limits = moves.search.limits
    for _ in range(limits.max_iter):
        before, fit = fit, moves.likelihood.fit(fit)
        if np.sum((fit.state.ori - before.state.ori) ** 2) <= limits.tol:
            break
    return fit


def _solution(
    moves: Moves, fit: Scored, members: list[list[int]], found: Fit
) -> Solution:
    own = np.isin(fit.state.owner, [*range(len(moves.fixed)), *chain(*members)])
    return Solution(
        replace(found, value=moves.plain.value(found.sources)),
        np.full(len(found.sources), np.nan),
        model_error=float(fit.state.extent[own].max(initial=0)),
    )


def score_maps(plain: LeastSquares, fit: Fit, located: list[Located]) -> Array:
    """Return the fit in percent as each source moves, shape (n_sources, n).

    Least squares may peak at another source's error. That map then has the shape of
    the scan, between the plain fit's values without the source and with it.
    """
    maps = plain.score_maps(fit.sources)
    for q, x in enumerate(located, start=len(fit.sources) - len(located)):
        if maps[q].argmax() != x.index and x.gains[x.index] > 0:
            least = plain.value(fit.sources[:q] + fit.sources[q + 1 :])
            rise = x.gains.clip(0) / x.gains[x.index]
            maps[q] = 100 * (least + (fit.value - least) * rise)
    return maps
