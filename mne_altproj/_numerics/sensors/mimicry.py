"""Whether a source could account for a channel's departure from its prediction.

A shallow one lifts a single sensor far above its neighbours, as a fault does. So the
field that goes with the departure is fitted by dipoles, with and without that channel.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.arrays import Array

# A further dipole is fitted for every so many dimensions, up to a limit. More would
# imitate any channel.
DIMENSIONS_EACH = 20
MAX_DIPOLES = 4
# The fraction of their field that dipoles may miss, for the grid and the head model.
MODEL_ERROR = 0.02
# A source above the grid, or under a better conducting skull, is more focal than any of
# the forward's. It changes the nearest sensor by up to this many times a dipole's peak.
SHARPER = 6.0
# Channels whose whitened directions have a smaller cosine than this are no neighbours.
DISTANT = 0.1


@dataclass(frozen=True)
class Mimicry:
    """The dipoles that may stand in for a channel."""

    bases: Array  # (n, k, rank), orthonormal rows for each place
    ways: Array  # (n_channels, rank), each channel's unit direction

    @classmethod
    def of(cls, blocks: Array, ways: Array) -> Self:
        """Prepare the whitened fields (n, k, rank) of some places."""
        return cls(np.ascontiguousarray(np.linalg.qr(blocks.mT)[0].mT), ways)

    def shortfall(
        self, field: Array, channel: int, *, is_peak: bool
    ) -> tuple[float, float]:
        """Compare two accounts of a whitened field, with and without a channel.

        Return how many times more the dipoles leave alone than beside the channel, and
        the channel's energy beyond what a source could give it. It ``is_peak`` if it
        departs away from zero, as the channel above a source does.
        """
        way = self.ways[channel]
        # Two faults can share a time course, as swapped electrodes do.
        is_distant = np.abs(self.ways @ way) < DISTANT
        other = self.ways[np.argmax(is_distant * np.abs(self.ways @ field))]
        free = np.array([other, way])

        beside = self._pursued(field, free)
        own, of_dipoles, rest = _split(field, free, beside)
        allowed = _energy(rest) + MODEL_ERROR * _energy(of_dipoles)
        allowed = max(allowed, np.finfo(float).eps * _energy(field))
        alone = self._pursued(field, free[:1])
        left = min(_energy(_split(field, free[:1], x)[2]) for x in (alone, beside))
        if not is_peak:
            return left / allowed, own**2

        # The other channels show how strong a source under this one can be.
        excess, beneath, _ = _split(field, free, alone)
        peak = abs(float(way @ beneath))
        excess = max(abs(excess) - SHARPER * peak, 0.0)
        return left / allowed, min(own**2, excess**2)

    def _pursued(self, field: Array, free: Array) -> Array:
        """Return dipoles, as rows, that take most of a field beside some channels."""
        n, k, rank = self.bases.shape
        flat = self.bases.reshape(n * k, rank)
        dipoles = flat[:0]
        for _ in range(min(1 + rank // DIMENSIONS_EACH, MAX_DIPOLES)):
            taken = (flat @ _split(field, free, dipoles)[2]).reshape(n, k)
            dipoles = np.vstack([dipoles, self.bases[np.vecdot(taken, taken).argmax()]])
        return dipoles


def _split(field: Array, free: Array, dipoles: Array) -> tuple[float, Array, Array]:
    """Return the last free channel's amplitude, the dipoles' field, and the rest."""
    rows = np.vstack([free, dipoles])
    weights = np.linalg.lstsq(rows.T, field)[0]
    n = len(free)
    return float(weights[n - 1]), weights[n:] @ dipoles, field - weights @ rows


def _energy(field: Array) -> float:
    return float(field @ field)
