"""The checks of a comparison of power."""

import numpy as np

from ..._numerics.search.significance import ALPHA
from ..._numerics.solver.task import Counted
from ..._prepare.agreement import check_sizes
from ..._prepare.findings import Finding
from ..._prepare.model import Model
from ..._prepare.noise.covariance import projected_covariance
from ..._prepare.sensors.placement import MAX_SHIFT, SensorPositions
from ..options import Count
from .comparison import Comparison
from .conditions import Conditions


def check_comparison(
    conditions: Conditions, comparison: Comparison, model: Model
) -> list[Finding]:
    """Check the conditions against the model and each other."""
    pooled = projected_covariance(conditions.pooled, model.channels, "data")
    sizes = np.sqrt(pooled.diagonal().clip(0))
    return [
        *model.check(conditions.info),
        check_sizes(model.channels, sizes, model.some_fields()),
        _check_position(conditions, model),
        _check_bursts(comparison),
    ]


def _check_position(conditions: Conditions, model: Model) -> Finding:
    data, reference = map(SensorPositions.of, conditions.infos)
    shift = data.shift(reference, model.channels, model.grid.pos)
    return Finding.of(
        "shared position",
        1e3 * shift,
        shift > MAX_SHIFT,
        f"The head lay {1e3 * shift:.0f} mm apart in data and reference, so every "
        "source's field differs, and that passes for a change of power. Bring both to "
        "one position, with the destination of mne.preprocessing.maxwell_filter.",
    )


def _check_bursts(comparison: Comparison) -> Finding:
    p_value = comparison.p_with_bursts
    return Finding.of(
        "bursts",
        p_value,
        comparison.changes.p_value <= ALPHA < p_value,
        "The conditions differ by more than steady noise would, but by no more than a "
        "burst or a blink can make them in a real recording. A covariance or a "
        "cross-spectrum cannot tell which it is, so the sources may be false. Pass the "
        "Epochs or the Raw, whose own epochs then give the test.",
    )


def check_change_left(counted: Counted | None, count: Count) -> Finding:
    """Check that the search for sources ended because no change was left."""
    if counted is None:
        return Finding.of("signal left", np.nan, False, "")
    failed = counted.at_limit or (counted.remains and counted.n > 0)
    symptom = f"The dipoles explain only {counted.fit.value:.0%} of the change"
    if counted.at_limit:
        symptom = f"The count reached max_dipoles ({count.most})"
    return Finding.of(
        "signal left",
        failed,
        failed,
        f"{symptom}, so there may be more sources, or the change may be widespread or "
        "an artefact's. Narrow the band, or map it with mne.beamformer.make_dics.",
    )
