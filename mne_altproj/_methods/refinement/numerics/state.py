"""Dipoles off the grid, with their topographies and the Jacobian.

The time courses are projected out, which leaves six parameters for each dipole:
three for its position and three, of which two are free, for its orientation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.blocks import SILENT, is_radial
from ...._numerics.common.interpolation import LENGTH
from ...._numerics.common.outliers import overlap_of
from ...._numerics.search.fixed_sources import DEPENDENT

# The whitened fields at some points, (m, 3, rank); None if one cannot be computed.
FieldsAt = Callable[[Array], Array | None]
# In m. The step of the finite differences, as in MNE's own confidence intervals.
STEP = 1e-4
# In m. Nearer the skull than this, those steps would leave it.
MIN_DEPTH = 3 * STEP
# Curvatures below this fraction of a dipole's own belong to directions with no effect.
FLAT = 1e-11
# Turning needs no new fields, so the dipoles turn this often after each move.
N_TURNS = 3


@dataclass(frozen=True)
class OffGridDipoles:
    """Dipoles, with their fields and the fields' slopes."""

    data: Array  # (rank, n_times)
    pos: Array  # (n, 3)
    ori: Array  # (n, 3)
    stencils: Array  # (n, 7, 3, rank): each moment's field there, and a step each way
    reduced: Array  # (n,), whether a dipole does without its weakest direction
    movable: Array  # (n,), whether a dipole may move and turn
    # (6 n, p), the changes that dipoles with shared or mirrored places may make.
    ties: Array | None = None

    @classmethod
    def at(
        cls,
        fields_at: FieldsAt,
        data: Array,
        pos: Array,
        ori: Array,
        reduced: Array,
        movable: Array,
    ) -> Self | None:
        """Compute the fields of all dipoles and their neighbours in one call."""
        stencil = STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        topographies = fields_at((pos[:, None] + stencil).reshape(-1, 3))
        if topographies is None:
            return None
        topographies = topographies.reshape(len(pos), len(stencil), 3, -1)
        return cls(data, pos, ori, topographies, reduced, movable).facing(ori)

    def with_rank(self, *, full: bool) -> Self:
        """Return the dipoles with every direction, or without the radial ones."""
        sizes = np.linalg.svd(self.stencils[:, 0], compute_uv=False)
        drops_radial = is_radial(sizes)[:, 2] & self.movable & (not full)
        return replace(self, reduced=drops_radial).facing(self.ori)

    @cached_property
    def _kept(self) -> Array:
        weakest = np.linalg.eigh(self.stencils @ self.stencils.mT)[1][..., :1]
        weakest = weakest * self.reduced[:, None, None, None]
        return self.stencils - weakest @ (weakest.mT @ self.stencils)

    @property
    def blocks(self) -> Array:
        """The field of each axis of the moment, (n, 3, rank)."""
        return self._kept[:, 0]

    def facing(self, ori: Array) -> Self:
        """Return the dipoles turned, and rid of any moment that has no field."""
        axes, sizes, _ = np.linalg.svd(self.blocks, full_matrices=False)
        visible = np.vecdot(axes.mT, ori[:, None]) * (sizes > SILENT * sizes[:, :1])
        visible[np.linalg.norm(visible, axis=1) < SILENT, 0] = 1
        ori = np.vecdot(axes, visible[:, None])
        return replace(self, ori=ori / np.linalg.norm(ori, axis=1, keepdims=True))

    @cached_property
    def topographies(self) -> Array:
        """Each dipole's field, (n, rank)."""
        return np.einsum("na,nar->nr", self.ori, self.blocks)

    @cached_property
    def unmix(self) -> Array:
        """The matrix that gives time courses from data, (n, rank)."""
        sizes = np.linalg.norm(self.topographies, axis=1, keepdims=True)
        return np.linalg.pinv((self.topographies / sizes).T, DEPENDENT) / sizes

    @cached_property
    def courses(self) -> Array:
        """The time courses, (n, n_times)."""
        return self.unmix @ self.data

    @cached_property
    def residual(self) -> Array:
        """What the dipoles leave of the data."""
        return self.data - self.topographies.T @ self.courses

    @property
    def misfit(self) -> float:
        """The residual's energy."""
        return float(np.vdot(self.residual, self.residual))

    @cached_property
    def derivatives(self) -> Array:
        """The change of its dipole's field with each parameter, (6 n, rank)."""
        slopes = (self._kept[:, 1:4] - self._kept[:, 4:]) / (2 * STEP)
        moving = LENGTH * np.einsum("na,npar->npr", self.ori, slopes)
        turning = self.blocks - self.ori[:, :, None] * self.topographies[:, None]
        both = np.concatenate([moving, turning], axis=1) * self.movable[:, None, None]
        return both.reshape(-1, len(self.data))

    @property
    def overlap(self) -> Array:
        """The inner products of the dipoles' fields over space and time, (n, n)."""
        return overlap_of(self.topographies, self.courses)

    def information(self, products: Array) -> Array:
        """Return J'J, given the inner products of the time courses."""
        rest = self.derivatives - (self.derivatives @ self.unmix.T) @ self.topographies
        return (rest @ rest.T) * np.kron(products, np.ones((6, 6)))

    def normal_equations(self) -> tuple[Array, Array, Array]:
        """Return J'J and J'r for parameters in a unit per dipole, and that unit."""
        curvature = self.information(self.courses @ self.courses.T)
        pulls = np.repeat(self.courses @ self.residual.T, 6, axis=0)
        own = curvature.diagonal().reshape(-1, 6).sum(axis=1)
        unit = np.repeat(np.where(own > 0, own, np.inf) ** -0.5, 6)
        slope = np.vecdot(self.derivatives, pulls)
        return curvature * np.outer(unit, unit), slope * unit, unit

    def allowed(self, unit: Array) -> Array:
        """Return orthonormal columns that span the allowed changes, in such units."""
        if self.ties is None:
            return np.eye(len(unit))
        return np.linalg.qr(self.ties / np.where(unit > 0, unit, 1)[:, None])[0]

    def turned(self) -> Self:
        """Return the dipoles after a few steps that only turn them."""
        state = self
        turns = np.tile(np.arange(6) >= 3, len(self.pos))
        if self.ties is not None:
            turns &= self.ties.any(axis=1)
        for _ in range(N_TURNS * bool(turns.any())):
            curvature, slope, unit = state.normal_equations()
            step = pseudo_inverse(curvature[np.ix_(turns, turns)]) @ slope[turns]
            trial = state.facing(state.ori + (unit[turns] * step).reshape(-1, 3))
            if not trial.misfit < state.misfit:
                break
            state = trial
        return state


def pseudo_inverse(curvature: Array) -> Array:
    return np.linalg.pinv(curvature, FLAT, hermitian=True)
