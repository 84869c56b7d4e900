"""What the lead field and the other channels predict for each channel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.smooth import likeliest_shape
from ..common.whitening import project_out

EPSILON = np.finfo(float).eps
TINY = np.finfo(float).tiny ** 0.25


@dataclass(frozen=True)
class Patterns:
    """The axes of a brain's fields on some channels, within what projectors leave."""

    axes: Array  # (rank, n_channels), orthonormal rows
    sizes: Array  # (rank,), the fields' energy along each, over the largest

    @classmethod
    def of(cls, products: Array, removed: Array) -> Self:
        """Decompose L L', given the orthonormal rows that are projected out."""
        projected = project_out(removed, project_out(removed, products).T)
        projected /= np.trace(projected) or 1
        # The projector's own directions then come first.
        sizes, axes = np.linalg.eigh(projected - removed.T @ removed)
        sizes = sizes[len(removed) :].clip(EPSILON)
        return cls(axes.T[len(removed) :], sizes / sizes[-1])

    def fitted(self, moments: Array) -> "Prediction":
        """Return the smooth model that suits some second moments best."""
        seen = np.vecdot(self.axes @ moments, self.axes).clip(TINY)
        exponent, floor = likeliest_shape(self.sizes, seen)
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

    @cached_property
    def projector(self) -> Array:
        """The projector onto the model's axes, shape (n_channels, n_channels)."""
        return self.axes.T @ self.axes

    @cached_property
    def covariance(self) -> Array:
        """The model's covariance, shape (n_channels, n_channels)."""
        return (self.axes.T * self.variances) @ self.axes

    @cached_property
    def _precisions(self) -> Array:
        """One over the variance with which each channel is predicted."""
        return np.vecdot(self.whitener.T, self.whitener.T).clip(TINY)

    @cached_property
    def ways(self) -> Array:
        """Each channel's own direction in the whitened space, as unit rows."""
        return self.whitener.T / np.sqrt(self._precisions)[:, None]

    @cached_property
    def departures(self) -> Array:
        """Rows that give each channel less its prediction, in standard errors."""
        return self.ways @ self.whitener

    def surprises(self, moments: Array) -> Array:
        """Return the power of each channel's departure; 1 is what the model expects."""
        return np.vecdot(self.departures @ moments, self.departures).clip(TINY)

    def is_peak(self, white: Array, channel: int) -> bool:
        """Return whether a channel exceeds its prediction in some whitened field."""
        value = (self.axes[:, channel] * np.sqrt(self.variances)) @ white
        departure = self.ways[channel] @ white / np.sqrt(self._precisions[channel])
        return bool(abs(value) > abs(value - departure))

    def gains(self, moments: Array) -> Array:
        """Return each channel's likeliest gain g, with which x / g follows p.

        The channel's size counts too, so this needs no good prediction p.
        """
        # A projector that takes much of one channel lowers its gain in the model too.
        expected = _gains(*self._products(self.covariance)[:2])
        return _gains(*self._products(moments)[:2]) / expected

    def slopes(self, moments: Array, n_independent: float) -> tuple[Array, Array]:
        """Return the slope of each channel on its prediction, and its error."""
        own, shared, predicted = self._products(moments)
        return shared / predicted, np.sqrt(own / predicted / n_independent)

    def _products(self, moments: Array) -> tuple[Array, Array, Array]:
        """Return E x², E x p and E p², in units of the prediction's variance."""
        own = self._precisions * moments.diagonal()
        with_departure = np.sqrt(self._precisions) * np.vecdot(self.departures, moments)
        shared = own - with_departure
        predicted = shared - with_departure + self.surprises(moments)
        return own.clip(TINY), shared, predicted.clip(TINY)


def _gains(own: Array, shared: Array) -> Array:
    """Return the g that minimizes log g² + E (x / g - p)², given E x² and E x p."""
    return 2 * own / (shared + np.sqrt(shared**2 + 4 * own)).clip(TINY)


def differences(moments: Array) -> Array:
    """Return the power of the difference of each two channels."""
    powers = moments.diagonal()
    return (powers[:, None] + powers - 2 * moments).clip(TINY)
