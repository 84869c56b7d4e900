"""Two conditions under one model: what changed, and the noise to fit that in."""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.common.arrays import Array
from ..._numerics.common.threads import one_thread
from ..._numerics.common.whitening import SAVED_ROUNDING
from ..._numerics.search.significance import Background
from ..._numerics.solver.task import Sample
from ..._prepare.model import Model
from ..._prepare.noise.as_data import LOST
from ..._prepare.noise.covariance import projected_covariance
from ..._prepare.window import Window
from .conditions import Conditions
from .matrices import Matrices
from .numerics.bursts import damped
from .numerics.changes import Changes
from .numerics.excess import excess_of
from .numerics.frame import PooledFrame
from .numerics.gaussian import gaussian_differences, power_ratios
from .numerics.permutation import differences
from .numerics.spectrum import covariance_of
from .recordings import Recordings

# A condition with this many samples for each dimension has full rank by itself.
AMPLE = 2


@dataclass(frozen=True)
class Comparison:
    """The changes of power, along the model's ``noise.projection``."""

    difference: Array  # (rank, rank), the data's covariance less the reference's
    frame: PooledFrame
    changes: Changes
    p_with_bursts: float = np.nan  # if the test itself assumes that there are none

    def to_fit(self, model: Model, sfreq: float) -> tuple[Model, Window, Sample]:
        """Return the model under the background, and the changes as its data.

        The sample weights each change by its error. The window has their true sizes.
        """
        changes = self.changes
        noise = model.noise.reshaped(self.frame.background(changes.topographies))
        measured = changes.topographies @ model.noise.axes * noise.scale
        white = noise.whitener @ measured.T
        background = Background(float(len(measured)))
        sample = Sample(white, background, p_value=changes.p_value)
        to_scale = replace(sample, white=white * changes.scales(self.difference))
        window = Window.of_sample(to_scale, sfreq, noise.colorer)
        return model.under(model.channels, noise), window, sample


@one_thread
def compare(conditions: Recordings | Matrices, model: Model, fewest: int) -> Comparison:
    """Find the significant changes, or at least so many."""
    projection = model.noise.projection
    data, reference = (
        projection @ projected_covariance(cov, model.channels, name) @ projection.T
        for cov, name in zip(conditions.covs, ("data", "reference"), strict=True)
    )
    _check_ranks(data, reference, conditions)
    if isinstance(conditions, Matrices):
        return _as_gaussian(data, reference, conditions, model, fewest)
    return Comparison(data - reference, *_by_permutation(conditions, model, fewest))


def _by_permutation(
    conditions: Recordings, model: Model, fewest: int
) -> tuple[PooledFrame, Changes]:
    fields = model.fields_all_over()
    counts = conditions.covs[0]["nfree"], conditions.covs[1]["nfree"]
    terms = conditions.terms_through(model.noise.projection, model.channels.names)
    terms = damped(terms, PooledFrame.of(covariance_of(terms), fields, counts).filters)
    frame = PooledFrame.of(covariance_of(terms), fields, counts)

    is_data = conditions.arrangements()
    draws = differences(frame.filters @ terms, is_data)
    difference = covariance_of(terms[is_data[0]]) - covariance_of(terms[~is_data[0]])
    return frame, Changes.of(difference, frame, draws, fewest)


def _as_gaussian(
    data: Array, reference: Array, conditions: Matrices, model: Model, fewest: int
) -> Comparison:
    fields = model.fields_all_over()
    ratios = power_ratios(data, reference, fields)
    counts = conditions.counts(ratios)
    pooled = np.average([data, reference], axis=0, weights=counts)
    frame = PooledFrame.of(pooled, fields, counts)

    tested = frame.filters @ np.array([data, reference]) @ frame.filters.T
    draws = gaussian_differences(tested[0], tested[1], counts)
    changes = Changes.of(data - reference, frame, draws, fewest)
    return Comparison(data - reference, frame, changes, _p_with_bursts(ratios, *counts))


def _p_with_bursts(ratios: Array, n_data: float, n_reference: float) -> float:
    """Test both ways, under the heavy tail that the covariances of real noise have."""
    excesses = (
        excess_of(np.diag(ratios), n_data, 1.0, n_reference),
        excess_of(np.diag(1 / ratios), n_reference, 1.0, n_data),
    )
    p_values = [x.p_value for x in excesses if x is not None and x.p_value is not None]
    return min(1.0, 2 * min(p_values, default=1.0))


def _check_ranks(data: Array, reference: Array, conditions: Conditions) -> None:
    """Refuse a condition that lacks what the other has, although it is long enough."""
    both = {"data": (data, reference), "reference": (reference, data)}
    for (name, (own, other)), cov in zip(both.items(), conditions.covs, strict=True):
        variances, axes = np.linalg.eigh(own)
        if not variances[-1] > 0:
            raise ValueError(f"{name} is zero in the band. Check that it holds data.")
        is_lost = variances <= SAVED_ROUNDING * variances[-1]
        is_lost &= variances <= LOST * np.vecdot(axes.T @ other, axes.T)
        if is_lost.any() and cov["nfree"] > AMPLE * len(own):
            raise ValueError(
                f"{name} lacks {is_lost.sum()} of the other condition's dimensions, "
                "which would pass for a change of power. Clean both alike: pass their "
                "ICA as ica=, and mark channels bad that were interpolated in only one."
            )
