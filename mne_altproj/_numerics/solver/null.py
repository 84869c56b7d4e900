"""What a window holds without a response, by its trials, baseline or covariance."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..common.covariance import MEDIAN_SQUARE, cosine_terms
from .components import NOISE_COMPONENT
from .filters import Filters
from .sample import Reference, Sample

# Rhythms and drifts do not average out over a window. So, however long that is, its
# power along one filter has at most these degrees of freedom. Trials show the mean
# spectrum, and their limit is that of the filters with the narrowest one.
MAX_DOF = 30.0
MAX_DOF_IN_TRIALS = 5.0
# The degrees of freedom that a variance along one filter is worth before the baseline
# or the trials are seen: by a given covariance, and by the mean over all filters.
COVARIANCE_DOF = 60.0
MEAN_DOF = 8.0
# The standard deviation of the log of the noise's level in the window, if that is
# measured in trials or a baseline, and if it is only stated by a covariance and nave.
MEASURED_ERROR = 0.15
STATED_ERROR = 0.8
# The sources that may be active in a baseline, as before a movement.
N_ACTIVE = 2
# The stated noise is believed up to this many times what the data allow.
MAX_OVERSTATED = 4.0
TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True)
class Estimate:
    """The noise's covariance, and the degrees of freedom behind it along one filter."""

    covariance: Array  # (m, m)
    dof: float


@dataclass(frozen=True)
class Null:
    """The distribution of a window's power, if it holds only noise."""

    focal: Estimate  # what the strongest filter is compared with
    broad: Estimate  # the same for all filters
    level_error: float
    n_independent: float  # the window's samples, by the noise's spectrum
    n_segments: int
    max_dof: float = MAX_DOF  # in each segment
    # The slow noise that the estimates lack, over theirs: one offset in each segment.
    drift: float = 0.0

    def dof(self, n_stretches: int | None = None) -> float:
        """Return the degrees of freedom of the window's power along one filter.

        If each segment is cut into ``n_stretches``, they are those of one stretch.
        """
        n_segments = self.n_segments
        n_independent = self.n_independent
        if n_stretches is not None:
            n_independent = 1 + max(n_independent / n_segments - 1, 0) / n_stretches
            n_segments = 1
        dof = _limited(n_independent, self.max_dof * n_segments)
        squares = (1 + 2 * self.drift) / dof + self.drift**2 / n_segments
        return (1 + self.drift) ** 2 / squares


def null_of(sample: Sample, filters: Filters) -> Null:
    """Take the null from the trials, else the baseline, else the covariance."""
    reference = sample.reference
    axes = filters.axes
    assert reference is not None
    if sample.n_trials > 1:
        return _from_trials(sample.deviations(axes), filters, reference.n_segments)
    inflation = replace(sample.background, uncertainty=1).factor(*axes.shape)
    stated = inflation * reference.variance
    data = axes @ sample.white
    if reference.baseline.any():
        baseline = axes @ reference.baseline
        return _from_baseline(baseline, data.shape[1], filters, reference, stated)
    return _from_covariance(data, sample.n_independent, filters, reference, stated)


def _from_trials(deviations: Array, filters: Filters, n_segments: int) -> Null:
    n, m, n_times = deviations.shape
    covariance = np.tensordot(deviations, deviations, ([0, 2], [0, 2]))
    covariance /= n * (n - 1) * n_times
    n_independent = _dof(filters.spectrum(cosine_terms(deviations)))
    dof = (n - 1) * _limited(n_independent, MAX_DOF_IN_TRIALS * n_segments)
    level = filters.powers(covariance).mean()
    shrunk = (dof * covariance + MEAN_DOF * level * np.eye(m)) / (dof + MEAN_DOF)
    return Null(
        focal=Estimate(shrunk, dof + MEAN_DOF),
        broad=Estimate(covariance, dof),
        level_error=MEASURED_ERROR,
        n_independent=n_independent,
        n_segments=n_segments,
        max_dof=MAX_DOF_IN_TRIALS,
    )


def _from_baseline(
    baseline: Array, n_times: int, filters: Filters, reference: Reference, stated: float
) -> Null:
    terms = cosine_terms(baseline)[:, 1:]  # the first is an offset
    m, n_terms = terms.shape
    spectrum = filters.spectrum(terms)
    dof = _dof(spectrum)
    level = spectrum.mean()
    n_segments = reference.n_segments
    n_independent = n_segments + dof * (n_times - n_segments) / n_terms

    if reference.is_own:  # the whitening holds this baseline already
        return Null(
            focal=Estimate(level * np.eye(m), MEAN_DOF),
            broad=Estimate(terms @ terms.T / n_terms, dof),
            level_error=MEASURED_ERROR,
            n_independent=n_independent,
            n_segments=n_segments,
            drift=reference.drift,
        )
    # The covariance gives the shape, and the baseline bounds the level. The brain may
    # be active there, so its leading components do not count towards the least.
    sizes = np.linalg.svd(terms, compute_uv=False)
    rest = np.sum(sizes[N_ACTIVE:] ** 2) / terms.size
    least = min(level, MAX_OVERSTATED * rest)
    level = min(max(stated, least), MAX_OVERSTATED * level)
    return _as_stated(level * np.eye(m), n_independent, reference)


def _from_covariance(
    data: Array,
    n_independent: float,
    filters: Filters,
    reference: Reference,
    stated: float,
) -> Null:
    m, n_times = data.shape
    # The window bounds the noise, in case nave or the filter's edge is not true.
    passed = filters.flat @ cosine_terms(data)
    spectrum = np.median(passed**2, axis=0) / MEDIAN_SQUARE
    own_dof = _dof(spectrum) * (1 + 2 / filters.n_independent)
    level = min(stated, MAX_OVERSTATED * spectrum.mean())
    if min(m, n_times) > NOISE_COMPONENT:
        weak = np.linalg.svd(data, compute_uv=False)[NOISE_COMPONENT]
        level = max(level, weak**2 / m * own_dof / n_times)
    noise = max(level, TINY) * np.eye(m)
    return _as_stated(noise, min(n_independent, own_dof), reference)


def _as_stated(covariance: Array, n_independent: float, reference: Reference) -> Null:
    """Return the null of noise whose shape is that of a given covariance."""
    noise = Estimate(covariance, COVARIANCE_DOF)
    return Null(
        focal=noise,
        broad=noise,
        level_error=STATED_ERROR,
        n_independent=n_independent,
        n_segments=reference.n_segments,
        drift=reference.drift,
    )


def _dof(spectrum: Array) -> float:
    """Return the degrees of freedom of a sum of squares with some variances."""
    spectrum = spectrum.clip(TINY) / spectrum.max(initial=TINY)
    return float(spectrum.sum() ** 2 / np.sum(spectrum**2))


def _limited(dof: float, limit: float) -> float:
    """Return the degrees of freedom if a share 1 / limit does not average out."""
    return 1 / (1 / dof + max(1 - 1 / dof, 0) / limit)
