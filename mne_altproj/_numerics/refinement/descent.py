"""Levenberg-Marquardt steps that move and turn dipoles off the grid.

Each solves (J'J + damping I) step = J'r, for the Jacobian J and the residual r.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..common.interpolation import LENGTH
from ..common.outliers import opposed
from ..search.significance import ALPHA
from .skull import Skull
from .state import FLAT, FieldsAt, State, pseudo_inverse

# In m. The longest move in one step, and one short enough to end the fit.
MAX_MOVE, MIN_MOVE = 0.015, 2e-5
# A step that explains less than this fraction of the misfit ends the fit too: that is
# far less than one degree of freedom of the noise.
MIN_IMPROVEMENT = 1e-6
# The first damping, as a fraction of a dipole's curvature, and its change per step.
DAMPING, DAMPING_FACTOR = 1e-5, 10.0
# The weight that holds a dipole against the skull, beside a curvature of one.
STIFF = 1e4


# Where the steps ended, their number, and whether they ended by themselves.
Descent = tuple[State, int, bool]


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
            if trial.misfit > (1 - MIN_IMPROVEMENT) * state.misfit:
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
    """Descend without radial moments, with them, or with them only if need be."""
    state, n_iter, converged = run(start.with_rank(full=not reduce_rank))
    may_add = reduce_rank == "auto" and state.reduced.any()
    if may_add and (state.misfit > start.misfit or needs_radial_moments(state)):
        better = min(state.with_rank(full=True), start, key=lambda s: s.misfit)
        state, n_more, converged = run(better)
        n_iter += n_more
    return state, n_iter, converged


def needs_radial_moments(state: State) -> bool:
    """Return whether the residual calls for the dropped directions (a score test)."""
    from scipy.special import chdtrc

    full = state.with_rank(full=True)
    along = full.courses @ full.residual.T
    noise = full.information(along @ along.T / (len(full.data) - len(full.pos)))
    _, slope, unit = full.normal_equations()
    noise *= np.outer(unit, unit)
    return bool(
        chdtrc(state.reduced.sum(), slope @ pseudo_inverse(noise) @ slope) < ALPHA
    )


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
