"""Dipoles that the user hands in, and their fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import mne
import numpy as np
from numpy.typing import ArrayLike

from ..._numerics.common.arrays import Array, distances, largest
from ..._numerics.common.blocks import SILENT, principal
from ..._numerics.common.interpolation import N_COLUMNS, interpolation_weights
from ..._numerics.search.alternating import OFF_GRID, Seed, Source
from ..checks import check_points, check_type
from ..model import Model

Dipoles: TypeAlias = mne.Dipole | Sequence[mne.Dipole]
# Dipoles, or positions whose orientations are to be fitted.
Known: TypeAlias = Dipoles | ArrayLike

# Positions (m) and orientations that agree to these are the same: a .dip file
# rounds to 0.01 mm.
SAME_PLACE = 2e-5
SAME_WAY = 1e-2
# A direction with this little of a dipole's orientations is rounding.
UNUSED = 1e-4
# Farther than this (m) from every location, a field would be extrapolated.
MAX_OFF_GRID = 0.01
# Weights whose squares sum to more than this magnify the gain's own errors tenfold.
MAX_WEIGHTS = 100.0


@dataclass(frozen=True)
class Placed:
    """A dipole without its time course."""

    pos: Array
    ori: Array
    field: Array  # (n_channels,), as measured, for a moment of 1 A·m
    location: int  # the nearest location of the whole source space
    may_flip: bool  # whether the sign of `ori` is ours to choose
    # If it rotates: the directions (j, 3) that its moment mixes, and their fields.
    parts: tuple[Array, Array] | None = None

    @property
    def directions(self) -> tuple[Array, Array]:
        """The directions that have a time course each, and their fields."""
        return self.parts or (self.ori[None], self.field[None])


def place_source(model: Model, source: Source) -> Placed:
    """Return the dipole at a grid location that makes a source's field."""
    index = np.array([source.index])
    axes = model.axes[source.index]
    moment = np.ones(1)
    if len(axes) > 1:
        # The smallest moment that makes the field has no silent, radial part.
        block = model.lead_field.blocks(index)[0]
        moment = np.linalg.lstsq(block.T, source.topographies[0], rcond=SILENT / 2)[0]
        moment /= np.linalg.norm(moment @ axes)
    field = moment @ model.lead_field.measured(index)[0]
    pos = model.grid.pos[source.index]
    return Placed(
        pos,
        moment @ axes,
        field,
        int(model.lead_field.locations[source.index]),
        len(axes) > 1,
    )


def place_rotating(model: Model, index: int) -> Placed:
    """Return the dipole at a grid location that may take every direction it shows."""
    at = np.array([index])
    moments = principal(model.lead_field.blocks(at)[0])[0][: model.n_directions]
    axes = moments @ model.axes[index]
    fields = moments @ model.lead_field.measured(at)[0]
    location = int(model.lead_field.locations[index])
    return Placed(
        model.grid.pos[index], axes[0], fields[0], location, False, (axes, fields)
    )


def _listed(dipoles: Dipoles) -> Sequence[mne.Dipole]:
    """Return a list, with the dipoles apart that a file of MNE's has in one object."""
    if not isinstance(dipoles, mne.Dipole):
        return dipoles
    n_rows = len(dipoles.times)
    n = int(np.sum(dipoles.times == dipoles.times[0]))
    is_interleaved = (
        n_rows % n == 0 and not np.ptp(dipoles.times.reshape(-1, n), 1).any()
    )
    if (dipoles.name or "").count(";") + 1 == n_rows:  # mne.gui.dipolefit's
        n = n_rows
    elif not is_interleaved:
        return [dipoles]
    return [dipoles[np.arange(i, n_rows, n)] for i in range(n)]


