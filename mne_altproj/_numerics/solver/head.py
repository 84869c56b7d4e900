"""What the sensors and the head add to any data: errors, and widespread activity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array
from .priors import place_prior

# The standard errors of an electrode's place (m), and of any sensor's gain.
ELECTRODE_ERROR = 0.003
GAIN_ERROR = 0.01
# In m. A wrong skull moves an EEG source and leaves no residual, so this is added to
# its 95% radius in quadrature. It suits a conductivity that is off by 2.5 times.
SKULL_ERROR = 0.006
# It also blurs or sharpens the potential. These are widths on the scalp (m), each with
# the standard deviation of the amount by which a blur of that width is mixed in.
SKULL_BLURS = ((0.02, 0.5), (0.05, 0.3))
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
    # In m. How far the head model itself may misplace a source, in MEG and in EEG.
    head_errors: tuple[float, float] = (0.0, SKULL_ERROR)

    @classmethod
    def stacked(cls, each: Sequence[Self]) -> Self:
        """Join arrays of sensors that are whitened into one space."""
        levels = [np.broadcast_to(own.levels, len(own.colorer)) for own in each]
        return cls(
            np.hstack([own.whitener for own in each]),
            np.vstack([own.colorer for own in each]),
            np.vstack([own.electrodes for own in each]),
            np.concatenate(levels),
            max(own.head_errors for own in each),
        )

    def through(self, forth: Array, back: Array) -> Self:
        """Return the sensors in another space, given the matrices to it and back."""
        return replace(
            self, whitener=forth @ self.whitener, colorer=self.colorer @ back
        )

    @property
    def is_electrode(self) -> Array:
        """Which channels are electrodes with a known place."""
        return np.asarray(np.isfinite(self.electrodes).all(axis=1))

    def error_variances(self, white: Array) -> Array:
        """Return each channel's error in some whitened fields, (n, n_channels)."""
        fields = white @ self.colorer.T
        variances = (GAIN_ERROR * fields) ** 2
        eeg = np.flatnonzero(self.is_electrode)
        if len(eeg) > N_BESIDE:
            pos = self.electrodes[eeg]
            apart = np.linalg.norm(pos[:, None] - pos, axis=2)
            apart[apart < ELECTRODE_ERROR] = np.inf  # itself, or the same place
            beside = apart.argsort(axis=1)[:, :N_BESIDE]
            rises = fields[:, eeg[beside]] - fields[:, eeg, None]
            slopes = rises / np.take_along_axis(apart, beside, axis=1)
            variances[:, eeg] += ELECTRODE_ERROR**2 * np.mean(slopes**2, axis=2)
        return variances

    def skull_errors(self, white: Array) -> Array:
        """Return the ways in which a wrong skull changes a whitened field, as rows."""
        eeg = np.flatnonzero(self.is_electrode)
        pos = self.electrodes[eeg]
        apart = np.linalg.norm(pos[:, None] - pos, axis=2)
        potential = self.colorer[eeg] @ white
        changes = []
        for width, deviation in SKULL_BLURS:
            kernel = np.exp(-((apart / width) ** 2) / 2)
            blurred = kernel @ potential / kernel.sum(axis=1)
            changes.append(deviation * (blurred - potential))
        return np.array(changes) @ self.whitener[:, eeg].T


@dataclass(frozen=True)
class HeadFields:
    """The dimensions in which everything is fitted, and widespread activity in them."""

    axes: Array  # (m, rank), orthonormal rows
    variances: Array  # (m,), of all whitened topographies along them; they sum to one
    widespread: Array  # (m, m), G; its trace is one
    rough: Array  # (m, m), R: the same energy at the sensors, independent at each
    to_sensors: Array  # (m, n_channels), which undoes the whitening within each type
    sensors: Sensors
    blocks: Array  # (n, k, rank), the whitened fields of places all over the head

    @classmethod
    def of(cls, blocks: Array, sensors: Sensors) -> Self:
        """Describe a head by the whitened blocks (n, k, rank) of places all over it."""
        return cls._along(*principal_axes(blocks), blocks, sensors)

    @classmethod
    def _along(
        cls, axes: Array, variances: Array, blocks: Array, sensors: Sensors
    ) -> Self:
        to_sensors = axes @ sensors.colorer.T / sensors.levels
        brain = _widespread(blocks @ axes.T, to_sensors)
        from_sensors = axes @ sensors.whitener * sensors.levels
        rough = from_sensors @ from_sensors.T / len(sensors.whitener)
        total = np.trace(brain) or 1
        return cls(
            axes, variances, brain / total, rough / total, to_sensors, sensors, blocks
        )

    @cached_property
    def unweighted(self) -> Self:
        """The same head, in the dimensions that the fields fill most at the sensors.

        The usual ones are the whitened fields', and so avoid the covariance's noise.
        """
        sensors = self.sensors
        to_sensors = sensors.colorer.T / sensors.levels
        turn, scales, _ = np.linalg.svd(to_sensors, full_matrices=False)
        colorer = turn * scales  # to an orthonormal basis of the sensors
        at_sensors, variances = principal_axes(self.blocks @ colorer)
        axes = np.linalg.qr(colorer @ at_sensors.T)[0].T
        return self._along(axes, variances, self.blocks, sensors)

    @property
    def position_error(self) -> float:
        """How far (m) a source may be misplaced, by the share of EEG in its field."""
        sensors = self.sensors
        eeg = sensors.is_electrode
        through = (
            self.axes @ sensors.whitener[:, eeg],
            self.axes @ sensors.colorer[eeg].T,
        )
        share = self.variances @ np.vecdot(*through)
        return float(np.interp(share, [0, 1], sensors.head_errors))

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


def principal_axes(blocks: Array) -> tuple[Array, Array]:
    """Return the leading axes of some blocks, and the fraction of them along each."""
    rows = unit_blocks(blocks).reshape(-1, blocks.shape[2])
    variances, axes = np.linalg.eigh(rows.T @ rows)
    kept = slice(-1, -1 - MAX_DIMENSIONS, -1)
    fractions = variances[kept].clip(0) / (variances.sum() or 1)
    return np.ascontiguousarray(axes.T[kept]), fractions


def _widespread(blocks: Array, to_sensors: Array) -> Array:
    """Return the covariance of equal currents at places with some blocks (n, k, m).

    It has unit energy at the sensors. Places are weighted as in the sources' prior, but
    by their energy there, so that the noise has no say.
    """
    metric = to_sensors @ to_sensors.T
    energies = np.vecdot(blocks @ metric, blocks).sum(axis=1)
    is_sound = np.isfinite(energies) & (energies > 0)
    if not is_sound.any():
        return np.zeros_like(metric)
    energies = energies[is_sound]
    scales = np.sqrt(place_prior(energies) / energies / len(energies))
    fields = (scales[:, None, None] * blocks[is_sound]).reshape(-1, len(metric))
    return fields.T @ fields


def unit_blocks(blocks: Array) -> Array:
    """Scale blocks (n, k, m) to unit size. One that is not finite becomes zero."""
    sizes = np.sqrt(np.einsum("nkm,nkm->n", blocks, blocks))[:, None, None]
    is_sound = np.isfinite(sizes) & (sizes > 0)
    unit = blocks / np.where(is_sound, sizes, 1)
    unit[~is_sound[:, 0, 0]] = 0
    return unit
