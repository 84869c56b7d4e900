"""What the sensors and the head add to any data: errors, and widespread activity."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array

# The standard errors of an electrode's place (m), and of any sensor's gain.
ELECTRODE_ERROR, GAIN_ERROR = 0.003, 0.01
# The electrodes around one that show the potential's slope there.
N_BESIDE = 5
# The dimensions that are fitted. The rest hold almost none of any topography.
MAX_DIMENSIONS = 100


@dataclass(frozen=True)
class Sensors:
    """The whitening of some channels, and where the electrodes among them are."""

    whitener: Array  # (rank, n_channels)
    colorer: Array  # (n_channels, rank), which undoes it
    electrodes: Array  # (n_channels, 3), m; NaN for MEG, and where it is not known

    def error_variances(self, white: Array) -> Array:
        """Return each channel's error in some whitened fields, (n, n_channels)."""
        fields = white @ self.colorer.T
        variances = (GAIN_ERROR * fields) ** 2
        eeg = np.flatnonzero(np.isfinite(self.electrodes).all(axis=1))
        if len(eeg) > N_BESIDE:
            pos = self.electrodes[eeg]
            apart = np.linalg.norm(pos[:, None] - pos, axis=2)
            apart[apart < ELECTRODE_ERROR] = np.inf  # itself, or the same place
            beside = apart.argsort(axis=1)[:, :N_BESIDE]
            rises = fields[:, eeg[beside]] - fields[:, eeg, None]
            slopes = rises / np.take_along_axis(apart, beside, axis=1)
            variances[:, eeg] += ELECTRODE_ERROR**2 * np.mean(slopes**2, axis=2)
        return variances


@dataclass(frozen=True)
class Head:
    """The covariance G of all topographies, on whose axes everything is fitted."""

    axes: Array  # (m, rank), orthonormal rows
    widespread: Array  # (m,), G along them; its trace is one
    sensors: Sensors

    @classmethod
    def of(cls, blocks: Array, sensors: Sensors) -> Self:
        """Describe a head by the whitened blocks (n, k, rank) of places all over it."""
        rows = unit_blocks(blocks).reshape(-1, blocks.shape[2])
        variances, axes = np.linalg.eigh(rows.T @ rows)
        kept = slice(-1, -1 - MAX_DIMENSIONS, -1)
        fractions = variances[kept].clip(0) / (variances.sum() or 1)
        return cls(np.ascontiguousarray(axes.T[kept]), fractions, sensors)

    def sensor_errors(self, white: Array) -> Array:
        """Return D, shape (n, m, m), for each of some whitened fields (n, rank)."""
        whitener = self.axes @ self.sensors.whitener
        return (whitener * self.sensors.error_variances(white)[:, None]) @ whitener.T


def unit_blocks(blocks: Array) -> Array:
    """Scale blocks (n, k, m) to unit size. One that is not finite becomes zero."""
    sizes = np.sqrt(np.einsum("nkm,nkm->n", blocks, blocks))[:, None, None]
    is_sound = np.isfinite(sizes) & (sizes > 0)
    unit = blocks / np.where(is_sound, sizes, 1)
    unit[~is_sound[:, 0, 0]] = 0
    return unit
