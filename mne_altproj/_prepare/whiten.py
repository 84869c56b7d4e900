"""Check the data of a fit against a model, and whiten them."""

from dataclasses import replace

import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.common.whitening import project_out
from .._numerics.solver.task import Reference, Sample
from .agreement import check_subspace, check_units
from .data import MIN_BASELINE_SAMPLES, Data
from .model import Model
from .window import Window

# Data that keep less than this fraction of their size were all in the projectors.
PROJECTED_AWAY = 1e-12


def window_of(model: Model, data: Data, *, with_trials: bool = True) -> Window:
    """Check and whiten an average, and the trials behind it."""
    evoked = data.evoked
    average = data.average(model.channels)
    white = _whiten(model, average[None, :, data.inside])[0]
    baseline = model.noise.whitener @ average[:, data.baseline]
    noise = 1 / evoked.nave if model.noise.measured else np.inf
    if baseline.shape[1] < MIN_BASELINE_SAMPLES:
        baseline = baseline[:, :0]
    elif model.noise.own is None:  # the median ignores a few samples with signal
        noise = float(np.median(np.mean(baseline**2, axis=0))) or noise
    trials = None
    sizes = None
    if data.epochs is not None and with_trials:
        sizes = data.response_sizes(model.channels)
        trials = model.noise.whitener @ data.deviations(model.channels, data.inside)
        trials += white
    background = model.noise.background(noise, white)
    reference = _reference(model, data, baseline, 1 / evoked.nave)
    projected = project_out(model.channels.removed, average[:, data.inside])
    return Window(
        Sample(white, background, trials, reference, sizes),
        projected,
        evoked.times[data.inside].copy(),
        float(evoked.info["sfreq"]),
        float(evoked.nave),
        evoked.comment or "",
        data.asked,
        baseline=np.sqrt(evoked.nave) * baseline,
        corrected=evoked.baseline is not None,
        findings=[
            *model.check(data),
            check_subspace(model.noise, projected),
            check_units(model.channels, data, model.some_fields()),
        ],
        counts_trials=data.epochs is not None,
        unit=data.unit,
    )


def windows_of(model: Model, data: Data) -> list[Window]:
    """Check and whiten each trial."""
    assert data.epochs is not None
    trials = data.trials(model.channels, data.inside)
    white = _whiten(model, trials)
    measured = project_out(model.channels.removed, trials)
    mean = window_of(model, data, with_trials=False)  # they are whitened above
    names = {code: name for name, code in data.epochs.event_id.items()}
    noise = 1.0 if model.noise.measured else np.inf
    background = model.noise.background(noise, white[0])
    reference = _reference(model, data, mean.baseline[:, :0], 1.0)
    return [
        replace(
            mean,
            sample=Sample(trial, background, reference=reference),
            measured=own,
            nave=1.0,
            baseline=mean.baseline[:, :0],
            comment=names.get(code, ""),
        )
        for trial, own, code in zip(
            white, measured, data.epochs.events[:, 2], strict=True
        )
    ]


def _reference(
    model: Model, data: Data, baseline: Array, variance: float
) -> Reference | None:
    """Describe the noise of a window, unless its level is only ad hoc."""
    if not model.noise.measured:
        return None
    is_own = model.noise.own is not None
    return Reference(baseline, variance, data.band, data.drift, is_own, data.n_brief)


def _whiten(model: Model, trials: Array) -> Array:
    """Whiten data of shape (n_trials, n_channels, n_times), unless one is empty."""
    projected = project_out(model.channels.removed, trials)
    left, size = (np.abs(x).max(axis=(1, 2)) for x in (projected, trials))
    empty = np.flatnonzero(left <= PROJECTED_AWAY * size)
    if len(empty):
        which = f" of epoch {empty[0]}" if len(trials) > 1 else ""
        raise ValueError(
            f"The data{which} are all zero once projectors and the average "
            "reference are applied. Check the time window and the channels."
        )
    return model.noise.whitener @ projected
