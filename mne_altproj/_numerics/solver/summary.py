"""From draws to sources: their probabilities, places and radii, and the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array, distances, match, quantile
from ..common.clusters import N_SHIFTS, densest, nearest
from .draw import Dipole, Draw
from .grouping import ONE_SOURCE, focal, groups
from .space import Space

# In m. A source's probability is that of a source within ONE_SOURCE of its place. Where
# a draw has none there, a spare one this near is the same source astray.
ASTRAY = 0.08
# A source is reported above this probability, and its radius holds this much of it.
LIKELY = 0.5
COVERAGE = 0.95


@dataclass(frozen=True, eq=False)
class Cloud:
    """Where one source of one draw could be, and its part of the components."""

    near: Array  # candidates
    weights: Array  # their probabilities
    centre: Array  # (3,), m, their mean
    signal: Array  # (p, m)

    @classmethod
    def of(cls, dipoles: list[Dipole], pos: Array) -> Self:
        """Join the dipoles of one source, each by its share of the energy."""
        energies = np.array([x.energy for x in dipoles])
        shares = energies / energies.sum()
        near = np.concatenate([x.near for x in dipoles])
        each = [share * x.weights for share, x in zip(shares, dipoles, strict=True)]
        weights = np.concatenate(each)
        signal = np.sum([x.signal for x in dipoles], axis=0)
        return cls(near, weights, weights @ pos[near], signal)


@dataclass(frozen=True, eq=False)
class Cluster:
    """A source that recurs in the draws."""

    place: Array  # (3,), m, its mean
    members: dict[int, Cloud]  # by the number of their draw
    probability: float
    signal: Array  # (p, m), its mean part of the components


@dataclass(frozen=True)
class Peak:
    """A source as it is reported."""

    index: int  # its candidate
    place: Array  # (3,), m, its mean
    probability: float
    signal: Array  # (p, m), its mean part of the components
    density: Array  # (n_candidates,), of its place if it exists; it sums to one

    def radius(self, space: Space, centre: Array | None = None) -> float:
        """Return the distance (m) within which it lies, of its candidate or a point."""
        return float(np.hypot(self.spread(space, centre), space.head.position_error))

    def spread(self, space: Space, centre: Array | None = None) -> float:
        """Return that distance if the head model is right."""
        pos = space.dictionary.pos
        own = pos[self.index]
        possible = np.flatnonzero(self.density)
        apart = distances(pos[possible], own if centre is None else centre)
        # The source lies between candidates, and its neighbours show how far between.
        beside = distances(pos[space.around(self.index, 0)], own)
        step = beside.sum() / max(len(beside) - 1, 1)
        return float(np.hypot(quantile(apart, self.density[possible], COVERAGE), step))


@dataclass(frozen=True)
class Summary:
    """What the draws say."""

    peaks: list[Peak]  # the sources that are reported
    runner_up: Peak | None  # the likeliest of the rest
    expected: Array  # (n_candidates,), the number of sources at each
    widespread_fraction: float

    def peaks_at(self, places: Array) -> list[Peak]:
        """Return the peak that each of some places (n, 3) stands for.

        Places beyond the number of peaks share the nearest.
        """
        own = np.array([peak.place for peak in self.peaks])
        partners = match(places, own)[0]
        closest = [distances(own, place).argmin() for place in places]
        return [self.peaks[q] for q in np.where(partners < 0, closest, partners)]

    def error_bars(self, space: Space, places: Array) -> tuple[Array, Array]:
        """Return the radii and probabilities of sources that were placed otherwise."""
        radii = np.empty(len(places))
        probabilities = np.empty(len(places))
        for q, peak in enumerate(self.peaks_at(places) if len(places) else []):
            radii[q] = peak.radius(space, places[q])
            is_near = distances(space.dictionary.pos, places[q]) < ONE_SOURCE
            probabilities[q] = min(peak.probability, self.expected[is_near].sum())
        return radii, probabilities


class Draws:
    """A chain's draws so far, each grouped into at least ``fewest`` sources."""

    def __init__(self, space: Space, n_fixed: int, fewest: int) -> None:
        self.space = space
        self.n_fixed = n_fixed
        self.fewest = fewest
        self._draws: list[Draw] = []
        self._clouds: list[list[Cloud]] = []

    def __len__(self) -> int:
        return len(self._draws)

    def add(self, draw: Draw) -> None:
        """Take in a draw."""
        pos = self.space.dictionary.pos
        sources = groups(draw, self.n_fixed, self.fewest)
        sources = focal(sources, draw, self.space.head, self.fewest)
        self._draws.append(draw)
        self._clouds.append([Cloud.of(dipoles, pos) for dipoles in sources])

    def summary(self, chosen: Sequence[int] | None = None) -> Summary:
        """Report the likely sources and at least the fewest, or some of those."""
        clusters = self._clusters()
        if chosen is None:
            n_likely = sum(x.probability > LIKELY for x in clusters)
            kept = clusters[: max(n_likely, self.fewest)]
        else:
            kept = [clusters[q] for q in chosen]
        others = [x for x in clusters if x not in kept]
        n = len(kept)
        taken = {cloud for x in kept for cloud in x.members.values()}
        spare = self._centres(taken)

        peaks: list[Peak] = []
        for cluster in kept + others[:1]:
            lacking = np.isin(np.arange(len(self)), list(cluster.members), invert=True)
            astray = self._take(spare, cluster.place, ASTRAY, lacking)
            clouds = [*cluster.members.values(), *astray.values()]
            if len(peaks) < n:
                taken.update(clouds)
            density = self._summed(clouds) / len(clouds)
            place = _robust_mean(np.array([x.centre for x in clouds]), cluster.place)
            index = self._candidate(place, density, peaks)
            peaks.append(
                Peak(index, place, cluster.probability, cluster.signal, density)
            )

        every = [cloud for own in self._clouds for cloud in own]
        return Summary(
            peaks[:n],
            peaks[n] if len(peaks) > n else None,
            self._summed(every) / len(self),
            self._widespread_fraction(taken),
        )

    def _clusters(self) -> list[Cluster]:
        """Return the likely sources, strongest first, and then others by probability.

        Each in turn lies where the draws are densest, and takes the nearest source of
        every draw that has one there.
        """
        centres = self._centres(set())
        likely: list[Cluster] = []
        others: list[Cluster] = []
        while np.isfinite(centres).any() and len(others) <= self.fewest:
            place = densest(centres, ONE_SOURCE)
            members = self._take(centres, place, ONE_SOURCE)
            signal = np.mean([x.signal for x in members.values()], axis=0)
            cluster = Cluster(place, members, len(members) / len(self), signal)
            (likely if cluster.probability > LIKELY else others).append(cluster)
        likely.sort(key=lambda x: -np.sum(x.signal**2))
        others.sort(key=lambda x: -x.probability)
        return likely + others

    def _centres(self, taken: set[Cloud]) -> Array:
        """Return each draw's sources but some, (n_draws, n, 3); infinite for none."""
        centres = np.full((len(self), max(1, *map(len, self._clouds)), 3), np.inf)
        for i, clouds in enumerate(self._clouds):
            for j, cloud in enumerate(clouds):
                if cloud not in taken:
                    centres[i, j] = cloud.centre
        return centres

    def _take(
        self, centres: Array, place: Array, reach: float, among: Array | bool = True
    ) -> dict[int, Cloud]:
        """Take from some draws the source nearest to a place, if it is in reach."""
        draws, slots = nearest(centres, place, reach, among)
        centres[draws, slots] = np.inf
        return {i: self._clouds[i][j] for i, j in zip(draws, slots, strict=True)}

    def _summed(self, clouds: list[Cloud]) -> Array:
        near = np.concatenate([np.empty(0, int), *(x.near for x in clouds)])
        weights = np.concatenate([np.empty(0), *(x.weights for x in clouds)])
        return np.bincount(near, weights, len(self.space.dictionary.pos))

    def _candidate(self, place: Array, density: Array, others: list[Peak]) -> int:
        """Return the free candidate that stands for a source."""
        dictionary = self.space.dictionary
        closeness = 1 / (1 + distances(dictionary.pos, place))
        if dictionary.k == 1:  # the candidate at the mean may face another way
            merit = density + np.finfo(np.float32).eps * closeness
        else:
            merit = closeness + (density > 0)
        merit[~dictionary.usable] = -1
        merit[[peak.index for peak in others]] = -1
        return int(merit.argmax())

    def _widespread_fraction(self, reported: set[Cloud]) -> float:
        """Return the part of the response's energy that no reported source has."""
        shape = len(self), *self._draws[0].dipoles[0].signal.shape
        explained = np.zeros(shape)
        total = np.zeros(shape)
        for i, (draw, clouds) in enumerate(zip(self._draws, self._clouds, strict=True)):
            explained[i] = sum(x.signal for x in draw.dipoles[: self.n_fixed])
            explained[i] += sum(x.signal for x in clouds if x in reported)
            total[i] = sum(x.signal for x in draw.dipoles)
        energy = self.space.head.sensor_energy
        widespread = energy(total - explained).sum()
        widespread += np.sum([draw.widespread for draw in self._draws])
        return float(widespread / (energy(explained).sum() + widespread))


def _robust_mean(points: Array, place: Array) -> Array:
    """Return a mean of points (n, 3) that gives far ones less weight, near a place.

    A broad posterior's densest place is largely chance, and its mean is not.
    """
    for _ in range(N_SHIFTS):
        weights = 1 / (1 + (distances(points, place) / ONE_SOURCE) ** 2)
        place = weights @ points / weights.sum()
    return place
