"""Is there a response? The p-value of "this window holds only noise" (equation 8).

Spatial filters for places all over the head compare the window's power with the
noise's. A focal response stands out in one filter, and a broad one in most.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array, chunks
from ..common.blocks import SILENT, top_eigenvalue
from ..common.covariance import MEDIAN_SQUARE, cosine_terms
from ..search.significance import ALPHA
from .components import NOISE_COMPONENT
from .sample import Reference, Sample
from .space import Space

# The sensors' share beside widespread activity, in filters that no data have shaped.
ROUGHNESS = 0.2
# The distinct topographies that the focal test tries, for each independent filter.
TRIES_EACH = 70
# Rhythms and drifts do not average out over a window. So, however long that is, its
# power along one filter has at most these degrees of freedom. Trials show the mean
# spectrum, and their limit is that of the filters with the narrowest one.
MAX_DOF, MAX_DOF_IN_TRIALS = 30.0, 5.0
# The degrees of freedom that a variance along one filter is worth before the baseline
# or the trials are seen: by a given covariance, and by the mean over all filters.
COVARIANCE_DOF, MEAN_DOF = 60.0, 8.0
# The standard deviation of the log of the noise's level in the window, if that is
# measured in trials or a baseline, and if it is only stated by a covariance and nave.
MEASURED_ERROR, STATED_ERROR = 0.15, 0.8
# The sources that may be active in a baseline, as before a movement.
N_ACTIVE = 2
# Real noise waxes and wanes in few patterns, so more filters than this are not
# independent in the broad test.
MAX_INDEPENDENT = 12
# In standard deviations. The log of a power lies below that of its mean, by this much
# in real noise. A bias from the estimated degrees of freedom would add their error.
LOG_BIAS = 1.1
# The stated noise is believed up to this many times what the data allow.
MAX_OVERSTATED = 4.0
# A component is fitted if noise alone would more often than not leave less.
COMPONENT_LEVEL = 0.5
# The random sign flips of the trials, which resolve a p-value of half of ALPHA.
N_FLIPS = 200
TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True)
class Filters:
    """Orthonormal spatial filters for n places, with up to k directions each."""

    rows: Array  # (n, k, m); a silent direction is zero

    @classmethod
    def of(cls, space: Space, *, is_own: bool) -> Self:
        """Return the filters of a space's probes, along their principal axes.

        A covariance that the data gave suits them better than it would new noise. The
        filters are then those of widespread activity, which owe nothing to the data.
        """
        head = space.head
        blocks = space.dictionary.blocks(space.probes) @ head.axes.T
        if is_own:
            blocks = blocks @ np.linalg.inv(head.widespread + ROUGHNESS * head.rough)
        _, sizes, axes = np.linalg.svd(blocks, full_matrices=False)
        return cls(axes * (sizes > SILENT * sizes[:, :1])[..., None])

    @cached_property
    def flat(self) -> Array:
        """All filters that are not silent, shape (n_filters, m)."""
        return self.rows[self.rows.any(axis=2)]

    @cached_property
    def n_independent(self) -> float:
        """The number of independent filters that all these are worth."""
        flat = self.flat
        return float(len(flat) ** 2 / np.sum((flat.T @ flat) ** 2))

    def strongest(self, covariance: Array) -> Array:
        """Return the direction at each place that passes the most power, (n, m)."""
        ways = np.linalg.eigh(self.rows @ covariance @ self.rows.mT)[1]
        return (ways[:, None, :, -1] @ self.rows)[:, 0]

    def spectrum(self, terms: Array) -> Array:
        """Return the mean power that the filters pass in each column of (..., m, n)."""
        flat = self.flat
        powers = np.sum(terms * (flat.T @ flat / len(flat) @ terms), axis=-2)
        return powers.reshape(-1, terms.shape[-1]).mean(axis=0)


@dataclass(frozen=True)
class Null:
    """The distribution of a window's mean power, if it holds only noise."""

    focal: Array  # (m, m), the covariance that the strongest filter is compared with
    broad: Array  # (m, m), the same for all filters
    window_dof: float
    focal_dof: float  # behind each of those covariances, along one filter
    broad_dof: float
    level_error: float

    def with_drift(self, reference: Reference) -> Self:
        """Add the slow noise that no reference shows: one offset in each segment."""
        drift, n_segments = reference.drift, reference.n_segments
        dof = _limited(self.window_dof, MAX_DOF * n_segments)
        squares = (1 + 2 * drift) / dof + drift**2 / n_segments
        return replace(
            self,
            focal=(1 + drift) * self.focal,
            broad=(1 + drift) * self.broad,
            window_dof=(1 + drift) ** 2 / squares,
        )


