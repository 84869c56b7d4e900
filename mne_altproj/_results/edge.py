"""The check for sources that lie outside the source space."""

import numpy as np

from .._numerics.common.arrays import Array, distances, largest, unit_rows
from .._numerics.common.outliers import wanted_move
from .._numerics.search.significance import CLEAR_IMPROVEMENT
from .._prepare.checks import listing
from .._prepare.findings import Finding
from .._prepare.model import Model
from .._prepare.sources.grid import Grid
from .checking import Fitted

# A source lies outside if it would fit best this far (m) from every location, and gain
# this fraction of its energy there. A wrong skull alone moves one nearly so far.
OUTSIDE = (0.012, 0.01)
# Towards the eyes, where that is far likelier, less will do.
OUTSIDE_BY_THE_EYES = (0.004, 0.002)
# The eyes lie ahead of and below the middle of the brain, within this angle (degrees).
EYES = np.array([0, np.cos(0.4), -np.sin(0.4)])
EYES_WITHIN = 35
# A dipole for either eye lies within this angle of that way, and at most this deep (m).
BOTH_EYES = 45
BEHIND_THE_EYES = 0.012
# The lead field's columns that show how a topography changes with position.
N_AROUND = 60


def check_edge(model: Model, fit: Fitted, n_known: int, nave: float) -> Finding:
    """Find sources that would fit better outside the source space."""
    whole = model.whole or model
    beyond = np.zeros(len(fit.pos))
    for i in range(n_known, len(fit.pos)):
        course = fit.courses[i]
        error = fit.residual @ course / (course @ course or 1)
        # A source that is no stronger than its error shows no direction.
        if np.linalg.norm(error) < np.linalg.norm(fit.fields[i]):
            target = (fit.fields[i] + error) / np.sqrt(nave)
            beyond[i] = _beyond(whole, fit.pos[i], target)
    which = np.flatnonzero(beyond) + 1
    far = 1e3 * beyond.max(initial=0)
    return Finding.of(
        "edge",
        far,
        len(which),
        f"Source {listing(list(map(str, which)))} lies at the edge of the source "
        f"space, and would fit better {far:.0f} mm outside it. It may be the eyes or a "
        "muscle. Remove that artefact, or widen the source space.",
    )


def check_eyes(grid: Grid, pos: Array) -> Finding:
    """Find dipoles (n, 3) just behind the eyes, where a blink's topography goes."""
    ways = unit_rows(pos - grid.middle)
    depths = (grid.pos @ ways.T).max(axis=0) - np.vecdot(pos, ways)
    depths = depths[ways @ EYES > np.cos(np.deg2rad(BOTH_EYES))]
    depth = np.fmin.reduce([np.nan, *depths])
    return Finding.of(
        "eyes",
        1e3 * depth,
        depth < BEHIND_THE_EYES,
        "The dipole lies just behind the eyes, so this is likely a blink or an eye "
        "movement. Compare the component with the EOG.",
    )


def _beyond(model: Model, pos: Array, target: Array) -> float:
    """Return how far outside the source space a field's dipole clearly lies, or 0."""
    grid = model.grid.pos
    k = model.lead_field.shape[1]
    near = largest(-distances(grid, pos), N_AROUND // k)
    blocks = model.lead_field.blocks(near)
    if len(near) * k < N_AROUND or not np.isfinite(blocks).all():
        return 0.0
    wanted, improvement, misfit = wanted_move(
        grid[near] - pos, model.axes[near], blocks, target
    )
    wanted = pos + wanted
    apart = distances(grid, wanted)
    way = wanted - model.grid.middle
    by_eyes = way @ EYES > np.cos(np.deg2rad(EYES_WITHIN)) * np.linalg.norm(way)
    distance, fraction = OUTSIDE_BY_THE_EYES if by_eyes else OUTSIDE
    # Between two locations is not outside: the way must lead away from them all.
    around = grid[largest(-apart, N_AROUND // 3)] - wanted
    one_sided = (around @ around.mean(axis=0) > 0).all()
    noise = misfit / len(target)
    clear = improvement > max(
        CLEAR_IMPROVEMENT * noise / (1 + by_eyes), fraction * float(target @ target)
    )
    return float(apart.min()) if one_sided and clear and apart.min() > distance else 0.0
