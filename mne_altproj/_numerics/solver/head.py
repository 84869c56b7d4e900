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
    levels: Array | float = 1.0  # (n_channels,), the noise level of each one's type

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
    """The dimensions in which everything is fitted, and widespread activity in them."""

    axes: Array  # (m, rank), orthonormal rows
    variances: Array  # (m,), of all whitened topographies along them; they sum to one
    widespread: Array  # (m, m), G; its trace is one
    rough: Array  # (m, m), R: the same energy at the sensors, independent at each
    to_sensors: Array  # (m, n_channels), which undoes the whitening within each type
    sensors: Sensors

    @classmethod
    def of(cls, blocks: Array, sensors: Sensors) -> Self:
        """Describe a head by the whitened blocks (n, k, rank) of places all over it."""
        blocks = unit_blocks(blocks)
        rows = blocks.reshape(-1, blocks.shape[2])
        variances, axes = np.linalg.eigh(rows.T @ rows)
        kept = slice(-1, -1 - MAX_DIMENSIONS, -1)
        fractions = variances[kept].clip(0) / (variances.sum() or 1)
        axes = np.ascontiguousarray(axes.T[kept])

        # G gives each place the same energy at the sensors, whatever the noise is.
        to_sensors = axes @ sensors.colorer.T / sensors.levels
        metric = to_sensors @ to_sensors.T
        fields = rows @ axes.T
        energies = np.vecdot(fields @ metric, fields).reshape(len(blocks), -1)
        sizes = np.sqrt(energies.sum(axis=1)).repeat(blocks.shape[1])
        fields /= np.where(sizes > 0, sizes, 1)[:, None]
        brain = fields.T @ fields / len(blocks)
        from_sensors = axes @ sensors.whitener * sensors.levels
        rough = from_sensors @ from_sensors.T / len(sensors.whitener)
        total = np.trace(brain) or 1
        return cls(axes, fractions, brain / total, rough / total, to_sensors, sensors)

    def sensor_energy(self, fields: Array) -> Array:
        """Return the energy at the sensors of some fields (..., m)."""
        measured = fields @ self.to_sensors
        return np.vecdot(measured, measured)

    @property
    def widespread_energy(self) -> float:
        """The energy at the sensors of activity with the covariance G."""
        return float(np.vdot(self.to_sensors, self.widespread @ self.to_sensors))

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
