"""The dipoles of a fit as the steady parts that refinement moves together."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array
from .._numerics.blocks import SILENT
from .._numerics.mirror import MAX_MISMATCH, Midline
from .._numerics.refine import FAINT, ties_of

# In m. A known dipole, or one whose partner was removed, has none this near its image.
PARTNER_WITHIN = 1.01 * MAX_MISMATCH


@dataclass(frozen=True)
class Parts:
    """A steady dipole is one part, and a rotating one has a part for each direction."""

    owner: Array  # (n_parts,), the dipole of each
    pos: Array
    ori: Array
    rotating: Array  # (n_parts,)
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
        drop_faint: bool,
    ) -> Self:
        """Split dipoles, given the whitened blocks (n, 3, rank) at their places."""
        rotating = movable & bool(parameters.get("rotating"))
        directions = list(ori[:, None])
        for i in np.flatnonzero(rotating):
            axes, sizes, _ = np.linalg.svd(blocks[i], full_matrices=False)
            kept = sizes > SILENT * sizes[0]
            kept[-1] &= not drop_faint or sizes[-1] > FAINT * sizes[0]
            directions[i] = axes.T[kept]
        owner = np.repeat(np.arange(len(pos)), list(map(len, directions)))
        leader, pos, normal = np.arange(len(pos)), pos.copy(), np.zeros(3)
        if "midline" in parameters:
            normal, offset = (
                np.array(parameters["midline"][:3]),
                parameters["midline"][3],
            )
            midline = Midline(normal, offset)
            apart = np.linalg.norm(midline.reflect(pos)[:, None] - pos, axis=2)
            apart[~movable] = apart[:, ~movable] = np.inf
            apart[np.tril_indices(len(pos))] = np.inf
            while apart.min() <= PARTNER_WITHIN:
                i, j = np.unravel_index(apart.argmin(), apart.shape)
                pos[i] = (pos[i] + midline.reflect(pos[j])) / 2
                pos[j], leader[j] = midline.reflect(pos[i]), i
                apart[[i, j]] = apart[:, [i, j]] = np.inf
        mirrored, ties = leader != np.arange(len(pos)), None
        if mirrored.any() or rotating.any():
            first = np.searchsorted(owner, leader)[owner]
            ties = ties_of(first, mirrored[owner], ~rotating[owner], normal)
        return cls(owner, pos[owner], np.vstack(directions), rotating[owner], ties)
