"""A least-squares fit of dipoles off the grid, and its confidence limits.

The time courses are projected out, which leaves six parameters for each dipole:
three for its position and three, of which two are free, for its orientation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .arrays import Array
from .blocks import SILENT
from .least_squares import DEPENDENT
from .moments import opposed, overlap_of
from .significance import ALPHA
from .skull import Skull

# The whitened fields at some points, (m, 3, rank); None if one cannot be computed.
FieldsAt = Callable[[Array], Array | None]

# In m. The step of the finite differences, as in MNE's own limits.
STEP = 1e-4
# In m. A move by this changes a field about as much as a turn by one radian.
LENGTH = 0.03
# In m. The longest move in one step, and one short enough to end the fit.
MAX_MOVE, MIN_MOVE = 0.015, 2e-5
# A step that gains less than this share of the misfit ends the fit too: that is far
# less than one degree of freedom of the noise.
MIN_GAIN = 1e-6
# The first damping, as a share of a dipole's curvature, and its change per step.
DAMPING, DAMPING_FACTOR = 1e-5, 10.0
# Curvatures below this share of a dipole's own belong to directions with no effect.
FLAT = 1e-11
# The weight that holds a dipole against the skull, beside a curvature of one.
STIFF = 1e4
# Turning needs no new fields, so the dipoles turn this often after each move.
N_TURNS = 3
# MNE's rule: a direction with less than this share of the strongest field is faint.
FAINT = 0.2
# The parameters of a free dipole, besides its moment.
N_FITTED = 5
# The 95% points of the normal distribution, and of chi-square with three degrees.
Z_95, CHI2_95 = 1.96, 7.8147


@dataclass(frozen=True)
class State:
    """Dipoles, with their fields and the fields' slopes."""

    data: Array  # (rank, n_times)
    pos: Array  # (n, 3)
    ori: Array  # (n, 3)
    stencils: Array  # (n, 7, 3, rank): each moment's field there, and a step each way
    reduced: Array  # (n,), whether a dipole does without its faintest direction
    movable: Array  # (n,), whether a dipole may move and turn
    # (6 n, p), the changes that dipoles with shared or mirrored places may make.
    ties: Array | None = None

    @classmethod
    def at(
        cls,
        fields_at: FieldsAt,
        data: Array,
        pos: Array,
        ori: Array,
        reduced: Array,
        movable: Array,
    ) -> Self | None:
        """Compute the fields of all dipoles and their neighbours in one call."""
        stencil = STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        fields = fields_at((pos[:, None] + stencil).reshape(-1, 3))
        if fields is None:
            return None
        fields = fields.reshape(len(pos), len(stencil), 3, -1)
        return cls(data, pos, ori, fields, reduced, movable).facing(ori)

    def with_rank(self, *, full: bool) -> Self:
        """Return the dipoles with every direction, or without the faint ones."""
        sizes = np.linalg.svd(self.stencils[:, 0], compute_uv=False)
        faint = (sizes[:, 2] <= FAINT * sizes[:, 0]) & self.movable & (not full)
        return replace(self, reduced=faint).facing(self.ori)

    @cached_property
    def _kept(self) -> Array:
        faintest = np.linalg.eigh(self.stencils @ self.stencils.mT)[1][..., :1]
        faintest = faintest * self.reduced[:, None, None, None]
        return self.stencils - faintest @ (faintest.mT @ self.stencils)

    @property
    def blocks(self) -> Array:
        """The field of each axis of the moment, (n, 3, rank)."""
        return self._kept[:, 0]

    def facing(self, ori: Array) -> Self:
        """Return the dipoles turned, and rid of any moment that has no field."""
        axes, sizes, _ = np.linalg.svd(self.blocks, full_matrices=False)
        heard = np.vecdot(axes.mT, ori[:, None]) * (sizes > SILENT * sizes[:, :1])
        heard[np.linalg.norm(heard, axis=1) < SILENT, 0] = 1
        ori = np.vecdot(axes, heard[:, None])
        return replace(self, ori=ori / np.linalg.norm(ori, axis=1, keepdims=True))

    @cached_property
    def fields(self) -> Array:
        """Each dipole's field, (n, rank)."""
        return np.einsum("na,nar->nr", self.ori, self.blocks)

    @cached_property
    def unmix(self) -> Array:
        """The matrix that gives time courses from data, (n, rank)."""
        sizes = np.linalg.norm(self.fields, axis=1, keepdims=True)
        return np.linalg.pinv((self.fields / sizes).T, DEPENDENT) / sizes

    @cached_property
    def courses(self) -> Array:
        """The time courses, (n, n_times)."""
        return self.unmix @ self.data

    @cached_property
    def residual(self) -> Array:
        """What the dipoles leave of the data."""
        return self.data - self.fields.T @ self.courses

    @property
    def misfit(self) -> float:
        """The residual's energy."""
        return float(np.vdot(self.residual, self.residual))

    @cached_property
    def derivatives(self) -> Array:
        """The change of its dipole's field with each parameter, (6 n, rank)."""
        slopes = (self._kept[:, 1:4] - self._kept[:, 4:]) / (2 * STEP)
        moving = LENGTH * np.einsum("na,npar->npr", self.ori, slopes)
        turning = self.blocks - self.ori[:, :, None] * self.fields[:, None]
        both = np.concatenate([moving, turning], axis=1) * self.movable[:, None, None]
        return both.reshape(-1, len(self.data))

    @property
    def overlap(self) -> Array:
        """The inner products of the dipoles' fields over space and time, (n, n)."""
        return overlap_of(self.fields, self.courses)

    def information(self, products: Array) -> Array:
        """Return J'J, given the inner products of the time courses."""
        rest = self.derivatives - (self.derivatives @ self.unmix.T) @ self.fields
        return (rest @ rest.T) * np.kron(products, np.ones((6, 6)))

    def normal_equations(self) -> tuple[Array, Array, Array]:
        """Return J'J and J'r for parameters in a unit per dipole, and that unit."""
        curvature = self.information(self.courses @ self.courses.T)
        pulls = np.repeat(self.courses @ self.residual.T, 6, axis=0)
        own = curvature.diagonal().reshape(-1, 6).sum(axis=1)
        unit = np.repeat(np.where(own > 0, own, np.inf) ** -0.5, 6)
        slope = np.vecdot(self.derivatives, pulls)
        return curvature * np.outer(unit, unit), slope * unit, unit

    def allowed(self, unit: Array) -> Array:
        """Return orthonormal columns that span the allowed changes, in such units."""
        if self.ties is None:
            return np.eye(len(unit))
        return np.linalg.qr(self.ties / np.where(unit > 0, unit, 1)[:, None])[0]

    def turned(self) -> Self:
        """Return the dipoles after a few steps that only turn them."""
        state, turns = self, np.tile(np.arange(6) >= 3, len(self.pos))
        if self.ties is not None:
            turns &= self.ties.any(axis=1)
        for _ in range(N_TURNS * bool(turns.any())):
            curvature, slope, unit = state.normal_equations()
            step = _inverse(curvature[np.ix_(turns, turns)]) @ slope[turns]
            trial = state.facing(state.ori + (unit[turns] * step).reshape(-1, 3))
            if not trial.misfit < state.misfit:
                break
            state = trial
        return state


