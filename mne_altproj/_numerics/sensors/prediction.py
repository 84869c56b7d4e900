"""What the lead field and the other channels predict for each channel.

Data are given as a ``root`` (n_channels, n) of their second moments.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array, energies
from ..common.smooth import SmoothModels
from ..common.whitening import project_out

EPSILON = np.finfo(float).eps
TINY = np.finfo(float).tiny ** 0.25


@dataclass(frozen=True)
class Patterns:
    """The axes of a brain's fields on some channels, within what projectors leave."""

    axes: Array  # (rank, n_channels), orthonormal rows
    sizes: Array  # (rank,), the fields' energy along each, over the largest
    models: SmoothModels

    @classmethod
    def of(cls, products: Array, removed: Array) -> Self:
        """Decompose L L', given the orthonormal rows that are projected out."""
        projected = project_out(removed, project_out(removed, products).T)
        projected /= np.trace(projected) or 1
        # The projector's own directions then come first.
        sizes, axes = np.linalg.eigh(projected - removed.T @ removed)
        sizes = sizes[len(removed) :].clip(EPSILON)
        sizes /= sizes[-1]
        return cls(axes.T[len(removed) :], sizes, SmoothModels.of(sizes))

    def fitted(self, root: Array) -> "Prediction":
        """Return the smooth model that suits some data best."""
        seen = energies(root.T @ self.axes.T).clip(TINY)
        exponent, floor = self.models.likeliest(seen)
        shape = self.sizes**exponent + floor
        return Prediction(self.axes, shape * np.mean(seen / shape))


@dataclass(frozen=True)
class Prediction:
    """A Gaussian model of the channels, in which the others predict each one."""

    axes: Array  # (rank, n_channels)
    variances: Array  # (rank,)

    @cached_property
    def whitener(self) -> Array:
        """The whitener, shape (rank, n_channels)."""
        return self.axes / np.sqrt(self.variances)[:, None]

    def projected(self, root: Array) -> Array:
        """Return the part of some data that lies along the model's axes."""
        return self.axes.T @ (self.axes @ root)

    @cached_property
    def covariance(self) -> Array:
        """The model's covariance, shape (n_channels, n_channels)."""
        root = self.axes.T * np.sqrt(self.variances)
        return root @ root.T

    @cached_property
    def _precisions(self) -> Array:
        """One over the variance with which each channel is predicted."""
        return energies(self.whitener).clip(TINY)

    @cached_property
    def ways(self) -> Array:
        """Each channel's own direction in the whitened space, as unit rows."""
        return self.whitener.T / np.sqrt(self._precisions)[:, None]

    def departures(self, root: Array) -> Array:
        """Return each channel less its prediction, in standard errors."""
        return self.ways @ (self.whitener @ root)

    def surprises(self, root: Array) -> Array:
        """Return the power of each channel's departure; 1 is what the model expects."""
        return energies(self.departures(root).T).clip(TINY)

    def is_peak(self, white: Array, channel: int) -> bool:
        """Return whether a channel exceeds its prediction in some whitened field."""
        value = (self.axes[:, channel] * np.sqrt(self.variances)) @ white
        departure = self.ways[channel] @ white / np.sqrt(self._precisions[channel])
        return bool(abs(value) > abs(value - departure))

    def regression(self, root: Array) -> "Regression":
        """Set each channel of some data against its prediction."""
        own = np.sqrt(self._precisions)[:, None] * root
        predicted = own - self.departures(root)
        return Regression(
            energies(own.T).clip(TINY),
            np.vecdot(own, predicted),
            energies(predicted.T).clip(TINY),
            self._own_gains,
        )

    @cached_property
    def _own_gains(self) -> Array:
        """The gains in the model itself, lower where a projector takes much of one."""
        squares = self.axes**2
        own = self._precisions * (self.variances @ squares)
        return _gains(own.clip(TINY), own - squares.sum(axis=0))


@dataclass(frozen=True)
class Regression:
    """Each channel x and its prediction p, in units of the prediction's error."""

    own: Array  # (n_channels,), E x²
    shared: Array  # E x p
    predicted: Array  # E p²
    sound_gains: Array  # what the model's own data would give

    @property
    def gains(self) -> Array:
        """Each channel's likeliest gain g, with which x / g follows p.

        The channel's size counts too, so this needs no good prediction.
        """
        return _gains(self.own, self.shared) / self.sound_gains

    @property
    def slopes(self) -> Array:
        """The slope of each channel on its prediction."""
        return self.shared / self.predicted

    def errors(self, n_independent: float) -> Array:
        """Return the standard error of each slope."""
        return np.sqrt(self.own / self.predicted / n_independent)


def _gains(own: Array, shared: Array) -> Array:
    """Return the g that minimizes log g² + E (x / g - p)², given E x² and E x p."""
    return 2 * own / (shared + np.sqrt(shared**2 + 4 * own)).clip(TINY)


def differences(moments: Array) -> Array:
    """Return the power of the difference of each two channels."""
    powers = moments.diagonal()
    return (powers[:, None] + powers - 2 * moments).clip(TINY)
