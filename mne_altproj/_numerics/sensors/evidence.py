"""What some data or a covariance show of the channels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.covariance import cosine_terms
from ..common.whitening import COMPUTED_ROUNDING

# More samples than this, spread over all trials, tell little more about a channel.
MAX_SAMPLES = 2000
# The trials and the channels that show the spectrum.
N_SHOWN = 20
# Fewer samples than this cannot tell an offset from the signal.
MIN_FOR_OFFSET = 3
# The strongest components that are evened out, at most. They take no more than a
# quarter of the dimensions, or half of the samples.
N_STRONGEST = 8
# A component with less of the strongest one's power than this may be rounding.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Evidence:
    """The channels' second moments X X', and the independent samples behind them.

    X has no more columns than the data have samples, so a short window is quick.
    """

    root: Array  # X, (n_channels, n), as recorded: without any projector
    n_independent: float

    @classmethod
    def of_moments(cls, moments: Array, n_independent: float) -> Self:
        """Describe a matrix (n_channels, n_channels) of any rank."""
        from scipy.linalg import lapack

        # As correlations, or the other channels would be rounding beside a huge one.
        sizes = np.sqrt(moments.diagonal().clip(0))
        divisors = np.where(sizes > 0, sizes, np.inf)
        correlations = moments / divisors / divisors[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(
            correlations, COMPUTED_ROUNDING, lower=1
        )
        root = np.tril(factor)[pivots.argsort(), :rank]
        return cls(sizes[:, None] * root, n_independent)

    @classmethod
    def of_trials(cls, trials: Array, rows: Array) -> Self:
        """Describe some channels of trials (n_trials, n_all_channels, n_times)."""
        n_trials, _, n_times = trials.shape
        n_each = min(n_times, max(MAX_SAMPLES // n_trials, MIN_FOR_OFFSET))
        times = np.linspace(0, n_times - 1, n_each).round().astype(int)
        samples = trials[:, rows[:, None], times].astype(float)
        shown = trials[:N_SHOWN, rows[:: 1 + len(rows) // N_SHOWN]].astype(float)
        if n_times >= MIN_FOR_OFFSET:
            samples -= samples.mean(axis=2, keepdims=True)
            shown -= shown.mean(axis=2, keepdims=True)
        n_independent = n_trials * min(_n_independent(shown), max(n_each - 1, 1))
        columns = samples.swapaxes(0, 1).reshape(len(rows), -1)
        columns /= np.sqrt(columns.shape[1])
        if columns.shape[1] > len(columns):
            return cls.of_moments(columns @ columns.T, n_independent)
        return cls(columns, n_independent)

    def subset(self, kept: Array) -> Self:
        """Keep some channels."""
        return replace(self, root=self.root[kept])

    def evened(self, whitener: Array) -> Self:
        """Scale the strongest components down to the size of the next.

        A source or an artefact would otherwise set every figure. Only time courses are
        scaled, so a dead channel stays dead and two bridged ones stay equal.
        """
        white = whitener @ self.root
        powers, courses = np.linalg.eigh(white.T @ white)
        n_independent = self.n_independent
        rank = int(np.sum(powers > ROUNDING * powers[-1]))
        if rank < len(white) / 2:
            n_independent = min(n_independent, rank)
        n = min(N_STRONGEST, len(white) // 4, int(n_independent / 2))
        strongest = slice(len(powers) - n, None)
        excess = 1 - np.sqrt(powers[-n - 1] / powers[strongest])
        patterns = self.root @ courses[:, strongest]
        root = self.root - (patterns * excess) @ courses[:, strongest].T
        return type(self)(root, n_independent)


def _n_independent(trials: Array) -> float:
    """Return how many terms of equal power one trial's spectrum is worth."""
    power = np.mean(cosine_terms(trials) ** 2, axis=0)
    totals = power.sum(axis=1, keepdims=True)
    spectrum = np.sum(power / np.where(totals > 0, totals, 1), axis=0)
    return float(max(spectrum.sum() ** 2 / (np.sum(spectrum**2) or 1), 1))
