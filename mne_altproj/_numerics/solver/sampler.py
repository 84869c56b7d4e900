"""A Gibbs sampler of the sources' number, places, time courses and errors.

Alternating Projection puts each source at its best place, given the others. The
sampler draws that place from the same scan, with "absent" among the choices. Given
their time courses the sources are Gaussian (equation 3), so their moments and extents
are integrated out of every such draw.
"""

from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import Array
from ..search.significance import MAX_MODEL_ERROR
from .components import Components
from .draw import Dipole, Draw
from .likelihood import JITTER, State
from .picks import moved_on_lattice, pick, pick_each, relative
from .priors import EXTENT, ODDS, Mixture, log_balance, mirror_odds
from .scan import JointScan
from .space import Space
from .start import Start
from .terms import Terms
from .variances import Variances

# The random candidates from all over among which a source may jump.
N_TRIED = 200
# In m. It then moves within a ball of this radius, or of so many steps of a grid.
BALL = 0.015
BALL_STEPS = 1.5
# A time course of the search is proposed again, give or take this many noise variances.
COURSE_SPREAD = 3.0


@dataclass(eq=False)
class Slot:
    """A source that is present."""

    index: int  # its candidate
    courses: Array  # (j, p), s
    rows: Array  # (j, k + r, m): L and then F
    extent: float  # ε
    where: Array  # (j, k + r), its rows among the terms
    strength: int = 0  # which Gaussian of the prior its first time course is from
    partner: "Slot | None" = None  # the source that mirrors it
    # The candidates that its place was last drawn from, and their probabilities.
    near: Array = field(default_factory=lambda: np.empty(0, int))
    weights: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Vacancy:
    """The posterior of one source's place, given its time courses and all else."""

    space: Space
    variances: Variances
    scan: JointScan
    energy: float  # of its time courses
    focal: float  # the energy of the other sources at the sensors
    unpaired: list[Slot]  # those of them that it may mirror
    balance: Array  # how well each of these matches it in strength

    def log_posterior(self, index: Array, blocks: Array) -> tuple[Array, Array]:
        """Return it at some candidates, and the odds (q, n) of mirroring each other."""
        space = self.space
        focal = self.focal + self.energy * space.sensor_energies[index]
        logs = self.scan.gains(blocks) / 2
        logs += space.log_prior[index] + self.variances.log_prior(focal)
        if not self.unpaired:
            return logs, np.empty((0, len(index)))
        pos = space.dictionary.pos
        others = pos[[slot.index for slot in self.unpaired]]
        odds = self.balance[:, None] * mirror_odds(others, pos[index])
        return logs + np.log1p(odds.sum(axis=0)), odds


