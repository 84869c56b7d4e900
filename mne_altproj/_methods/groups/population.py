"""People as the trials of one average, so that how they differ is its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._numerics.common.arrays import Array
from ..._numerics.common.covariance import contrasts, cosine_terms
from ..._numerics.common.own_covariance import estimated
from ..._numerics.search.significance import Background
from ..._numerics.solver.head import unit_blocks
from ..._numerics.solver.task import Reference, Sample
from ..._prepare.model import Model
from ..._prepare.sensors.channels import positions
from ..._prepare.window import Window
from .links import Link
from .numerics.flips import p_shared
from .numerics.sensors import carrier, huber_weights
from .pool import Input, shared_locations, some_of

# Times that agree to this fraction of a sample are the same.
SAME_TIME = 0.01
# Added to the people's differences, as a fraction of the data's variance, in case a
# simulation has none.
LEAST_NOISE = 1e-8
# The places at which the test for a response looks.
N_PROBES = 200


@dataclass(frozen=True)
class Population:
    """The mean of some people in each condition, on the sensors of one of them."""

    conditions: list[Input]
    p_value: float  # of "the population has no mean response"

    @classmethod
    def of(cls, people: Sequence[Sequence[Input]]) -> Self:
        """Average people, each of whom has some inputs."""
        inputs = [each for person in people for each in person]
        shared = shared_locations([x.link for x in inputs])
        reference = max(inputs, key=lambda x: x.model.rank)
        some = some_of(reference.link.first, shared)
        carriers = {x.name: _carrier(x, reference, some) for x in inputs}

        conditions = _conditions(people)
        data = [_carried(condition, carriers) for condition in conditions]
        weights = huber_weights(np.concatenate(data, axis=2))
        data = [weights[:, None, None] * x for x in data]
        everything = np.concatenate(data, axis=2)
        whitener = _whitener(everything, reference, some)

        noise = reference.model.noise
        forth = whitener * np.sqrt(noise.variances)
        sensors = reference.model.sensors.through(forth, np.linalg.inv(forth))
        first = reference.link.first
        means = []
        for i, (condition, own) in enumerate(zip(conditions, data, strict=True)):
            gain = np.zeros((*first.lead_field.shape[:2], len(whitener)), np.float32)
            for weight, person in zip(weights, condition, strict=True):
                share = weight / len(condition) / len(person)
                for each in person:
                    each.link.add_to(
                        gain, shared, share * whitener @ carriers[each.name]
                    )
            has_eeg = "eeg" in reference.model.channels.types
            model = first.with_fields(gain, sensors, has_eeg=has_eeg, measured=True)
            window = _window(whitener @ own, condition[0][0].window)
            means.append(Input(f"{i}", model, window, Link.between(model, model)))
        within = _within_people(inputs, carriers)
        probes = some[:: 1 + len(some) // N_PROBES]
        blocks = reference.link.fields(probes, within @ _basis(reference.model))
        return cls(means, p_shared(within @ everything, np.nan_to_num(blocks)))


def _conditions(people: Sequence[Sequence[Input]]) -> list[list[Sequence[Input]]]:
    """Return, for each condition, the inputs of each person that are averaged in it.

    Everybody's first input is one condition, and so on. If people have different
    numbers of inputs, nothing says which belong together, and all are averaged.
    """
    if len({len(person) for person in people}) > 1:
        return [list(people)]
    return [[[each] for each in inputs] for inputs in zip(*people, strict=True)]


def _basis(model: Model) -> Array:
    """Return rows that take channels to the dimensions that a model keeps."""
    return np.sqrt(model.noise.variances)[:, None] * model.noise.whitener


def _carrier(own: Input, reference: Input, some: Array) -> Array:
    """Return the matrix from an input's channels to the reference's dimensions."""
    basis = _basis(own.model)
    wanted = _basis(reference.model)
    names = own.model.channels.names
    theirs = reference.model.channels.names
    both = [name for name in names if name in theirs]
    to_channels = own.model.noise.colorer / np.sqrt(own.model.noise.variances)
    by_name = wanted[:, positions(both, theirs)] @ to_channels[positions(both, names)]

    fields = np.nan_to_num(own.link.fields(some, basis))
    targets = np.nan_to_num(reference.link.fields(some, wanted))
    sizes = np.linalg.norm(targets, axis=(1, 2), keepdims=True)
    scales = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 0)
    fields, targets = (np.concatenate(scales * x) for x in (fields, targets))
    return np.array(carrier(fields, targets, by_name) @ basis)


def _carried(condition: list[Sequence[Input]], carriers: dict[str, Array]) -> Array:
    """Return each person's data at the times that all have, (n, m, n_times)."""
    from scipy.interpolate import make_interp_spline

    windows = [each.window for person in condition for each in person]
    times = windows[0].times
    slack = (1 - SAME_TIME) / min(window.sfreq for window in windows)
    start = max(window.times[0] for window in windows) - slack
    end = min(window.times[-1] for window in windows) + slack
    times = times[(start < times) & (times < end)]
    if not len(times):
        raise ValueError(
            "The people's windows have no time in common. List everybody's conditions "
            "in the same order, and give one tmin and tmax."
        )

    def carried(each: Input) -> Array:
        data = carriers[each.name] @ each.window.measured
        own = each.window.times
        line = make_interp_spline(own, data, k=min(1, len(own) - 1), axis=1)
        return np.asarray(line(times.clip(own[0], own[-1])))

    return np.array([np.mean(list(map(carried, x)), axis=0) for x in condition])


def _within_people(inputs: Sequence[Input], carriers: dict[str, Array]) -> Array:
    """Return the whitener of the inputs' own noise, which holds no response."""
    roots = [carriers[x.name] @ x.model.noise.colorer for x in inputs]
    covariance = sum(root @ root.T / np.vdot(root, root) for root in roots)
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _whitener(people: Array, reference: Input, some: Array) -> Array:
    """Return the whitener of how people (n, m, n_times) differ."""
    model = reference.model
    fields = np.concatenate(unit_blocks(reference.link.fields(some, _basis(model))))
    segments = cosine_terms(contrasts(people, np.zeros(len(people))))
    size = np.sqrt(np.mean(people**2))
    jitter = np.random.default_rng(0).standard_normal(segments.shape)
    segments = segments / size + np.sqrt(LEAST_NOISE) * jitter
    covariance = estimated(segments, fields, model.noise.axes.T)[0]
    return np.linalg.inv(size * np.linalg.cholesky(covariance))


def _window(people: Array, like: Window) -> Window:
    """Return the mean of whitened people (n, m, n_times), with them as its trials."""
    n, _, n_times = people.shape
    white = people.mean(axis=0)
    reference = Reference(white[:, :0], 1 / n, is_own=True)
    own = like.sample.reference
    if own is not None:
        reference = replace(reference, band=own.band, n_brief=own.n_brief)
    sample = Sample(white, Background(n_times / n), people, reference, of_people=True)
    return Window.of_sample(sample, like.sfreq, np.eye(len(white)))
