"""Levenberg-Marquardt steps that move and turn dipoles off the grid.

Each solves (J'J + damping I) step = J'r, for the Jacobian J and the residual r.
"""

from dataclasses import replace

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.interpolation import LENGTH
from ...._numerics.common.outliers import opposed
from ...._numerics.geometry.skull import Skull
from .state import FLAT, FieldsAt, OffGridDipoles

# In m. The longest move in one step, and one short enough to end the fit.
MAX_MOVE = 0.015
MIN_MOVE = 2e-5
# A step that explains less than this fraction of the misfit ends the fit too: that is
# far less than one degree of freedom of the noise.
MIN_IMPROVEMENT = 1e-6
# The first damping, as a fraction of a dipole's curvature, and its change per step.
DAMPING = 1e-5
DAMPING_FACTOR = 10.0
# The weight that holds a dipole against the skull, beside a curvature of one.
STIFF = 1e4


# Where the steps ended, their number, and whether they ended by themselves.
Descent = tuple[OffGridDipoles, int, bool]


def descend(
    fields_at: FieldsAt,
    skull: Skull,
    margin: float,
    max_iter: int,
    state: OffGridDipoles,
    *,
    guarded: bool = False,
) -> Descent:
    """Take Levenberg-Marquardt steps that keep the dipoles inside the skull.

    If ``guarded``, two dipoles stop moving before their fields come to cancel.
    """
    # A dipole that starts within the margin may stay there, but comes no closer.
    margins = np.minimum(margin, skull.depth(state.pos)[0])
    turned = state.turned()
    damping = DAMPING
    state = state if guarded and _cancelling(state, turned) else turned
    for n_iter in range(1, max_iter + 1):
        move, turn = _step(state, skull, margins, damping)
        pos = skull.confine(state.pos + move, margins)
        if np.linalg.norm(pos - state.pos, axis=1).max() < MIN_MOVE:
            return state, n_iter, True
        ori = state.ori + turn
        trial = OffGridDipoles.at(
            fields_at, state.data, pos, ori, state.reduced, state.movable
        )
        if trial is not None:
            trial = replace(trial, ties=state.ties).turned()
        if trial is not None and trial.misfit < state.misfit:
            pair = _cancelling(state, trial) if guarded else []
            if pair:
                stopped = np.isin(np.arange(len(pos)), pair)
                state = replace(state, movable=state.movable & ~stopped)
                continue
            if trial.misfit > (1 - MIN_IMPROVEMENT) * state.misfit:
                return trial, n_iter, True
            state = trial
            damping /= DAMPING_FACTOR
        else:
            damping = max(damping, DAMPING) * DAMPING_FACTOR**2
    return state, max_iter, False


def _cancelling(state: OffGridDipoles, trial: OffGridDipoles) -> list[int]:
    """Return two dipoles that cancel in the trial, and more so than they did."""
    pair = opposed(trial.overlap)
    grown = trial.overlap.diagonal()[pair].sum() > state.overlap.diagonal()[pair].sum()
    return pair if grown and state.movable[pair].any() else []


def _step(
    state: OffGridDipoles, skull: Skull, margins: Array, damping: float
) -> tuple[Array, Array]:
    """Return each dipole's move and turn; one that meets the skull slides along it."""
    curvature, slope, unit = state.normal_equations()
    curvature += (damping + FLAT) * np.eye(len(slope))
    depths, outward = skull.depth(state.pos)
    room = depths - margins
    is_free = np.ones(len(depths), bool)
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