class Sampler:
    """The chain for some components, with at least ``fewest`` sources to place."""

    def __init__(
        self,
        space: Space,
        data: Components,
        start: Start,
        *,
        n_fixed: int,
        fewest: int,
        n_slots: int,
        model_error: float | None,
    ) -> None:
        self.space = space
        self.data = data
        self.fewest = fewest
        self.n_slots = n_slots
        self.model_error = model_error
        self.rng = np.random.default_rng(0)  # the same input gives the same output

        state = start.best.state
        p = len(data.z)
        n_dipoles = space.dictionary.n_dipoles
        self.k = space.dictionary.k // n_dipoles
        self.n_courses = min(self.k, p) if space.whole else n_dipoles
        self.variances = Variances(data, space.head, state.level[:p], state.omega[:p])
        energies = np.vecdot(data.z, data.z).clip(JITTER)
        noise = data.each(state.level[:p], 0)
        self.course_prior = Mixture.of_strengths(energies, noise)
        self.course_proposal = self._proposal(start.largest.state)

        # Each source has rows of its own among the terms, whether it is present or not.
        counts = [len(site.sizes) for site in state.sites[:n_fixed]]
        counts += [self.n_courses] * n_slots
        shape = sum(counts), self.k + space.n_extent_axes
        self._n_rows = shape[0] * shape[1]
        where = np.split(np.arange(self._n_rows).reshape(shape), np.cumsum(counts)[:-1])
        self._where = where[n_fixed:]

        slots = [
            self._from_site(state, q, where[q], is_fixed=q < n_fixed)
            for q in range(len(state.sites))
        ]
        for slot in slots:
            slot.strength = self._draw_strength(slot.courses[0])
        self.fixed = slots[:n_fixed]
        self.slots: list[Slot | None] = [*slots[n_fixed:]]
        self.slots += [None] * (n_slots - len(self.slots))

    def sweep(self) -> Draw:
        """Draw each source in turn, and then all that is continuous."""
        terms = Terms(self.data, self.variances.weights, self._n_rows)
        for slot in self._present():
            self._put(slot, terms)
        for q in range(self.n_slots):
            self._draw_source(q, terms)

        present = self._present()
        drawn = terms.draw(self.rng)
        coefficients = [drawn[slot.where] * self._scales(slot) for slot in present]
        residual = self._draw_courses(present, coefficients)
        self._draw_extents(present, coefficients)
        self.variances.draw(residual, self._focal_energy(present), self.rng)
        dipoles = list(map(self._dipole, present, coefficients))
        return Draw(dipoles, self.variances.noise, self.variances.widespread)

    def _present(self) -> list[Slot]:
        return [*self.fixed, *filter(None, self.slots)]

    def _draw_source(self, q: int, terms: Terms) -> None:
        """Draw whether slot q holds a source, where, and which other it mirrors."""
        old = self.slots[q]
        self.slots[q] = None
        if old is None:
            courses = self.course_proposal.draw(self.n_courses, self.rng)
            strength = self._draw_strength(courses[0])
        else:
            courses = old.courses
            strength = old.strength
            terms.remove(old.where[:, : self.k])  # its extent stays for now
            if old.partner is not None:
                old.partner.partner = None
        vacancy = self._vacancy(terms, courses, strength)

        index = self._jump(vacancy, courses, old)
        if index is None:
            terms.remove(self._where[q])
            return
        near = self._ball_around(index)
        logs, odds = vacancy.log_posterior(near, self._blocks(near).astype(float))
        weights = relative(logs)
        choice = pick(weights, self.rng)

        index = int(near[choice])
        if old is not None and index == old.index:
            new = old
            terms.restore(old.where)
        else:
            extent = self._new_extent() if old is None else old.extent
            new = Slot(index, courses, self._rows(index), extent, self._where[q])
            self._put(new, terms)
        new.near = near
        new.weights = weights / weights.sum()
        new.strength = strength
        new.partner = self._draw_partner(vacancy.unpaired, odds[:, choice])
        if new.partner is not None:
            new.partner.partner = new
        self.slots[q] = new

    def _vacancy(self, terms: Terms, courses: Array, strength: int) -> Vacancy:
        others = self._present()
        unpaired = [slot for slot in others if slot.partner is None]
        steps = np.array([slot.strength - strength for slot in unpaired])
        return Vacancy(
            self.space,
            self.variances,
            terms.scan(courses),
            float(np.vdot(courses, courses)),
            self._focal_energy(others),
            unpaired,
            np.exp(log_balance(steps)),
        )

    def _jump(self, vacancy: Vacancy, courses: Array, old: Slot | None) -> int | None:
        """Draw among a source's own place, others from all over, and its absence."""
        usable = self.space.usable
        tried = usable[self.rng.integers(len(usable), size=N_TRIED)]
        if old is not None:
            tried[0] = old.index
        logs = np.empty(N_TRIED + 1)
        logs[:-1] = vacancy.log_posterior(tried, self._blocks(tried))[0]
        logs[-1] = np.log(N_TRIED) - self._log_odds(courses)
        logs[-1] += self.variances.log_prior(vacancy.focal)
        choice = pick(relative(logs), self.rng)
        return int(tried[choice]) if choice < N_TRIED else None

    def _draw_partner(self, unpaired: list[Slot], odds: Array) -> Slot | None:
        """Draw which of some sources mirrors another, if any."""
        if not unpaired:
            return None
        return [*unpaired, None][pick(np.append(odds, 1), self.rng)]

    def _focal_energy(self, slots: list[Slot]) -> float:
        """Return the energy at the sensors that some sources are expected to have."""
        energies = self.space.sensor_energies
        return sum(np.vdot(x.courses, x.courses) * energies[x.index] for x in slots)

    def _log_odds(self, courses: Array) -> float:
        """Return the log prior odds of filling an empty slot with some time courses."""
        n = sum(slot is not None for slot in self.slots)
        if n < self.fewest:
            return np.inf
        # The number is geometric, however many slots could hold the sources.
        log_odds = np.log(ODDS * (n + 1) / (self.n_slots - n))
        # An empty slot's courses come from the proposal (Carlin and Chib, 1995).
        log_odds += self.course_prior.log_density(courses)
        return float(log_odds - self.course_proposal.log_density(courses))

    def _ball_around(self, index: int) -> Array:
        """Return the candidates in a random ball that holds one.

        Each of them would have given this ball with the same probability.
        """
        radius = max(BALL, BALL_STEPS * self.space.step)
        way = self.rng.standard_normal(3)
        length = radius * self.rng.random() ** (1 / 3)
        centre = self.space.dictionary.pos[index] + length / (way @ way) ** 0.5 * way
        return self.space.within(centre, radius)

    def _draw_courses(self, present: list[Slot], coefficients: list[Array]) -> Array:
        """Draw all time courses given the fields, and return the residual (p, m)."""
        data = self.data
        each = zip(present, coefficients, strict=True)
        fields = np.concatenate([own[:, None] @ slot.rows for slot, own in each])[:, 0]
        fields = fields @ data.frames.mT  # (p, n, m)
        before = np.concatenate([slot.courses for slot in present])
        deviations = self.course_prior.deviations[self._draw_strengths(present, before)]

        weights = self.variances.weights
        design = deviations.T[..., None] * fields * weights[:, None]
        precision = design @ design.mT
        precision += np.eye(len(before)) * (1 + JITTER * precision)
        seen = design @ (weights * data.framed)[..., None]
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(seen.shape)
        after = deviations * np.linalg.solve(precision, seen + noise)[..., 0].T

        # The draw left out ω's prior, so a Metropolis step decides on it.
        places = [slot.index for slot in present for _ in slot.courses]
        both = np.array([before, after])
        focal = np.vecdot(both, both) @ self.space.sensor_energies[places]
        log_before, log_after = self.variances.log_prior(focal)
        kept = after if self.rng.exponential() > log_before - log_after else before
        first = 0
        for slot in present:
            slot.courses = kept[first : first + len(slot.courses)]
            first += len(slot.courses)
        return data.framed - (kept.T[:, None] @ fields)[:, 0]

    def _draw_strengths(self, present: list[Slot], courses: Array) -> Array:
        """Draw the Gaussian of the prior that each of the sources' courses is from."""
        logs = self.course_prior.log_densities(courses)
        strengths = pick_each(logs, self.rng)
        first = 0
        for slot in present:
            if slot.partner is not None:
                steps = np.arange(logs.shape[1]) - slot.partner.strength
                weights = relative(logs[first] + log_balance(steps))
                strengths[first] = pick(weights, self.rng)
            slot.strength = int(strengths[first])
            first += len(slot.courses)
        return strengths

    def _draw_strength(self, course: Array) -> int:
        """Draw the Gaussian of the prior for a time course that mirrors no other."""
        return int(
            pick_each(self.course_prior.log_densities(course[None]), self.rng)[0]
        )

    def _draw_extents(self, present: list[Slot], coefficients: list[Array]) -> None:
        if self.model_error is not None:
            return
        of_extents = [own[:, self.k :] for own in coefficients]
        energies = np.array([[np.vdot(x, x)] for x in of_extents])
        counts = np.array([[x.size] for x in of_extents])

        def cost(extents: Array) -> Array:
            # A block has unit size, so each of its k directions has less.
            fractions = self.k * extents
            value = energies / extents + counts * np.log(extents)
            value += EXTENT.cost(fractions)
            return np.where(fractions <= MAX_MODEL_ERROR * 1.001, value, np.inf)

        extents = np.array([slot.extent for slot in present])
        extents = moved_on_lattice(extents, cost, self.rng)
        for slot, extent in zip(present, extents, strict=True):
            slot.extent = extent

    def _new_extent(self) -> float:
        drawn = EXTENT.median * np.exp(EXTENT.spread * self.rng.standard_normal())
        return (self.model_error or min(drawn, MAX_MODEL_ERROR)) / self.k

    def _blocks(self, index: Array) -> Array:
        """Return the block of each time course at some candidates, (n, j, k, m)."""
        blocks = self.space.blocks.take(index, axis=0)
        blocks = blocks.reshape(len(index), -1, self.k, blocks.shape[2])
        return blocks.repeat(self.n_courses, axis=1) if self.space.whole else blocks

    def _rows(self, index: int) -> Array:
        """Return L and F of each time course at a candidate, shape (j, k + r, m)."""
        rows = self._facing_data(self.space.rows(index))
        return rows.repeat(self.n_courses, axis=0) if self.space.whole else rows

    def _facing_data(self, rows: Array) -> Array:
        """Sign some principal axes, so that draws depend on no choice of basis."""
        return rows * np.copysign(1, rows @ self.data.z[0])[..., None]

    def _scales(self, slot: Slot) -> Array:
        """Return the standard deviation of each row's coefficient, shape (k + r,)."""
        scales = np.ones(slot.rows.shape[1])
        scales[self.k :] = slot.extent**0.5
        return scales

    def _put(self, slot: Slot, terms: Terms) -> None:
        terms.put(slot.where, slot.rows * self._scales(slot)[:, None], slot.courses)

    def _dipole(self, slot: Slot, coefficients: Array) -> Dipole:
        fields = (coefficients[:, None, : self.k] @ slot.rows[:, : self.k])[:, 0]
        squares = np.maximum(np.vecdot(fields, fields), JITTER**2)
        sizes = np.sqrt(squares)[:, None]
        return Dipole(
            slot.near,
            slot.weights,
            self.space.dictionary.pos[slot.index],
            fields / sizes,
            slot.courses * sizes,
            float(slot.extent * len(squares) / squares.sum()),
        )

    def _from_site(self, state: State, q: int, where: Array, *, is_fixed: bool) -> Slot:
        """Return a site of the search as a source of the chain."""
        site = state.sites[q]
        is_own = state.owner == q
        courses = state.courses[is_own, : len(self.data.z)]
        extent = min(float(state.extent[is_own].max()), MAX_MODEL_ERROR) / self.k
        if self.space.whole and not is_fixed:
            _, sizes, axes = np.linalg.svd(courses, full_matrices=False)
            courses = (sizes[:, None] * axes)[: self.n_courses]
        courses = courses * np.where(courses[:, :1] < 0, -1, 1)
        if not is_fixed:
            courses = np.sqrt(self.space.dictionary.k) * courses
            return Slot(site.index, courses, self._rows(site.index), extent, where)
        j, k, m = site.directions.shape
        rows = np.zeros((j, where.shape[1], m))
        rows[:, :k] = site.sizes[..., None] * site.directions
        rows[:, self.k :] = self.space.rows(site.index)[0, self.k :]
        return Slot(site.index, courses, self._facing_data(rows), extent, where)

    def _proposal(self, state: State) -> Mixture:
        """Mix the prior with the search's time courses, which are likelier to fit."""
        found = np.sqrt(self.k) * state.courses[:, : len(self.data.z)]
        noise = self.data.each(self.variances.level, self.variances.omega)
        energies = np.vecdot(found, found)[:, None]
        spread = COURSE_SPREAD * noise + np.sqrt(JITTER) * energies
        along = found[:, :, None] * found[:, None]
        around = along + spread[:, None] * np.eye(len(noise))
        return Mixture(np.concatenate([self.course_prior.covariances, around]))