def poses(
    dipoles: Dipoles, name: str, *, may_turn: bool = False
) -> tuple[Array, Array]:
    """Return each dipole's one position and orientation, shapes (n, 3)."""
    listed = _listed(dipoles)
    if not isinstance(listed, list | tuple):
        check_type(listed, (mne.Dipole, list), name)
    if any(isinstance(source, list) for source in listed):
        raise TypeError(
            f"{name} is a list of fits. Pass one, such as fits[0]; those of "
            "apply_ap_joint all have the same dipoles."
        )
    if any(hasattr(source, "dipole") for source in listed):
        raise TypeError(
            f"{name} holds patches, whose extent a dipole does not have. To use their "
            "centres as point dipoles, pass [patch.dipole for patch in patches]."
        )
    pos, ori = np.empty((2, len(listed), 3))
    for i, dipole in enumerate(listed):
        check_type(dipole, mne.Dipole, f"Each of {name}")
        sizes = np.linalg.norm(dipole.ori, axis=1, keepdims=True)
        if not (np.isfinite([dipole.pos, dipole.ori]).all() and sizes.any()):
            raise ValueError(
                f"Dipole {i + 1} of {name} needs a finite position and an orientation."
            )
        ways = dipole.ori[sizes[:, 0] > 0] / sizes[sizes[:, 0] > 0]
        pos[i] = dipole.pos[0]
        ori[i] = ways[np.abs(dipole.amplitude[sizes[:, 0] > 0]).argmax()]
        moves = np.ptp(dipole.pos, axis=0).max() > SAME_PLACE
        if moves or (_turns(dipole) and not may_turn):
            raise ValueError(
                f"Dipole {i + 1} of {name} moves or turns over time. Pick one sample, "
                "as in dipole[[dipole.gof.argmax()]]."
            )
    return pos, ori


def place_known(
    model: Model, dipoles: Dipoles, name: str, *, may_turn: bool = False
) -> list[Placed]:
    """Give dipoles the forward's field, interpolated where they are off its grid."""
    model = model.whole or model
    placed = []
    pos, ori = poses(dipoles, name, may_turn=may_turn)
    for i, dipole in enumerate(_listed(dipoles)):
        field = partial(_field, model, pos[i], f"dipole {i + 1} of {name}")
        parts = None
        if _turns(dipole):  # through the directions that it was free to take
            _, sizes, axes = np.linalg.svd(_moments(dipole), full_matrices=False)
            axes = axes[sizes > UNUSED * sizes[0]]
            parts = axes, np.array(list(map(field, axes)))
        location = model.grid.nearest(pos[i])
        placed.append(Placed(pos[i], ori[i], field(ori[i]), location, False, parts))
    return placed


def are_positions(known: Any) -> bool:
    """Return whether ``known`` holds numbers, and no dipoles."""
    if not isinstance(known, list | tuple):
        return isinstance(known, np.ndarray)
    return bool(known) and all(isinstance(x, Real) or are_positions(x) for x in known)


def place_seeds(model: Model, points: ArrayLike, name: str) -> list[Placed]:
    """Return dipoles at some positions, which may take every direction that they show.

    A forward with fixed orientation has no others, so they go to its nearest location.
    """
    model = model.whole or model
    placed = []
    for i, pos in enumerate(check_points(points, name)):
        location = model.grid.nearest(pos)
        apart = np.linalg.norm(model.grid.pos[location] - pos)
        if apart > MAX_OFF_GRID:
            raise ValueError(
                f"Position {i + 1} of {name} is {1e3 * apart:.0f} mm from the "
                "forward's nearest location. Give positions in m in the head frame, as "
                "Head.from_mni does, and use a forward that surrounds them."
            )
        if model.lead_field.shape[1] == 1:
            placed.append(place_source(model, Source(location, np.empty(0))))
            continue
        fields = fields_at(model, pos, f"position {i + 1} of {name}")
        axes = principal(fields @ model.noise.whitener.T)[0][: model.n_directions]
        parts = axes, axes @ fields
        placed.append(Placed(pos, axes[0], parts[1][0], location, True, parts))
    return placed


def beside_known(dipole: Placed, known: Sequence[Placed]) -> Placed | None:
    """Take from a rotating dipole the directions of known ones at its place.

    Return None if they have them all.
    """
    here = [x for x in known if np.abs(x.pos - dipole.pos).max() <= SAME_PLACE]
    if dipole.parts is None or not here:
        return dipole
    axes, fields = dipole.parts
    taken = np.vstack([x.directions[0] for x in here]) @ axes.T
    _, sizes, mixtures = np.linalg.svd(taken)
    mixtures = mixtures[np.count_nonzero(sizes > SAME_WAY) :]
    if not len(mixtures):
        return None
    axes = mixtures @ axes
    fields = mixtures @ fields
    return replace(dipole, ori=axes[0], field=fields[0], parts=(axes, fields))