# Where the steps ended, their number, and whether they ended by themselves.
Descent = tuple[State, int, bool]


def ties_of(leader: Array, mirrored: Array, turns: Array, normal: Array) -> Array:
    """Return the changes (6 n, p) in which each dipole moves as its ``leader`` does.

    One that is ``mirrored`` makes the mirror image of that move, in a plane with this
    ``normal``. Only one that ``turns`` has an orientation to fit.
    """
    n, reflection = len(leader), np.eye(3) - 2 * np.outer(normal, normal)
    ties = np.zeros((n, 6, n, 6))
    for i in range(n):
        ties[i, :3, leader[i], :3] = reflection if mirrored[i] else np.eye(3)
        ties[i, 3:, i, 3:] = turns[i] * np.eye(3)
    flat = ties.reshape(6 * n, -1)
    return flat[:, flat.any(axis=0)]


def _inverse(curvature: Array) -> Array:
    return np.linalg.pinv(curvature, FLAT, hermitian=True)


def descend(
    fields_at: FieldsAt,
    skull: Skull,
    margin: float,
    max_iter: int,
    state: State,
    *,
    guarded: bool = False,
) -> Descent:
    """Take Levenberg-Marquardt steps that keep the dipoles inside the skull.

    If ``guarded``, two dipoles stop moving before their fields come to cancel.
    """
    # A dipole that starts within the margin may stay there, but comes no closer.
    margins = np.minimum(margin, skull.depth(state.pos)[0])
    turned, damping = state.turned(), DAMPING
    state = state if guarded and _cancelling(state, turned) else turned
    for n_iter in range(1, max_iter + 1):
        move, turn = _step(state, skull, margins, damping)
        pos = skull.confine(state.pos + move, margins)
        if np.linalg.norm(pos - state.pos, axis=1).max() < MIN_MOVE:
            return state, n_iter, True
        ori = state.ori + turn
        trial = State.at(fields_at, state.data, pos, ori, state.reduced, state.movable)
        trial = trial and replace(trial, ties=state.ties)
        if trial is not None and (trial := trial.turned()).misfit < state.misfit:
            if guarded and (pair := _cancelling(state, trial)):
                stopped = np.isin(np.arange(len(pos)), pair)
                state = replace(state, movable=state.movable & ~stopped)
                continue
            if trial.misfit > (1 - MIN_GAIN) * state.misfit:
                return trial, n_iter, True
            state, damping = trial, damping / DAMPING_FACTOR
        else:
            damping = max(damping, DAMPING) * DAMPING_FACTOR**2
    return state, max_iter, False


