"""The whitened data of one fit, and what is known of their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.covariance import cosine_terms, filtered
from ..search.significance import Background
from .head import HeadFields
from .space import Space

# Added to the noise's spectrum, as a fraction of its mean, so that what a filter has
# taken out is not brought back.
SPECTRUM_LOADING = 0.3


@dataclass(frozen=True)
class Reference:
    """What a window would hold without a response, as far as no trials show it."""

    baseline: Array  # (rank, n), whitened like the window; no columns if there is none
    variance: float  # of a whitened sample, by the covariance and nave
    band: float = 1.0  # the fraction of all frequencies that the filter passes
    drift: float = 0.0  # the variance that baseline correction adds, over the noise's
    is_own: bool = False  # whether the covariance was estimated from these data
    n_brief: float = np.inf  # the samples that the briefest response lasts
    n_segments: int = 1  # the independent recordings that lie side by side

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Describe recordings that lie side by side, each at the same noise level."""
        baselines = [x.baseline for x in parts]
        if not all(x.size for x in baselines):
            baselines = [baselines[0][:, :0]]
        return cls(
            np.hstack(baselines),
            variance=float(np.mean([x.variance for x in parts])),
            band=min(x.band for x in parts),
            drift=float(np.mean([x.drift for x in parts])),
            is_own=any(x.is_own for x in parts),
            n_brief=max(x.n_brief for x in parts),
            n_segments=len(parts),
        )


@dataclass(frozen=True)
class Sample:
    """Whitened data, and what is known of their noise."""

    white: Array  # (rank, n_times)
    background: Background
    trials: Array | None = None  # (n_trials, rank, n_times), whose mean is `white`
    reference: Reference | None = None  # None if the noise's level is not known
    # (n_trials,), how much larger than the mean each trial's response is.
    sizes: Array | None = None
    # Of "only noise", if a test of its own picked the columns, or tested a population.
    p_value: float | None = None
    of_people: bool = False  # whether each trial is a person
    parts: tuple[
        "Part", ...
    ] = ()  # of a joint fit, if they see the sources differently

    @property
    def n_trials(self) -> int:
        """The trials that are known; zero for an average alone."""
        return 0 if self.trials is None else len(self.trials)

    @property
    def n_independent(self) -> float:
        """The independent samples that the filter leaves in the window."""
        n_times = self.white.shape[1]
        if self.reference is None:
            return n_times
        n_segments = self.reference.n_segments
        return n_segments + self.reference.band * (n_times - n_segments)

    def for_given_number(self) -> "Sample":
        """Return the sample for a number of sources that the user gave.

        What few trials have is then a source. What few people have stays noise.
        """
        return self if self.of_people else replace(self, trials=None)

    def deviations(self, axes: Array) -> Array:
        """Return each trial less the response at its own size, along some rows."""
        assert self.trials is not None
        sizes = 0 if self.sizes is None else self.sizes[:, None, None]
        noise = axes @ self.trials
        noise -= (1 + sizes) * (axes @ self.white)
        return noise

    def whitened_in_time(self, head: HeadFields) -> "Sample":
        """Weight each frequency by the noise that the trials show in it, if any do.

        Sources have free time courses, so any mixture of samples has the same sources.
        """
        if self.trials is None or self.n_trials < 2:
            return self
        noise = cosine_terms(self.deviations(head.axes), overwrite=True)
        spectrum = head.variances @ np.einsum("imt,imt->mt", noise, noise)
        if not spectrum.any():
            return self
        weights = 1 / (spectrum + SPECTRUM_LOADING * spectrum.mean())
        weights *= spectrum.sum() / (weights @ spectrum)
        scales = np.sqrt(weights)
        white = filtered(self.white, scales)
        return replace(self, white=white, trials=filtered(self.trials, scales))

    def resampled(self, weights: Array) -> "Sample":
        """Return the sum of the trials with some weights (n_trials,)."""
        assert self.trials is not None
        white = np.tensordot(weights, self.trials, 1)
        reference = self.reference and replace(
            self.reference,
            baseline=np.sqrt(2) * self.reference.baseline,
            variance=2 * self.reference.variance,
        )
        return Sample(white, self.background.doubled(), reference=reference)


@dataclass(frozen=True)
class Part:
    """Inputs of a joint fit, as their own sensors and their own noise see them."""

    sample: Sample  # in units of its noise
    space: Space  # its head, and a few candidates from all over
    seen: Array  # (its rank, the shared rank), T: from shared fields to its own
