"""Which locations of several forwards are the same place in the brain."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from mne.transforms import apply_trans

from ..._numerics.common.arrays import Array, chunks
from ..._prepare.model import Model
from ..._prepare.sources.grid import Grid, template_scale

# The fraction of its locations that a forward shares with the first. MNE drops a few
# near the skull.
MIN_SHARED = 0.8
# In m. How far corresponding locations may lie apart, on average: in one subject, and
# in two whose brains an affine transform has laid on each other.
SAME_SUBJECT = 0.001
OTHER_SUBJECT = 0.01
# No brain is stretched so much more along one axis than another brain is.
MAX_STRETCH = 1.5
# A transform within this of the identity moves nothing.
ROUNDING = 1e-6
REMEDY = (
    "Make all forwards from one source space. For people without an MRI, give "
    "make_template_head the same source_space and spacing for each. With MRIs, warp "
    "one set of points into each, and pass it as pos to mne.setup_volume_source_space."
)


@dataclass(frozen=True)
class Link:
    """From the first input's locations and head frame to those of another input."""

    locations: Array  # (n_first,), its own location for each; -1 where it has none
    turn: Array  # (3, 3), for directions
    first: Model  # without a label, as is the other
    model: Model

    @classmethod
    def between(cls, first: Model, model: Model) -> Self:
        """Match two models' locations, or say why they do not correspond."""
        first = first.whole or first
        model = model.whole or model
        if first.lead_field.shape[1] != model.lead_field.shape[1]:
            raise ValueError(
                "Its forward and the first input's must both have free orientation, or "
                "both fixed. Use mne.convert_forward_solution."
            )
        locations = _by_vertex(first.grid, model.grid)
        turn = _turn(first.grid, model.grid, locations)
        if turn is None and len(model.grid.pos) == len(locations):
            locations = np.arange(len(locations))
            turn = _turn(first.grid, model.grid, locations)
        if turn is None:
            raise ValueError(
                f"Its source space ({_described(model.grid)}) does not correspond to "
                f"the first input's ({_described(first.grid)}). {REMEDY}"
            )
        return cls(locations, turn, first, model)

    def fields(self, index: Array, matrix: Array) -> Array:
        """Return its fields at some of the first's locations, (n, k, len(matrix)).

        They are along the first's directions, and ``matrix`` takes its channels.
        """
        own = self.locations[index]
        measured = self.model.lead_field.measured(own)
        n, k, n_channels = measured.shape
        flat = measured.reshape(-1, n_channels).astype(matrix.dtype, copy=False)
        fields = (flat @ matrix.T).reshape(n, k, -1)
        if k == 1:
            return fields
        mixing = self.first.axes[index] @ self.turn.T @ self.model.axes[own].mT
        if np.abs(mixing - np.eye(k)).max() < ROUNDING:
            return fields
        return np.array(mixing.astype(matrix.dtype) @ fields)

    def add_to(self, gain: Array, shared: Array, matrix: Array) -> None:
        """Add its fields at the ``shared`` locations to a gain (n_first, k, m)."""
        for part in chunks(len(shared), gain.shape[1] * max(matrix.shape)):
            gain[shared[part]] += self.fields(shared[part], matrix.astype(gain.dtype))

    def position(self, pos: Array) -> Array:
        """Return the place in its head of a point in the first's."""
        has_partner = np.flatnonzero(self.locations >= 0)
        nearest = has_partner[self.first.grid.subset(has_partner).nearest(pos)]
        offset = pos - self.first.grid.pos[nearest]
        return self.model.grid.pos[self.locations[nearest]] + self.turn @ offset

    def orientations(self, pos: Array, ori: Array) -> Array:
        """Return the directions (n, 3) in its head of a dipole in the first's."""
        nearest = self.first.grid.nearest(pos)
        normals = self.first.axes[nearest]
        along = ori @ normals.T
        if len(normals) == 1 and np.allclose(np.abs(along), 1):  # cortex has its own
            return along @ self.model.axes[self.locations[nearest]]
        return ori @ self.turn.T

    def values(self, first_values: Array) -> Array:
        """Move values at the first's locations to its own, with zeros elsewhere."""
        own = np.zeros(len(self.model.grid.pos), first_values.dtype)
        has_partner = self.locations >= 0
        own[self.locations[has_partner]] = first_values[has_partner]
        return own


def _by_vertex(first: Grid, grid: Grid) -> Array:
    """Return the location that has each of the first's vertex numbers, or -1."""
    n = 1 + max(first.vertex.max(), grid.vertex.max())
    keys = first.space * n + first.vertex, grid.space * n + grid.vertex
    _, theirs, own = np.intersect1d(*keys, return_indices=True)
    locations = np.full(len(first.pos), -1)
    locations[theirs] = own
    return locations


def _turn(first: Grid, grid: Grid, locations: Array) -> Array | None:
    """Return the rotation between the head frames, or None if the places differ."""
    matched = np.flatnonzero(locations >= 0)
    n_most = max(len(first.pos), len(grid.pos))
    if first.kind != grid.kind or len(matched) < MIN_SHARED * n_most:
        return None
    first = first.subset(matched)
    grid = grid.subset(locations[matched])
    if np.array_equal(first.pos, grid.pos):
        return np.eye(3)

    scales = template_scale(first.subject), template_scale(grid.subject)
    if all(scales) or (first.subject and first.subject == grid.subject):
        resized = np.diag([(scales[1] or 1) / (scales[0] or 1)] * 3 + [1])
        affine = grid.mri_to_head @ resized @ np.linalg.inv(first.mri_to_head)
        allowed = SAME_SUBJECT
    else:
        affine = np.eye(4)
        points = np.c_[first.pos, np.ones(len(matched))]
        affine[:3] = np.linalg.lstsq(points, grid.pos)[0].T
        allowed = OTHER_SUBJECT
    apart = np.linalg.norm(apply_trans(affine, first.pos) - grid.pos, axis=1)
    left, stretches, right = np.linalg.svd(affine[:3, :3])
    is_brain = np.linalg.det(affine) > 0 and stretches[0] < MAX_STRETCH * stretches[-1]
    return left @ right if is_brain and apart.mean() < allowed else None


def _described(grid: Grid) -> str:
    subject = f" of {grid.subject}" if grid.subject else ""
    return f"{len(grid.pos)} {grid.kind} locations{subject}"