@dataclass(frozen=True)
class ResponseTest:
    """The test of one window, on the axes of a head."""

    filters: Filters
    null: Null
    data: Array  # (m, n_times)
    trials: Array | None  # (n_trials, m, n_times)

    @classmethod
    def of(cls, sample: Sample, space: Space) -> Self:
        """Take the null from the trials, else the baseline, else the covariance."""
        assert sample.reference is not None
        axes = space.head.axes
        filters = Filters.of(space, is_own=sample.reference.is_own)
        reference = replace(sample.reference, baseline=axes @ sample.reference.baseline)
        data, trials = axes @ sample.white, None
        inflation = replace(sample.background, uncertainty=1).factor(*axes.shape)
        if sample.n_trials > 1:
            trials = axes @ sample.trials
            null = _from_trials(axes @ sample.deviations(), filters, reference)
        elif reference.baseline.any():
            null = _from_baseline(data, filters, reference, inflation)
        else:
            null = _from_covariance(
                data, filters, reference, sample.n_independent, inflation
            )
        return cls(filters, null, data, trials)

    def p_value(self) -> float:
        """Return the probability that noise gives so much power, focal or broad.

        Trials also give a null that assumes no distribution, and both must fail. That
        keeps an artefact in one trial from passing for a response.
        """
        p_focal, p_broad = self._p_values(self.data)
        p_value = min(2 * min(p_focal, p_broad), 1)
        if self.trials is not None and p_value < ALPHA:
            p_value = max(p_value, self._p_flipped(is_focal=p_focal < p_broad))
        return max(p_value, np.finfo(float).tiny)

    def n_components(self, courses: Array) -> int:
        """Return how many of some time courses (p, n_times) it takes to leave noise."""
        left = self.data
        for n, course in enumerate(courses[:-1], start=1):
            left = left - np.outer(left @ course, course)
            if 2 * min(self._p_values(left)) > COMPONENT_LEVEL:
                return n
        return len(courses)

    def _p_values(self, data: Array) -> tuple[float, float]:
        """Return the p-values of the strongest filter, and of the mean over all."""
        from scipy.special import fdtrc, ndtr, polygamma

        null, n_independent = self.null, self.filters.n_independent
        covariance = data @ data.T / data.shape[1]
        strongest = self.filters.strongest(covariance)
        ratios = _power(strongest, covariance) / _power(strongest, null.focal)
        p_each = fdtrc(null.window_dof, null.focal_dof, ratios.max())
        p_focal = TRIES_EACH * n_independent * p_each

        flat = self.filters.flat
        logs = np.log(_power(flat, covariance) / _power(flat, null.broad))
        halves = np.array([null.window_dof, null.broad_dof]) / 2
        n_filters = min(n_independent, MAX_INDEPENDENT)
        variance = polygamma(1, halves).sum() / n_filters + null.level_error**2
        z = logs.mean() / np.sqrt(variance) + LOG_BIAS
        return float(p_focal), float(ndtr(-z))

    def _p_flipped(self, *, is_focal: bool) -> float:
        """Return how often trials with random signs have as much power."""
        assert self.trials is not None
        n, m, n_times = self.trials.shape
        signs = np.random.default_rng(0).choice([-1, 1], (N_FLIPS, n))
        signs = signs[np.abs(signs.sum(axis=1)) < n]  # those would give the data
        signs = np.vstack([np.ones(n), signs]).astype(np.float32)
        trials = (self.trials / np.abs(self.trials).max()).astype(np.float32)
        rows = (self.filters.rows if is_focal else self.filters.flat).astype(np.float32)
        statistics = np.empty(len(signs))
        for part in chunks(len(signs), max(m * n_times, rows.size)):
            sums = np.tensordot(signs[part], trials, 1)
            passed = rows.reshape(-1, m) @ (sums @ sums.mT)
            passed = passed.reshape(-1, *rows.shape)
            if is_focal:
                grams = np.vecdot(passed[:, :, :, None], rows[:, None])
                statistics[part] = _largest(grams).max(axis=1)
            else:
                powers = np.vecdot(passed, rows).clip(np.finfo(np.float32).tiny)
                statistics[part] = np.log(powers).mean(axis=1)
        return float(np.mean(statistics[1:] >= statistics[0]))