def steadied(model: Model, dipole: Placed, source: Source) -> Placed:
    """Give a dipole that may take several directions the one that makes a field."""
    axes, fields = dipole.directions
    white = fields @ model.noise.whitener.T
    moment = np.linalg.lstsq(white.T, source.topographies[0])[0]
    moment /= np.linalg.norm(moment)
    return replace(dipole, ori=moment @ axes, field=moment @ fields, parts=None)


def _turns(dipole: mne.Dipole) -> bool:
    # A file rounds the moments, so a faint one may point anywhere.
    moments = _moments(dipole)
    sizes = np.linalg.norm(moments, axis=1)
    across = np.cross(moments, moments[sizes.argmax()] / sizes.max())
    return bool(np.linalg.norm(across, axis=1).max() > SAME_WAY * sizes.max())


def _moments(dipole: mne.Dipole) -> Array:
    """Return the moments (n_times, 3), or the orientations if all are zero."""
    moments = dipole.ori * dipole.amplitude[:, None]
    return np.asarray(moments if np.nan_to_num(moments).any() else dipole.ori)


def fields_at(model: Model, pos: Array, name: str) -> Array:
    """Return the fields (3, n_channels) of moments along the head's axes at a point."""
    return np.array([_field(model, pos, name, axis) for axis in np.eye(3)])


def _field(model: Model, pos: Array, name: str, ori: Array) -> Array:
    apart = distances(model.grid.pos, pos)
    near = largest(-apart, N_COLUMNS // model.lead_field.shape[1])
    weights = model.axes[near[:1]] @ ori
    missed = np.linalg.norm(weights[0] @ model.axes[near[0]] - ori)
    if apart[near[0]] > SAME_PLACE or missed > SAME_WAY:
        near = near[np.isfinite(model.lead_field.measured(near)).all(axis=(1, 2))]
        weights = interpolation_weights(
            model.grid.pos[near] - pos, model.axes[near], ori
        )
        missed = np.linalg.norm(np.tensordot(weights, model.axes[near]) - ori)
    if (
        apart[near[0]] > MAX_OFF_GRID
        or missed > SAME_WAY
        or np.sum(weights**2) > MAX_WEIGHTS
    ):
        raise ValueError(
            f"The forward cannot give the field of {name}, which is "
            f"{1e3 * apart[near[0]]:.0f} mm from its nearest location. Give the "
            "position in m in the head frame, and use a free forward that surrounds it."
        )
    return np.tensordot(weights, model.lead_field.measured(near[: len(weights)]))


def as_sources(
    model: Model, placed: Sequence[Placed], name: str, *, rotating: bool = False
) -> list[Source]:
    """Return dipoles as sources for a search to hold; their fields must differ.

    One with several directions is a seed, unless it keeps ``rotating`` among them.
    """
    if not placed:
        return []
    white = np.array([p.field for p in placed]) @ model.noise.whitener.T
    sizes = np.linalg.norm(white, axis=1, keepdims=True)
    visible = sizes.min() > SILENT * sizes.max()
    if not visible or np.linalg.matrix_rank(white / sizes, SILENT) < len(placed):
        raise ValueError(
            f"A dipole of {name} has no field, or repeats the others'. Leave it out."
        )
    sources = []
    for dipole, field in zip(placed, white / sizes, strict=True):
        here = np.abs(model.grid.pos - dipole.pos).max(axis=1) <= SAME_PLACE
        index = int(here.argmax()) if here.any() else OFF_GRID
        block = dipole.directions[1] @ model.noise.whitener.T
        if len(block) == 1:
            sources.append(Source(index, field[None]))
        elif rotating:
            sources.append(Source(index, principal(block)[2]))
        else:
            sources.append(Seed(index, field[None], block))
    return sources
