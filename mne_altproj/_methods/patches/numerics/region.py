"""The cortex around a source, in the few dimensions that its fields fill."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._numerics.common.arrays import Array, distances, unit_rows
from ...._numerics.geometry.cortex import Cortex
from ...._numerics.solver.task import Conditional, Sensors
from .discs import Discs
from .head_error import error_covariance

# In m. A patch's centre is sought this far from the solver's place, whose error in
# clear data is under half of that.
REACH = 0.02
# The dimensions that are kept. The rest hold almost none of a region's fields.
N_DIMENSIONS = 32
# On a very coarse cortex, a region still has this many cells to centre a patch on.
MIN_CENTRES = 7


@dataclass(frozen=True)
class Region:
    """Cells, of which a patch covers some: ``seen = density * inside @ fields + e``.

    The error e is independent in each dimension. Its variance is one from the noise,
    and ``head_error`` more in a head that is off by the usual amount.
    """

    locations: Array  # (n,), of the whole cortex
    cortex: Cortex
    is_central: Array  # (n,), where the patch's centre may lie
    fields: Array  # (n, m), of each cell at a current density of 1 A·m/m²
    seen: Array  # (m,)
    head_error: Array  # (m,)

    @classmethod
    def around(
        cls, place: Array, discs: Discs, measured: Conditional, sensors: Sensors
    ) -> Self:
        """Describe the cortex around a place, given the measurement of its source."""
        apart = distances(discs.cortex.pos, place)
        has_field = np.array(discs.cells.any(axis=1))
        reach = max(REACH, np.sort(apart[has_field])[:MIN_CENTRES].max())
        locations = np.flatnonzero(apart <= reach + max(discs.radii))
        cortex = discs.cortex.subset(locations)
        apart = apart[locations]
        is_central = (apart <= reach) & has_field[locations]
        white = discs.cells[locations].astype(float) / discs.density

        patterns = unit_rows(white @ measured.weights.T)
        patterns *= (has_field[locations] / (1 + (apart / reach) ** 2))[:, None]
        axes = np.linalg.eigh(patterns.T @ patterns)[1].T[-N_DIMENSIONS:]
        local = Conditional(axes @ measured.weights, axes @ measured.seen)

        central = np.flatnonzero(is_central)
        covariance = error_covariance(
            cortex.subset(central), white[central], place, local, sensors
        )
        variances, axes = np.linalg.eigh(covariance)
        fields = white @ (local.weights.T @ axes)
        seen = local.seen @ axes
        return cls(locations, cortex, is_central, fields, seen, variances.clip(0))

    def deviations(self, error_scale: float) -> Array:
        """Return the standard deviation of e, if the head is so many times as wrong."""
        return np.sqrt(1 + error_scale**2 * self.head_error)
