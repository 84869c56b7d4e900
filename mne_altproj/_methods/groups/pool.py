"""Several inputs as one model and one sample, for a fit of shared dipoles.

Inputs that see the sources alike lie side by side in time. Where some do not, each such
set becomes a part of the sample, with its own lead field and noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._numerics.common.arrays import Array
from ..._numerics.search.candidates import StoredTopographies
from ..._numerics.search.dictionary import Dictionary
from ..._numerics.solver.head import principal_axes
from ..._numerics.solver.task import Part, Reference, Sample, Sensors, Space, joined
from ..._prepare.model import Model, all_over
from ..._prepare.window import Window
from .links import Link
from .numerics.pooling import is_same_noise, pooled_axes, side_by_side

# Lead fields that differ by less than this fraction of their energy are the same. A
# head that moves by 0.3 mm in MEG does that.
SAME_FIELDS = 1e-4
# The locations at which they are compared.
N_COMPARED = 100
# A dimension with less of the fields' energy than this holds only rounding.
EMPTY = 1e-12


@dataclass(frozen=True, eq=False)
class Input:
    """One recording of a joint fit."""

    name: str
    model: Model
    window: Window
    link: Link

    @property
    def level(self) -> float:
        """The standard deviation of its whitened noise."""
        variance = self.window.sample.background.energy / len(self.window.times)
        return float(
            np.sqrt(variance if np.isfinite(variance) else 1 / self.window.nave)
        )


@dataclass(frozen=True)
class Pool:
    """What the solver fits. The model has the first input's locations."""

    model: Model
    sample: Sample

    @classmethod
    def of(cls, inputs: Sequence[Input], searched: Array) -> Self:
        """Join some inputs, to search some of the locations that they share."""
        shared = shared_locations([x.link for x in inputs])
        sets = _alike_sets(inputs, shared)
        models = [_pooled([x.link.model for x in members]) for members in sets]
        samples = list(map(_side_by_side, models, sets))
        if len(sets) == 1:
            return cls(models[0].subset(searched), samples[0])

        links = [members[0].link for members in sets]
        whole, seen = _shared_space(models, links, shared)
        model = whole.subset(searched)
        probes = searched[model.space().probes]
        parts = []
        for own, link, sample, matrix in zip(models, links, samples, seen, strict=True):
            fields = StoredTopographies(link.fields(probes, own.noise.whitener))
            dictionary = Dictionary.build(fields, whole.grid.pos[probes])
            parts.append(Part(sample, Space(dictionary, own.head), matrix))
        return cls(model, joined(parts))


def shared_locations(links: Sequence[Link]) -> Array:
    """Return the first input's locations that all others have too."""
    return np.flatnonzero(np.all([link.locations >= 0 for link in links], axis=0))


def some_of(model: Model, shared: Array) -> Array:
    """Return shared locations whose fields stand for all."""
    return shared[all_over(model.lead_field.subset(shared))]


def _alike_sets(inputs: Sequence[Input], shared: Array) -> list[list[Input]]:
    some = shared[:: 1 + len(shared) // N_COMPARED]
    sets: list[list[Input]] = []
    for new in inputs:
        own = next((x for x in sets if _are_alike(x[0], new, some)), None)
        if own is None:
            sets.append([new])
        else:
            own.append(new)
    return sets


def _are_alike(one: Input, other: Input, some: Array) -> bool:
    """Return whether two inputs have the same sensors and nearly the same noise."""
    if one.model.channels.names != other.model.channels.names:
        return False
    whitener = one.model.noise.whitener
    if not is_same_noise(whitener, other.model.noise.whitener):
        return False
    fields, others = (
        np.nan_to_num(x.link.fields(some, whitener)) for x in (one, other)
    )
    return bool(np.sum((fields - others) ** 2) <= SAME_FIELDS * np.sum(fields**2))


def _pooled(models: Sequence[Model]) -> Model:
    """Return the first of some models, under the pooled noise of all."""
    first = models[0]
    noises = [model.noise for model in models]
    if all(np.array_equal(x.whitener, first.noise.whitener) for x in noises):
        return first
    variances, axes = pooled_axes([x.whitener * first.noise.scale for x in noises])
    counts = [x.n_samples for x in noises]
    noise = replace(
        first.noise,
        whitener=axes / np.sqrt(variances)[:, None] / first.noise.scale,
        axes=axes,
        variances=variances,
        measured=all(x.measured for x in noises),
        own=next((x.own for x in noises if x.own), None),
        n_samples=sum(counts) if all(x.own for x in noises) else min(counts),
    )
    return first.whitened_by(first.channels, noise, first.lead_field.rows)


def _side_by_side(model: Model, inputs: Sequence[Input]) -> Sample:
    """Return inputs under a model's whitener, each in units of its own noise."""
    whites = []
    trials = []
    references = []
    for each in inputs:
        sample = each.window.sample
        matrix = model.noise.whitener @ each.model.noise.colorer
        matrix /= each.level * np.median(np.linalg.svd(matrix, compute_uv=False))
        whites.append(matrix @ sample.white)
        own = sample.reference
        if own is not None:
            variance = own.variance / each.level**2
            baseline = matrix @ own.baseline
            references.append(replace(own, baseline=baseline, variance=variance))
        if sample.n_trials > 1:
            trials.append(whites[-1] + sample.deviations(matrix))
    white = np.hstack(whites)
    return Sample(
        white,
        model.noise.background(1.0 if model.noise.measured else np.inf, white),
        side_by_side(trials) if len(trials) == len(inputs) else None,
        Reference.joined(references) if len(references) == len(inputs) else None,
        of_people=inputs[0].window.sample.of_people,
    )


def _shared_space(
    models: Sequence[Model], links: Sequence[Link], shared: Array
) -> tuple[Model, list[Array]]:
    """Return a model of the few dimensions that all models' whitened fields fill.

    Also return the matrix that gives each one's own fields from those.
    """
    first = links[0].first
    some = some_of(first, shared)
    whiteners = [model.noise.whitener for model in models]
    blocks = [
        np.nan_to_num(x.fields(some, y)) for x, y in zip(links, whiteners, strict=True)
    ]
    sizes = [np.linalg.norm(x) for x in blocks]  # each set is to have the same say
    stacked = np.concatenate(
        [x / y for x, y in zip(blocks, sizes, strict=True)], axis=2
    )
    axes, fractions = principal_axes(stacked)
    axes = axes[fractions > EMPTY]
    each = np.split(axes, np.cumsum([len(x) for x in whiteners])[:-1], axis=1)

    gain = np.zeros((*first.lead_field.shape[:2], len(axes)), np.float32)
    arrays = []
    for model, link, own, size in zip(models, links, each, sizes, strict=True):
        link.add_to(gain, shared, own @ model.noise.whitener / size)
        arrays.append(model.sensors.through(own / size, own.T * size))
    sensors = Sensors.stacked(arrays)
    is_measured = all(model.noise.measured for model in models)
    has_eeg = any("eeg" in model.channels.types for model in models)
    whole = first.with_fields(gain, sensors, has_eeg=has_eeg, measured=is_measured)
    return whole, [np.sqrt(len(each)) * x.T for x in each]
