"""The cortex of a forward, and its gain along the cortical normal."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._advice import Advice
from ..._numerics.common.arrays import Array
from .grid import Grid

if TYPE_CHECKING:
    from ..._numerics.geometry.cortex import Cortex


@dataclass(frozen=True)
class Surface:
    """A hemisphere's full mesh. The arrays are the forward's own."""

    points: Array
    normals: Array
    tris: Array | None
    used: Array
    nearest: Array | None  # MNE's patches: the used vertex that each belongs to
    in_mri: bool


def read_surfaces(forward: mne.Forward) -> list[Surface]:
    """Refer to the meshes of a source space."""
    return [
        Surface(
            space["rr"],
            space["nn"],
            space.get("tris"),
            space["vertno"],
            None if space.get("patch_inds") is None else space["nearest"],
            space["coord_frame"] == FIFF.FIFFV_COORD_MRI,
        )
        for space in forward["src"]
        if space["type"] == "surf" and len(space["vertno"])
    ]


def measure(grid: Grid, surfaces: list[Surface]) -> "Cortex":
    """Return the geometry of a cortical source space, in the head frame."""
    from ..._numerics.geometry.cortex import Cortex

    if grid.kind != "surface":
        raise ValueError(
            _advice(
                f"Patches need a cortical source space, and this one is {grid.kind}."
            )
        )
    parts = []
    for surface in surfaces:
        if surface.tris is None or not len(surface.tris):
            raise ValueError(_advice("The source space has no triangles."))
        move = grid.mri_to_head if surface.in_mri else np.eye(4)
        points = mne.transforms.apply_trans(move, np.array(surface.points, float))
        normals = _normals(surface) @ move[:3, :3].T
        tris = np.array(surface.tris, np.int64)
        parts.append(Cortex.sample(points, tris, surface.used, normals))
    return Cortex.join(parts)


def _advice(cause: str) -> Advice:
    remedy = "Use mne.setup_source_space, or fit dipoles with apply_ap."
    return Advice.of(cause, remedy, "Supply a cortical forward, or use --method ap.")


def _normals(surface: Surface) -> Array:
    """Return the normals that MNE takes when it fixes a forward's orientation."""
    normals = np.array(surface.normals, float)
    if surface.nearest is not None:
        sums = [np.bincount(surface.nearest, x, len(normals)) for x in normals.T]
        normals = np.transpose(sums)
    normals = normals[surface.used]
    sizes = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(sizes > 0, sizes, 1)