def _cancelling(state: State, trial: State) -> list[int]:
    """Return two dipoles that cancel in the trial, and more so than they did."""
    pair = opposed(trial.overlap)
    grown = trial.overlap.diagonal()[pair].sum() > state.overlap.diagonal()[pair].sum()
    return pair if grown and state.movable[pair].any() else []


def in_rank(
    run: Callable[[State], Descent], start: State, reduce_rank: bool | str
) -> Descent:
    """Descend without faint moments, with them, or with them only if need be."""
    state, n_iter, converged = run(start.with_rank(full=not reduce_rank))
    may_add = reduce_rank == "auto" and state.reduced.any()
    if may_add and (state.misfit > start.misfit or needs_faint_moments(state)):
        better = min(state.with_rank(full=True), start, key=lambda s: s.misfit)
        state, n_more, converged = run(better)
        n_iter += n_more
    return state, n_iter, converged


def needs_faint_moments(state: State) -> bool:
    """Return whether the residual calls for the dropped directions (a score test)."""
    from scipy.special import chdtrc

    full = state.with_rank(full=True)
    along = full.courses @ full.residual.T
    noise = full.information(along @ along.T / (len(full.data) - len(full.pos)))
    _, slope, unit = full.normal_equations()
    noise *= np.outer(unit, unit)
    return bool(chdtrc(state.reduced.sum(), slope @ _inverse(noise) @ slope) < ALPHA)


