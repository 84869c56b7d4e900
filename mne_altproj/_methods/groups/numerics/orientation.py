"""One person's own orientations of the group's dipoles."""

import numpy as np

from ...._numerics.common.arrays import Array, unit_rows
from ...._numerics.common.whitening import project_out
from ...._numerics.search.fixed_sources import DEPENDENT

# In radians, about each axis. Cortex folds differently in everyone.
SCATTER = 0.4
# The Gauss-Newton steps. Further ones turn a dipole by under a degree.
N_STEPS = 4


def own_orientations(blocks: list[Array], whites: list[Array], shared: Array) -> Array:
    """Return the likeliest orientations (n, 3); none reverses its ``shared`` one.

    Each input has whitened data (rank, n_times), and the
    dipoles' fields (n, 3, rank) along the head's axes. A dipole with no field across
    its orientation keeps that.
    """
    n = len(shared)
    across = np.eye(3) - shared[:, :, None] * shared[:, None]
    turns = np.zeros((n, 3))
    for _ in range(N_STEPS):
        precision = np.eye(3 * n) / SCATTER**2
        gradient = -turns.ravel() / SCATTER**2
        for block, white in zip(blocks, whites, strict=True):
            fields = np.einsum("na,nam->nm", shared + turns, block)
            courses = np.linalg.lstsq(fields.T, white, DEPENDENT)[0]
            residual = white - fields.T @ courses
            # Noise and model error, by the time course that has most of them.
            variance = np.linalg.norm(residual, 2) ** 2 / len(residual)
            variance += DEPENDENT**2 * np.vdot(white, white)

            basis = np.linalg.qr(fields.T)[0].T
            slopes = project_out(basis, (across @ block).reshape(3 * n, -1).T).T
            each = courses.repeat(3, axis=0)
            precision += (slopes @ slopes.T) * (each @ each.T) / variance
            gradient += np.vecdot(slopes @ residual, each) / variance
        turns += np.linalg.solve(precision, gradient).reshape(n, 3)
    return unit_rows(shared + turns)
