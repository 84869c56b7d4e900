"""Several inputs as one model and one window, for a fit of shared dipoles."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import mne
import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.common.pooling import Carrier, pooled_axes, side_by_side
from .._numerics.solver.task import Reference, Sample
from .agreement import MAX_SHIFT, Placement
from .channels import positions
from .findings import Finding
from .model import Model, Window


class Pool:
    """Inputs on one forward, side by side in time, each in units of its own noise."""

    def __init__(self, inputs: Iterable[tuple[Model, Window, str]]) -> None:
        models, windows, names = zip(*inputs, strict=True)
        self._windows, self.model = windows, _pooled(models, names)
        colorer, channels = self.model.noise.colorer, self.model.channels.names
        self._carriers = [
            Carrier(x.noise.whitener @ colorer[positions(x.channels.names, channels)])
            for x in models
        ]

    @property
    def is_exact(self) -> bool:
        """Whether every input has every direction, so that none is estimated."""
        return all(carrier.is_exact for carrier in self._carriers)

    def window(self, topographies: Array | None = None) -> Window:
        """Return the inputs as one; whitened ``topographies`` of a fit fill gaps."""
        head = self.model.head
        whites, trials, references = [], [], []
        everywhere = np.sqrt(head.variances)[:, None] * head.axes
        for window, carrier in zip(self._windows, self._carriers, strict=True):
            variance = window.sample.background.energy / len(window.times)
            level = np.sqrt(variance if np.isfinite(variance) else 1 / window.nave)
            white = window.white / level
            # Only power beyond the noise's fills gaps, or noise would look like
            # sources.
            if topographies is None:
                power = max(np.sum(white**2, axis=0).mean() - len(white), 0)
                signal = np.sqrt(power) * everywhere
            else:
                signal = np.sqrt(carrier.powers(topographies, white)) * topographies
            matrix = carrier.matrix(signal) / level
            whites.append(matrix @ window.white)
            if (own := window.sample.reference) is not None:
                variance = own.variance / level**2
                baseline = matrix @ own.baseline
                references.append(replace(own, baseline=baseline, variance=variance))
            if window.sample.trials is not None and len(window.sample.trials) > 1:
                trials.append(matrix @ window.sample.trials)
        white, noise = np.hstack(whites), self.model.noise
        background = noise.background(1.0 if noise.measured else np.inf, white)
        joined = side_by_side(trials) if len(trials) == len(whites) else None
        is_known = len(references) == len(whites)
        reference = Reference.joined(references) if is_known else None
        return replace(
            self._windows[0],
            sample=Sample(white, background, joined, reference),
            measured=noise.colorer @ white,
            times=np.arange(white.shape[1]) / self._windows[0].sfreq,
            nave=1.0,
            baseline=white[:, :0],
            flat=np.zeros(len(self.model.channels.names), bool),
            findings=[],
        )


def _pooled(models: Sequence[Model], names: Sequence[str]) -> Model:
    """Return the model on all the inputs' channels, under their pooled noise."""
    found = {
        name: rest
        for x in models
        for name, *rest in zip(
            x.channels.names,
            x.lead_field.rows,
            x.channels.types,
            x.noise.scale,
            strict=True,
        )
    }
    order = sorted(found, key=lambda name: found[name][0])
    rows, types, levels = map(np.array, zip(*map(found.get, order), strict=True))
    channels = replace(
        models[0].channels, names=order, types=types, removed=np.empty((0, len(order)))
    )
    scale, whiteners = channels.levels(levels**2), []
    for model, name in zip(models, names, strict=True):
        own = positions(model.channels.names, order)
        for modality, members in channels.modalities().items():
            if 2 * members[own].sum() < members.sum():
                raise ValueError(
                    f"{name} has only {members[own].sum()} of the {members.sum()} "
                    f"{modality.upper()} channels of the inputs. Pick the channels "
                    "that they share, or fit it by itself."
                )
        whiteners.append(model.noise.whitener @ np.diag(scale)[own])
    variances, axes = pooled_axes(whiteners)
    noises = [model.noise for model in models]
    are_own, counts = all(x.own for x in noises), [x.n_samples for x in noises]
    noise = replace(
        noises[0],
        whitener=axes / np.sqrt(variances)[:, None] / scale,
        axes=axes,
        variances=variances,
        scale=scale,
        measured=all(x.measured for x in noises),
        own=next((x.own for x in noises if x.own), None),
        n_samples=sum(counts) if are_own else min(counts),
    )
    return models[0].whitened_by(channels, noise, rows)


def check_positions(
    model: Model, infos: Sequence[mne.Info], names: Sequence[str]
) -> list[Finding]:
    """Check each input's head position against those of the inputs before it."""
    findings, placements = [], [Placement.of(info) for info in infos]
    for i, own in enumerate(placements):
        shifts = [x.shift(own, model.channels, model.grid.pos) for x in placements[:i]]
        j = int(np.argmax(np.nan_to_num([*shifts, 0])))
        shift = shifts[j] if i else np.nan
        advice = (
            f"The head lay {1e3 * shift:.0f} mm from where it did in {names[j]}, so "
            "they cannot share a forward. Bring the runs to one position, with the "
            "destination of mne.preprocessing.maxwell_filter, or fit them apart."
        )
        findings.append(
            Finding.of("shared position", 1e3 * shift, shift > MAX_SHIFT, advice)
        )
    return findings