def _largest(grams: Array) -> Array:
    """Return the largest eigenvalue of matrices (..., k, k)."""
    if grams.shape[-1] in (2, 3):
        return top_eigenvalue(np.moveaxis(grams, (-2, -1), (0, 1)))
    return np.linalg.eigvalsh(grams)[..., -1]


def _power(filters: Array, covariance: Array) -> Array:
    return np.vecdot(filters @ covariance, filters).clip(TINY)


def _dof(spectrum: Array) -> float:
    """Return the degrees of freedom of a sum of squares with some variances."""
    spectrum = spectrum.clip(TINY) / spectrum.max(initial=TINY)
    return float(spectrum.sum() ** 2 / np.sum(spectrum**2))


def _limited(dof: float, limit: float) -> float:
    """Return the degrees of freedom if a share 1 / limit does not average out."""
    return 1 / (1 / dof + max(1 - 1 / dof, 0) / limit)


def _from_trials(deviations: Array, filters: Filters, reference: Reference) -> Null:
    n, m, n_times = deviations.shape
    covariance = np.tensordot(deviations, deviations, ([0, 2], [0, 2]))
    covariance /= n * (n - 1) * n_times
    spectrum = filters.spectrum(cosine_terms(deviations))
    window_dof = _limited(_dof(spectrum), MAX_DOF_IN_TRIALS * reference.n_segments)
    dof = (n - 1) * window_dof
    level = _power(filters.flat, covariance).mean()
    focal = (dof * covariance + MEAN_DOF * level * np.eye(m)) / (dof + MEAN_DOF)
    return Null(focal, covariance, window_dof, dof + MEAN_DOF, dof, MEASURED_ERROR)


def _from_baseline(
    data: Array, filters: Filters, reference: Reference, inflation: float
) -> Null:
    terms = cosine_terms(reference.baseline)[:, 1:]  # the first is an offset
    covariance = terms @ terms.T / terms.shape[1]
    spectrum = filters.spectrum(terms)
    dof, level = _dof(spectrum), spectrum.mean()
    n_segments = reference.n_segments
    window_dof = n_segments + dof * (data.shape[1] - n_segments) / terms.shape[1]

    if reference.is_own:  # the whitening holds this baseline already
        focal = level * np.eye(len(data))
        broad = covariance
        focal_dof, broad_dof = MEAN_DOF, dof
        error = MEASURED_ERROR
    else:
        # The covariance gives the shape, and the baseline bounds the level. The brain
        # may be active there, so its leading components do not count towards the least.
        sizes = np.linalg.svd(terms, compute_uv=False)
        rest = np.sum(sizes[N_ACTIVE:] ** 2) / terms.size
        least = min(level, MAX_OVERSTATED * rest)
        level = min(max(inflation * reference.variance, least), MAX_OVERSTATED * level)
        focal = broad = level * np.eye(len(data))
        focal_dof = broad_dof = COVARIANCE_DOF
        error = STATED_ERROR
    null = Null(focal, broad, window_dof, focal_dof, broad_dof, error)
    return null.with_drift(reference)


def _from_covariance(
    data: Array,
    filters: Filters,
    reference: Reference,
    n_independent: float,
    inflation: float,
) -> Null:
    m, n_times = data.shape
    # The window bounds the noise, in case nave or the filter's edge is not true.
    passed = filters.flat @ cosine_terms(data)
    spectrum = np.median(passed**2, axis=0) / MEDIAN_SQUARE
    own_dof = _dof(spectrum) * (1 + 2 / filters.n_independent)
    level = min(inflation * reference.variance, MAX_OVERSTATED * spectrum.mean())
    if min(m, n_times) > NOISE_COMPONENT:
        weak = np.linalg.svd(data, compute_uv=False)[NOISE_COMPONENT]
        level = max(level, weak**2 / m * own_dof / n_times)
    window_dof = min(n_independent, own_dof)
    noise = level * np.eye(m)
    null = Null(noise, noise, window_dof, COVARIANCE_DOF, COVARIANCE_DOF, STATED_ERROR)
    return null.with_drift(reference)