def _step(
    state: State, skull: Skull, margins: Array, damping: float
) -> tuple[Array, Array]:
    """Return each dipole's move and turn; one that meets the skull slides along it."""
    curvature, slope, unit = state.normal_equations()
    curvature += (damping + FLAT) * np.eye(len(slope))
    depths, outward = skull.depth(state.pos)
    room, is_free = depths - margins, np.ones(len(depths), bool)
    basis = state.allowed(unit)
    while True:
        step = basis @ np.linalg.solve(basis.T @ curvature @ basis, basis.T @ slope)
        step = (unit * step).reshape(-1, 6)
        stopped = is_free & (LENGTH * np.vecdot(step[:, :3], outward) > room)
        if not stopped.any():
            break
        for i in np.flatnonzero(stopped):
            own = slice(6 * i, 6 * i + 3)
            curvature[own, own] += STIFF * np.outer(outward[i], outward[i])
            slope[own] += STIFF * outward[i] * room[i] / (LENGTH * unit[6 * i])
        is_free &= ~stopped
    step /= max(1, LENGTH * np.linalg.norm(step[:, :3], axis=1).max() / MAX_MOVE)
    return LENGTH * step[:, :3], step[:, 3:]


def confidence(
    state: State, centre: Array, nave: float, registration: tuple[float, float] = (0, 0)
) -> tuple[Array, dict[str, Array]]:
    """Return each position's covariance, and MNE's 95% limits, each (n, n_times).

    The noise is the residual, with its level and its correlation in time, and so holds
    the model error too. Least squares ignores that correlation, so the covariance is a
    sandwich. Without a residual, the noise has unit variance over ``nave``.
    ``registration`` has the standard deviations of a shift (m) and a turn (rad) of the
    whole head, along and about each axis.
    """
    n, n_times = state.courses.shape
    products, level = state.courses @ state.courses.T / nave, 1 / nave
    if state.misfit > DEPENDENT**2 * np.vdot(state.data, state.data):
        along = state.courses @ state.residual.T
        # The fit has taken a dimension for each moment, and five for each dipole's
        # place and orientation along its own time course.
        left = len(state.data) - n
        products = along @ along.T / max(left - N_FITTED, left / 2)
        level = state.misfit / (left * n_times)
    curvature, _, unit = state.normal_equations()
    basis = state.allowed(unit)
    inverse = basis @ _inverse(basis.T @ curvature @ basis) @ basis.T
    inverse *= np.outer(unit, unit)
    cov = inverse @ state.information(products) @ inverse
    own = np.einsum("iaib->iab", cov.reshape(n, 6, n, 6))
    of_pos, of_ori = LENGTH**2 * own[:, :3, :3], own[:, 3:, 3:]
    shift, turn = registration
    levers = np.cross(state.pos[:, None], np.eye(3))
    of_pos = of_pos + shift**2 * np.eye(3) + turn**2 * levers.mT @ levers
    of_ori = of_ori + turn**2 * np.eye(3)

    outward = state.pos - centre
    trans = np.cross(outward, state.ori)
    radial = np.linalg.norm(trans, axis=1) < SILENT * LENGTH
    trans[radial] = np.linalg.svd(state.ori[radial, None])[2][:, 1]
    trans /= np.linalg.norm(trans, axis=1, keepdims=True)
    ways = {"depth": np.cross(state.ori, trans), "long": state.ori, "trans": trans}

    def spread(matrices: Array, way: Array) -> Array:
        return np.einsum("na,nab,nb->n", way, matrices, way)[:, None]

    variances = {name: spread(of_pos, way) for name, way in ways.items()}
    # An amplitude has noise of its own, and takes up the other parameters' errors.
    leaks = state.unmix @ state.derivatives.T
    shared = np.einsum("ip,pq,iq->ipq", leaks, cov, leaks).reshape(n, n, 6, n, 6)
    variances["qlong"] = np.vecdot(state.unmix, state.unmix)[
        :, None
    ] * level + np.einsum(
        "jt,ijk,kt->it", state.courses, shared.sum(axis=(2, 4)), state.courses
    )
    variances["qtrans"] = spread(of_ori, trans) * state.courses**2
    volumes = 4 * np.pi / 3 * np.sqrt(CHI2_95**3 * np.linalg.det(of_pos).clip(0))
    limits = {"vol": volumes[:, None]}
    limits |= {name: Z_95 * np.sqrt(x.clip(0)) for name, x in variances.items()}
    return of_pos, {name: x * np.ones(n_times) for name, x in limits.items()}
