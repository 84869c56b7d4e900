"""The dipoles of a fit as the steady components that refinement moves together."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.blocks import is_radial, principal
from ...._numerics.geometry.mirror import MAX_MISMATCH, Midline
from .state import FieldsAt, OffGridDipoles

# In m. A known dipole, or one whose partner was removed, has none this near its image.
PARTNER_WITHIN = 1.01 * MAX_MISMATCH


@dataclass(frozen=True)
class SteadyParts:
    """A steady dipole is one component; a rotating one has one for each direction."""

    owner: Array  # (n_components,), the dipole of each
    pos: Array
    ori: Array
    movable: Array  # (n_components,)
    rotating: Array
    ties: Array | None

    @classmethod
    def of(
        cls,
        pos: Array,
        ori: Array,
        movable: Array,
        blocks: Array,
        parameters: dict[str, Any],
        *,
        drop_radial: bool,
    ) -> Self:
        """Split dipoles, given the whitened blocks (n, 3, rank) at their places."""
        rotating = movable & bool(parameters.get("rotating"))
        directions = list(ori[:, None])
        for i in np.flatnonzero(rotating):
            axes, sizes, _ = principal(blocks[i])
            directions[i] = axes[:2] if drop_radial and is_radial(sizes)[-1] else axes
        owner = np.repeat(np.arange(len(pos)), list(map(len, directions)))
        leader = np.arange(len(pos))
        pos = pos.copy()
        normal = np.zeros(3)
        if "midline" in parameters:
            normal = np.array(parameters["midline"][:3])
            midline = Midline(normal, parameters["midline"][3])
            apart = np.linalg.norm(midline.reflect(pos)[:, None] - pos, axis=2)
            apart[~movable] = np.inf
            apart[:, ~movable] = np.inf
            apart[np.tril_indices(len(pos))] = np.inf
            while apart.min() <= PARTNER_WITHIN:
                i, j = np.unravel_index(apart.argmin(), apart.shape)
                pos[i] = (pos[i] + midline.reflect(pos[j])) / 2
                pos[j] = midline.reflect(pos[i])
                leader[j] = i
                apart[[i, j]] = np.inf
                apart[:, [i, j]] = np.inf
        mirrored = leader != np.arange(len(pos))
        ties = None
        if mirrored.any() or rotating.any():
            first = np.searchsorted(owner, leader)[owner]
            ties = ties_of(first, mirrored[owner], ~rotating[owner], normal)
        ori = np.vstack(directions)
        return cls(owner, pos[owner], ori, movable[owner], rotating[owner], ties)

    def state(self, fields_at: FieldsAt, white: Array) -> OffGridDipoles | None:
        """Return the components with all their directions, if they have fields."""
        reduced = np.zeros_like(self.movable)
        state = OffGridDipoles.at(
            fields_at, white, self.pos, self.ori, reduced, self.movable
        )
        return state and replace(state, ties=self.ties)


def ties_of(leader: Array, mirrored: Array, turns: Array, normal: Array) -> Array:
    """Return the changes (6 n, p) in which each dipole moves as its ``leader`` does.

    One that is ``mirrored`` makes the mirror image of that move, in a plane with this
    ``normal``. Only one that ``turns`` has an orientation to fit.
    """
    n = len(leader)
    reflection = np.eye(3) - 2 * np.outer(normal, normal)
    ties = np.zeros((n, 6, n, 6))
    for i in range(n):
        ties[i, :3, leader[i], :3] = reflection if mirrored[i] else np.eye(3)
        ties[i, 3:, i, 3:] = turns[i] * np.eye(3)
    flat = ties.reshape(6 * n, -1)
    return flat[:, flat.any(axis=0)]
