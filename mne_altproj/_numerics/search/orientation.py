"""The best joint orientations of several free dipoles."""

import numpy as np

from ..common.arrays import Array

# Keeps the orientation solves regular where a direction or a source is silent.
RIDGE = 1e-12
# Orientations have settled when a round explains less than this fraction of the data.
SETTLED = 1e-9
MAX_ROUNDS = 50


def oriented_improvements(
    overlaps: Array, energies: Array, n: int, max_rounds: int = MAX_ROUNDS
) -> tuple[Array, Array]:
    """Return the improvement by one direction in each of n blocks, and those.

    Time courses and all directions are solved for in turn. That takes far fewer
    rounds than turning one source at a time when the sources are correlated.
    """
    c, size, _ = overlaps.shape
    k = size // n
    # Start from the main axis of each moment in the fit of whole blocks.
    inverse = np.linalg.inv(overlaps + np.sqrt(RIDGE) * np.eye(size))
    moments = (inverse @ energies @ inverse).reshape(c, n, k, n, k)
    directions = np.linalg.eigh(np.einsum("cqaqb->cqab", moments))[1][..., -1]
    improvements = np.zeros(c)
    turning = np.arange(c)
    for rounds_left in reversed(range(max_rounds)):
        overlap = overlaps[turning]
        energy = energies[turning]
        chosen = (directions[turning, :, None] * np.eye(n)[..., None]).reshape(
            -1, n, size
        )
        unmix = np.linalg.solve(
            chosen @ overlap @ chosen.mT + RIDGE * np.eye(n), chosen
        )
        pull = unmix @ energy
        reached = np.einsum("cqi,cqi->c", pull, chosen)
        going = reached - improvements[turning] > SETTLED
        improvements[turning] = reached
        turning = turning[going]
        if not (rounds_left and len(turning)):
            break
        courses = (pull @ unmix.mT)[going].repeat(k, axis=1).repeat(k, axis=2)
        target = np.einsum("cqqa->cqa", pull[going].reshape(-1, n, n, k))
        step = np.linalg.solve(
            overlap[going] * courses + RIDGE * np.eye(size),
            (target + RIDGE * directions[turning]).reshape(-1, size, 1),
        ).reshape(-1, n, k)
        directions[turning] = step / np.linalg.norm(step, axis=2, keepdims=True)
    return improvements, directions
