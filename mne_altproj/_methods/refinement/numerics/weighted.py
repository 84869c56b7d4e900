"""The fit off the grid, when each dipole may miss a fraction of its source's field."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ...._numerics.common.arrays import Array, unit_rows
from ...._numerics.common.interpolation import ball
from ...._numerics.common.whitening import compress
from ...._numerics.geometry.skull import Skull
from ...._numerics.search.alternating import OFF_GRID, Source
from ...._numerics.search.fixed_sources import FixedSources
from ...._numerics.search.significance import MAX_MODEL_ERROR, Background
from ...._numerics.solver.task import (
    REACH,
    Sample,
    Sensors,
    needed_for_radial,
    weighted,
)
from .descent import Descent, descend
from .state import FieldsAt, OffGridDipoles

# The points around each dipole whose topographies describe its error.
N_AROUND = 40
# An axis with less extra variance than this is left as it is.
MIN_VARIANCE = 0.1
# An axis keeps at least this much weight, which a float32 screen can still resolve.
MAX_VARIANCE = 1e4


@dataclass(frozen=True)
class Damping:
    """C^-1/2 for the covariance C = I + axes' diag(variances) axes."""

    axes: Array  # (m, rank), orthonormal rows
    variances: Array  # (m,)

    @classmethod
    def of(cls, factors: Array) -> Self:
        """Describe C = I + factors' factors, for factors of shape (n, rank)."""
        variances, mixes = np.linalg.eigh(factors @ factors.T)
        kept = variances > MIN_VARIANCE
        axes = (mixes[:, kept] / np.sqrt(variances[kept])).T @ factors
        return cls(axes, variances[kept].clip(max=MAX_VARIANCE))

    def apply(self, rows: Array, power: float = -0.5) -> Array:
        """Multiply rows of shape (..., rank) by a power of C."""
        if not len(self.axes):
            return rows
        axes = self.axes.astype(rows.dtype)
        flat = rows.reshape(-1, rows.shape[-1])
        change = ((1 + self.variances) ** power - 1).astype(rows.dtype)
        return rows + ((flat @ axes.T * change) @ axes).reshape(rows.shape)


@dataclass
class Refinement:
    """A head, and the limits of a descent in it. It may be rerun from one start."""

    fields_at: FieldsAt
    skull: Skull
    margin: float
    max_iter: int
    reduce_rank: bool | str
    model_error: float | None  # ε; None to estimate it
    sensors: Sensors
    background: Background
    # Kept between runs: interpolated anew, its faintest axes would change the weights.
    around: Array | None = None

    def run(self, start: OffGridDipoles) -> Descent:
        """Return the refined dipoles, on the unweighted data."""
        is_plain = self.model_error == 0
        run = self._descent(self.fields_at) if is_plain else self._weighted
        state, n_iter, converged = run(start.with_rank(full=not self.reduce_rank))
        if self.reduce_rank != "auto" or not state.reduced.any():
            return state, n_iter, converged

        # Radial moments stay if the data call for them, by the search's own test, or if
        # least squares would otherwise end worse than it began.
        is_worse = is_plain and state.misfit > start.misfit
        full = state.with_rank(full=True)
        if is_worse and start.misfit < full.misfit:
            full = start
        run = self._descent(self.fields_at, guarded=not is_plain)
        full, n_more, full_converged = run(full)
        sources = [Source(OFF_GRID, x[None]) for x in unit_rows(full.topographies)]
        needed = needed_for_radial(FixedSources.of(sources, compress(full.data)))
        if is_worse or state.misfit - full.misfit > needed:
            return replace(full, movable=start.movable), n_iter + n_more, full_converged
        return state, n_iter, converged

    def _descent(
        self, fields_at: FieldsAt, guarded: bool = False
    ) -> Callable[[OffGridDipoles], Descent]:
        return partial(
            descend, fields_at, self.skull, self.margin, self.max_iter, guarded=guarded
        )

    def _weighted(self, start: OffGridDipoles) -> Descent:
        """Descend under the errors, and again under those that are left then."""
        if len(start.pos) == 1:  # it has no other source's error to allow for
            return self._descent(self.fields_at)(start)
        if self.around is None:
            self.around = self._around(start)
        state, n_first, _ = self._descend_under(self.around, start)
        state, n_iter, converged = self._descend_under(self.around, state)
        return state, n_first + n_iter, converged

    def _descend_under(self, around: Array, start: OffGridDipoles) -> Descent:
        slopes = start.derivatives.reshape(len(start.pos), 6, -1)
        own = np.concatenate([start.topographies[:, None], slopes], axis=1)
        data, factors = weighted(
            Sample(start.data, self.background),
            self.sensors,
            own,
            around,
            self.model_error,
        )
        damping = Damping.of(factors)

        def fields_at(points: Array) -> Array | None:
            topographies = self.fields_at(points)
            return None if topographies is None else damping.apply(topographies)

        under = replace(
            start, data=damping.apply(data.T).T, stencils=damping.apply(start.stencils)
        )
        state, n_iter, converged = self._descent(fields_at, guarded=True)(under)
        stopped = start.movable & ~state.movable
        if stopped.any():
            # The pair may cancel only if no plainer one fits within the model error.
            free = self._descent(fields_at)(replace(state, movable=start.movable))
            joint = state.overlap[np.ix_(stopped, stopped)].sum()
            if (
                state.misfit - free[0].misfit
                > (self.model_error or MAX_MODEL_ERROR) * joint
            ):
                state = free[0]
                n_iter = n_iter + free[1]
                converged = free[2]
        stencils = damping.apply(state.stencils, 0.5)
        state = replace(
            state, data=start.data, stencils=stencils, movable=start.movable
        )
        return state.facing(state.ori), n_iter, converged

    def _around(self, state: OffGridDipoles) -> Array:
        """Return the blocks of points that fill a ball around each dipole."""
        pos = state.pos
        points = (pos[:, None] + REACH * ball(N_AROUND)).reshape(-1, 3)
        points = self.skull.confine(points, np.full(len(points), self.margin))
        blocks = self.fields_at(points)
        if blocks is None:  # a point fell outside after all: its own block stands in
            return state.blocks[:, None]
        return blocks.reshape(len(pos), N_AROUND, 3, -1)
