"""Is there a response? The p-value of "this window holds only noise" (equation 8).

Spatial filters for places all over the head compare the window's power with the
noise's. A focal response stands out in one filter, a broad one in most, and a brief one
in a stretch of the window.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array, chunks
from ..search.significance import ALPHA
from .filters import Filters
from .null import Null, null_of
from .sample import Sample
from .space import Space

# The distinct topographies that the focal test tries, for each independent filter.
TRIES_EACH = 70
# Real noise waxes and wanes in few patterns, so more filters than this are not
# independent in the broad test.
MAX_INDEPENDENT = 12
# In standard deviations. The log of a power lies below that of its mean, by this much
# in real noise. A bias from the estimated degrees of freedom would add their error.
LOG_BIAS = 1.1
# A window is halved at most so often. That bounds the time that a long one takes.
MAX_HALVINGS = 5
# A further component is fitted if any test of what is left has a p-value under this.
# Noise's components draw false sources: at 0.5, in a fifth of the averages of real EEG.
# Under 0.2, a weak source loses the component that sets it apart from a strong one.
COMPONENT_LEVEL = 0.25
# The random sign flips of the trials, which resolve a p-value of half of ALPHA.
N_FLIPS = 200


@dataclass(frozen=True, order=True)
class Excess:
    """The power that some samples have beyond the noise's, by one statistic."""

    p_value: float
    samples: slice = field(compare=False)
    # From covariances (n, m, m) to a value for each.
    statistic: Callable[[Array], Array] = field(compare=False)


@dataclass(frozen=True)
class ResponseTest:
    """The test of one window, on the axes of its filters."""

    filters: Filters
    null: Null
    n_halvings: int  # of each segment, down to the length of a brief response
    data: Array  # (m, n_times)
    trials: Array | None  # (n_trials, m, n_times)

    @classmethod
    def of(cls, sample: Sample, space: Space) -> Self:
        """Prepare the test of a sample whose noise is known."""
        reference = sample.reference
        assert reference is not None
        filters = Filters.of(space, is_own=reference.is_own)
        axes = filters.axes
        length = sample.white.shape[1] / reference.n_segments
        n_halvings = int(np.log2(max(length / reference.n_brief, 1)))
        return cls(
            filters,
            null_of(sample, filters),
            min(n_halvings, MAX_HALVINGS),
            axes @ sample.white,
            axes @ sample.trials if sample.n_trials > 1 else None,
        )

    def p_value(self) -> float:
        """Return the probability that noise gives so much power.

        Trials also give a null that assumes no distribution, and both must fail. That
        keeps an artefact in one trial from passing for a response.
        """
        tests = self._tests(self.data)
        excess = min(tests)
        p_value = len(tests) * excess.p_value  # Bonferroni's bound
        if self.trials is not None and p_value < ALPHA:
            p_value = max(p_value, self._p_flipped(excess))
        return float(np.clip(p_value, np.finfo(float).tiny, 1))

    def n_components(self, courses: Array) -> int:
        """Return how many of some time courses (p, n_times) it takes to leave noise."""
        left = self.data
        for n, course in enumerate(courses[:-1], start=1):
            left = left - np.outer(left @ course, course)
            if min(self._tests(left)).p_value > COMPONENT_LEVEL:
                return n
        return len(courses)

    def _tests(self, data: Array) -> list[Excess]:
        """Return the focal and the broad test, and the brief one in a long window."""
        covariance = data @ data.T / data.shape[1]
        tests = [self._focal(covariance), self._broad(covariance)]
        if self.n_halvings:
            tests.append(self._brief(data))
        return tests

    @cached_property
    def _in_noise_units(self) -> Filters:
        noise = (1 + self.null.drift) * self.null.focal.covariance
        return self.filters.in_units_of(noise)

    def _p_peaks(self, covariances: Array, dof: float) -> Array:
        """Return the p-value of the strongest filter, in each of (n, m, m)."""
        from scipy.special import fdtrc

        ratios = self._in_noise_units.peaks(covariances).clip(0)
        n_tries = TRIES_EACH * self.filters.n_independent
        return n_tries * fdtrc(dof, self.null.focal.dof, ratios)

    def _focal(self, covariance: Array) -> Excess:
        """Test the strongest filter."""
        (p_value,) = self._p_peaks(covariance[None], self.null.dof())
        return Excess(p_value, slice(None), self.filters.peaks)

    def _broad(self, covariance: Array) -> Excess:
        """Test the mean over all filters."""
        from scipy.special import ndtr, polygamma

        null = self.null
        noise = (1 + null.drift) * null.broad.covariance
        log_ratio = self._mean_log(covariance) - self._mean_log(noise)
        halves = np.array([null.dof(), null.broad.dof]) / 2
        n_filters = min(self.filters.n_independent, MAX_INDEPENDENT)
        variance = polygamma(1, halves).sum() / n_filters + null.level_error**2
        z = log_ratio / np.sqrt(variance) + LOG_BIAS
        return Excess(ndtr(-z), slice(None), self._mean_log)

    def _mean_log(self, covariances: Array) -> Array:
        return np.log(self.filters.powers(covariances)).mean(axis=-1)

    def _brief(self, data: Array) -> Excess:
        """Test the strongest filter in overlapping halves, quarters and so on."""
        tests = []
        for n_halvings in range(1, self.n_halvings + 1):
            n_stretches = 2**n_halvings
            n_steps = 2 * n_stretches * self.null.n_segments
            edges = np.linspace(0, data.shape[1], n_steps + 1).round().astype(int)
            stretches = list(map(slice, edges[:-2], edges[2:]))
            parts = [data[:, stretch] for stretch in stretches]
            covariances = np.array([x @ x.T / x.shape[1] for x in parts])
            p_values = self._p_peaks(covariances, self.null.dof(n_stretches))
            p_value = self.n_halvings * len(stretches) * p_values.min()
            stretch = stretches[p_values.argmin()]
            tests.append(Excess(p_value, stretch, self.filters.peaks))
        return min(tests)

    def _p_flipped(self, excess: Excess) -> float:
        """Return how often trials with random signs have as much power."""
        assert self.trials is not None
        trials = self.trials[..., excess.samples]
        trials = (trials / np.abs(trials).max()).astype(np.float32)
        n = len(trials)
        signs = np.random.default_rng(0).choice([-1, 1], (N_FLIPS, n))
        signs = signs[np.abs(signs.sum(axis=1)) < n]  # those would give the data
        signs = np.vstack([np.ones(n), signs]).astype(np.float32)
        statistics = np.empty(len(signs))
        for part in chunks(len(signs), max(trials[0].size, self.filters.rows.size)):
            sums = np.tensordot(signs[part], trials, 1)
            statistics[part] = excess.statistic(sums @ sums.mT)
        return float(np.mean(statistics[1:] >= statistics[0]))
