"""A Gibbs sampler of the sources' number, places, time courses and errors.

Alternating Projection puts each source at its best place, given the others. The
sampler draws that place from the same scan, with "absent" among the choices. Given
their time courses the sources are Gaussian (equation 3), so their moments and extents
are integrated out of every such draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..common.arrays import Array
from ..search.significance import MAX_MODEL_ERROR
from .components import Components
from .draw import Dipole, Draw
from .likelihood import JITTER, Posterior, State
from .priors import (
    EXTENT,
    LEVEL,
    ODDS,
    ROUGH,
    ROUGH_AT_FIRST,
    WIDESPREAD,
    LogNormal,
    Mixture,
    log_balance,
    mirror_odds,
)
from .scan import JointScan
from .space import Space
from .start import Start

# The random candidates from all over among which a source may jump.
N_TRIED = 200
# In m. It then moves within a ball of this radius, or of so many steps of a grid.
BALL, BALL_STEPS = 0.015, 1.5
# The logs of the factors among which a variance moves.
LATTICE = 0.35 * np.arange(9)
# A time course of the search is proposed again, give or take this many noise variances.
COURSE_SPREAD = 3.0


@dataclass(eq=False)
class Slot:
    """A source that is present."""

    index: int  # its candidate
    courses: Array  # (j, p), s
    blocks: Array  # (j, k, m), L
    rows: Array  # (j, k + r, p, m): L and then F, in each component's frame
    extent: float  # ε
    strength: int = 0  # which Gaussian of the prior its first time course is from
    partner: "Slot | None" = None  # the source that mirrors it
    # The candidates that its place was last drawn from, and their probabilities.
    near: Array = field(default_factory=lambda: np.empty(0, int))
    weights: Array = field(default_factory=lambda: np.empty(0))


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
        self.level = state.level[:p]
        self.omega = state.omega[:p]
        self.rho = ROUGH_AT_FIRST * self.omega
        self.weights = self._variances(self.level, self.omega, self.rho) ** -0.5

        head = space.head
        self._omega_unit = data.noise * head.widespread_energy
        whole = head.sensor_energy(data.z).clip(np.finfo(float).tiny) / self._omega_unit
        self._omega_for_all = whole[:, None]  # if each component were all widespread
        self._data_energy = whole @ self._omega_unit
        self.rho_prior = ROUGH.times(self._omega_for_all)
        energies = np.vecdot(data.z, data.z).clip(JITTER)
        self.course_prior = Mixture.of_strengths(energies, data.each(self.level, 0))
        self.course_proposal = self._proposal(start.largest.state)

        slots = [
            self._from_site(state, q, q < n_fixed) for q in range(len(state.sites))
        ]
        for slot in slots:
            slot.strength = self._draw_strength(slot.courses[0], None)
        self.fixed = slots[:n_fixed]
        self.slots: list[Slot | None] = [*slots[n_fixed:]]
        self.slots += [None] * (n_slots - len(self.slots))
        self._phi = {slot: self._phi_of(slot) for slot in slots}

    def sweep(self) -> Draw:
        """Draw each source in turn, and then all that is continuous."""
        for q in range(self.n_slots):
            self._draw_source(q)
        present = [*self.fixed, *filter(None, self.slots)]
        coefficients = self._draw_coefficients(present)
        fields = [
            self._fields(slot, c) for slot, c in zip(present, coefficients, strict=True)
        ]
        residual = self._draw_courses(present, fields)
        self._draw_extents(present, coefficients)
        omega_prior = self._omega_prior(self._focal_energy(present))
        self._draw_noise(residual, omega_prior)
        self._phi = {slot: self._phi_of(slot) for slot in present}
        dipoles = list(map(self._dipole, present, coefficients))
        rough = self.rho * np.trace(self.space.head.rough)
        noise = self.data.each(self.level, self.omega + rough)
        widespread = (self.omega + self.rho) * self._omega_unit
        return Draw(dipoles, noise, widespread)

    def _draw_source(self, q: int) -> None:
        """Draw whether slot q holds a source, where, and which other it mirrors."""
        old = self.slots[q]
        self.slots[q] = None
        others = [*self.fixed, *filter(None, self.slots)]
        parts = [self._phi[slot] for slot in others]
        if old is None:
            courses = self.course_proposal.draw(self.n_courses, self.rng)
            strength = self._draw_strength(courses[0], None)
        else:
            courses = old.courses
            strength = old.strength
            parts.append(self._phi.pop(old)[:, self.k :])  # its extent stays for now
            if old.partner is not None:
                old.partner.partner = None
        scan = JointScan.along(courses, self.data, self.weights, self._posterior(parts))
        space = self.space
        unpaired = [slot for slot in others if slot.partner is None]
        focal = self._focal_energy(others)
        course_energy = np.vdot(courses, courses)

        def log_posterior(index: Array) -> Array:
            odds = self._pair_odds(unpaired, strength, index).sum(axis=0)
            own = course_energy * space.sensor_energies[index]
            log_prior = space.log_prior[index] + self._log_omega_prior(focal + own)
            log_likelihood = scan.gains(self._blocks(index)) / 2
            return log_likelihood + np.log1p(odds) + log_prior

        tried = space.usable[self.rng.integers(len(space.usable), size=N_TRIED)]
        if old is not None:
            tried[0] = old.index
        absent = np.log(len(tried)) - self._log_odds(courses)
        absent += self._log_omega_prior(focal)[0]
        choice = _pick(np.append(log_posterior(tried), absent), self.rng)
        if choice == len(tried):
            return

        near = self._ball_around(int(tried[choice]))
        logs = log_posterior(near)
        weights = np.exp(logs - logs.max())
        index = int(near[_pick(logs, self.rng)])
        extent = self._new_extent() if old is None else old.extent
        new = self._slot(index, courses, extent)
        new.near = near
        new.weights = weights / weights.sum()
        new.strength = strength
        self.slots[q] = new
        self._phi[new] = self._phi_of(new)
        self._draw_partner(new, unpaired)

    def _draw_partner(self, slot: Slot, unpaired: list[Slot]) -> None:
        """Draw which other source mirrors one, if any."""
        odds = self._pair_odds(unpaired, slot.strength, np.array([slot.index]))
        odds = np.append(odds, 1)
        partner = np.searchsorted(odds.cumsum(), self.rng.random() * odds.sum())
        if partner < len(unpaired):
            slot.partner = unpaired[partner]
            unpaired[partner].partner = slot

    def _pair_odds(self, unpaired: list[Slot], strength: int, index: Array) -> Array:
        """Return the odds that each source mirrors one at some candidates, (q, n)."""
        pos = self.space.dictionary.pos
        steps = np.array([slot.strength - strength for slot in unpaired])
        balance = np.exp(log_balance(steps))
        unpaired_pos = pos[[slot.index for slot in unpaired]]
        return balance[:, None] * mirror_odds(unpaired_pos, pos[index])

    def _focal_energy(self, slots: list[Slot]) -> float:
        """Return the energy at the sensors that some sources are expected to have."""
        energies = self.space.sensor_energies
        return sum(np.vdot(x.courses, x.courses) * energies[x.index] for x in slots)

    def _omega_prior(self, focal: Array | float) -> LogNormal:
        """Return the prior of ω (p, n), for each of n energies of the sources."""
        share = np.clip(focal / self._data_energy, JITTER, 1)
        return WIDESPREAD.times(self._omega_for_all * share)

    def _log_omega_prior(self, focal: Array | float) -> Array:
        """Return that prior's log density at the present ω, shape (n,)."""
        return -self._omega_prior(focal).cost(self.omega[:, None]).sum(axis=0) / 2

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
        length = radius * np.cbrt(self.rng.random())
        centre = self.space.dictionary.pos[index] + length * way / np.linalg.norm(way)
        return self.space.within(centre, radius)

    def _draw_coefficients(self, present: list[Slot]) -> list[Array]:
        """Draw each source's moments, and the field of its extent, (j, k + r)."""
        parts = [self._phi[slot] for slot in present]
        posterior = self._posterior(parts)
        noise = self.rng.standard_normal(len(posterior.mean))
        drawn = posterior.mean + noise @ posterior.root
        ends = np.cumsum([len(x) * x.shape[1] for x in parts])
        coefficients = []
        for slot, own in zip(present, np.split(drawn, ends[:-1]), strict=True):
            own = own.reshape(len(slot.courses), -1)
            own[:, self.k :] *= np.sqrt(slot.extent)
            coefficients.append(own)
        return coefficients

    def _fields(self, slot: Slot, coefficients: Array) -> Array:
        """Return a source's fields in each component's frame, shape (j, p, m)."""
        j, n_rows, p, m = slot.rows.shape
        fields = coefficients[:, None] @ slot.rows.reshape(j, n_rows, -1)
        return fields.reshape(j, p, m)

    def _draw_courses(self, present: list[Slot], each: list[Array]) -> Array:
        """Draw all time courses given the fields, and return the residual (p, m)."""
        fields = np.concatenate(each).swapaxes(0, 1)  # (p, n, m)
        strengths = []
        for slot in present:
            slot.strength = self._draw_strength(slot.courses[0], slot.partner)
            strengths.append(slot.strength)
            strengths += [self._draw_strength(x, None) for x in slot.courses[1:]]
        variances = np.einsum("npp->pn", self.course_prior.covariances[strengths])
        deviations = np.sqrt(variances)

        design = deviations[..., None] * fields * self.weights[:, None]
        precision = design @ design.mT
        precision += np.eye(len(strengths)) * (1 + JITTER * precision)
        seen = design @ (self.weights * self.data.framed)[..., None]
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(seen.shape)
        courses = deviations * np.linalg.solve(precision, seen + noise)[..., 0]

        ends = np.cumsum([len(x) for x in each])
        self._propose_courses(present, np.split(courses.T, ends[:-1]))
        kept = np.concatenate([slot.courses for slot in present]).T
        return self.data.framed - (kept[:, None] @ fields)[:, 0]

    def _propose_courses(self, present: list[Slot], courses: list[Array]) -> None:
        """Take a Metropolis step, since the draw left out ω's prior."""
        moved = [replace(x, courses=s) for x, s in zip(present, courses, strict=True)]
        energies = np.array([self._focal_energy(present), self._focal_energy(moved)])
        before, after = self._log_omega_prior(energies)
        if self.rng.exponential() > before - after:
            for slot, own in zip(present, courses, strict=True):
                slot.courses = own

    def _draw_strength(self, course: Array, partner: Slot | None) -> int:
        """Draw the Gaussian of the prior that a time course is from."""
        logs = self.course_prior.log_densities(course[None])[0]
        if partner is not None:
            logs += log_balance(np.arange(len(logs)) - partner.strength)
        return int(_pick(logs, self.rng))

    def _draw_extents(self, present: list[Slot], coefficients: list[Array]) -> None:
        if self.model_error is not None:
            return
        energies = np.array([[np.sum(c[:, self.k :] ** 2)] for c in coefficients])
        counts = np.array([[c[:, self.k :].size] for c in coefficients])

        def cost(extents: Array) -> Array:
            # A block has unit size, so each of its k directions has less.
            fractions = self.k * extents
            value = energies / extents + counts * np.log(extents)
            value += EXTENT.cost(fractions)
            return np.where(fractions <= MAX_MODEL_ERROR * 1.001, value, np.inf)

        extents = np.array([slot.extent for slot in present])
        for slot, extent in zip(present, self._moved(extents, cost), strict=True):
            slot.extent = extent

    def _draw_noise(self, residual: Array, omega_prior: LogNormal) -> None:
        """Draw λ, ω and rho of each component (equation 2)."""

        def misfit(level: Array, omega: Array, rho: Array) -> Array:
            variances = self._variances(level.T, omega.T, rho.T)
            return np.sum(residual**2 / variances + np.log(variances), axis=-1).T

        self.level = self._moved(
            self.level, lambda x: misfit(x, self.omega, self.rho) + LEVEL.cost(x)
        )
        self.omega = self._moved(
            self.omega, lambda x: misfit(self.level, x, self.rho) + omega_prior.cost(x)
        )
        self.rho = self._moved(
            self.rho,
            lambda x: misfit(self.level, self.omega, x) + self.rho_prior.cost(x),
        )
        self.weights = self._variances(self.level, self.omega, self.rho) ** -0.5

    def _variances(self, level: Array, omega: Array, rho: Array) -> Array:
        """Return B in each component's frame, (..., p, m), for factors (..., p)."""
        widespread = omega[..., None] * self.data.widespread
        return self.data.levels(level) + widespread + rho[..., None] * self.data.rough

    def _moved(self, values: Array, cost: Callable[[Array], Array]) -> Array:
        """Draw each variance from a random stretch of the lattice that holds it."""
        own = LATTICE[self.rng.integers(len(LATTICE), size=(len(values), 1))]
        tried = values[:, None] * np.exp(LATTICE - own)
        return tried[np.arange(len(values)), _pick(-cost(tried) / 2, self.rng)]

    def _new_extent(self) -> float:
        drawn = EXTENT.median * np.exp(EXTENT.spread * self.rng.standard_normal())
        return (self.model_error or min(drawn, MAX_MODEL_ERROR)) / self.k

    def _blocks(self, index: Array) -> Array:
        """Return the block of each time course at some candidates, (n, j, k, m)."""
        blocks = self.space.blocks[index].astype(float)
        blocks = blocks.reshape(len(index), -1, self.k, blocks.shape[2])
        return blocks.repeat(self.n_courses, axis=1) if self.space.whole else blocks

    def _slot(
        self, index: int, courses: Array, extent: float, blocks: Array | None = None
    ) -> Slot:
        """Return a source at a candidate, which gives its blocks unless it is fixed."""
        if blocks is None:
            blocks = self._blocks(np.array([index]))[0]
            blocks = np.linalg.eigh(blocks @ blocks.mT)[1].mT @ blocks
        spread = self.space.extent(index)[None].repeat(len(blocks), axis=0)
        rows = np.concatenate([blocks, spread], axis=1)
        # With principal axes that face the data, draws depend on no choice of basis.
        rows *= np.where(rows @ self.data.z[0] < 0, -1, 1)[..., None]
        blocks = rows[:, : self.k]
        p, _, m = self.data.frames.shape
        framed = rows @ self.data.frames.reshape(-1, m).T
        framed = framed.reshape(*rows.shape[:2], p, m)
        return Slot(index, courses, blocks, framed, extent)

    def _phi_of(self, slot: Slot) -> Array:
        """Return a source's rows of Φ B^-1/2, shape (j, k + r, p m) (equation 3)."""
        phi = slot.rows * (slot.courses[:, None, :, None] * self.weights)
        phi[:, self.k :] *= np.sqrt(slot.extent)
        return phi.reshape(*phi.shape[:2], -1)

    def _posterior(self, parts: list[Array]) -> Posterior:
        y = (self.weights * self.data.framed).ravel()
        rows = [part.reshape(-1, len(y)) for part in parts]
        return Posterior.of(np.concatenate([np.empty((0, len(y))), *rows]), y)

    def _dipole(self, slot: Slot, coefficients: Array) -> Dipole:
        fields = (coefficients[:, None, : self.k] @ slot.blocks)[:, 0]
        sizes = np.linalg.norm(fields, axis=1, keepdims=True).clip(JITTER)
        return Dipole(
            slot.near,
            slot.weights,
            self.space.dictionary.pos[slot.index],
            fields / sizes,
            slot.courses * sizes,
            float(slot.extent / np.mean(sizes**2)),
        )

    def _from_site(self, state: State, q: int, is_fixed: bool) -> Slot:
        """Return a site of the search as a source of the chain."""
        site = state.sites[q]
        is_own = state.owner == q
        courses = state.courses[is_own, : len(self.level)]
        extent = min(float(state.extent[is_own].max()), MAX_MODEL_ERROR) / self.k
        if self.space.whole and not is_fixed:
            _, sizes, axes = np.linalg.svd(courses, full_matrices=False)
            courses = (sizes[:, None] * axes)[: self.n_courses]
        courses = courses * np.where(courses[:, :1] < 0, -1, 1)
        if is_fixed:
            j, k, m = site.directions.shape
            blocks = np.zeros((j, self.k, m))
            blocks[:, :k] = site.sizes[..., None] * site.directions
            return self._slot(site.index, courses, extent, blocks)
        courses = np.sqrt(self.space.dictionary.k) * courses
        return self._slot(site.index, courses, extent)

    def _proposal(self, state: State) -> Mixture:
        """Mix the prior with the search's time courses, which are likelier to fit."""
        found = np.sqrt(self.k) * state.courses[:, : len(self.level)]
        noise = self.data.each(self.level, self.omega)
        energies = np.vecdot(found, found)[:, None]
        spread = COURSE_SPREAD * noise + np.sqrt(JITTER) * energies
        along = found[:, :, None] * found[:, None]
        around = along + spread[:, None] * np.eye(len(noise))
        return Mixture(np.concatenate([self.course_prior.covariances, around]))


def _pick(logs: Array, rng: np.random.Generator) -> Array:
    """Draw an index along the last axis, given log probabilities but for a constant."""
    totals = np.exp(logs - logs.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    drawn = rng.random((*totals.shape[:-1], 1)) * totals[..., -1:]
    return np.sum(totals < drawn, axis=-1)
