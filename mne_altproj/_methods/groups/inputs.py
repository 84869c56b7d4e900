"""The lists that a joint fit takes, checked and prepared one input at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from typing import Any, Self, TypeAlias

import mne
import numpy as np

from ..._advice import Advice
from ..._numerics.common.arrays import Array
from ..._prepare.data import Data
from ..._prepare.findings import Finding
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.placement import check_shared_position
from ..._prepare.whiten import window_of
from .links import Link
from .numerics.pooling import are_new
from .pool import Input

Forwards: TypeAlias = mne.Forward | APOperator | Sequence[mne.Forward | APOperator]

# Fewer people show too little of how people differ.
MIN_PEOPLE = 3


@dataclass(frozen=True)
class Inputs:
    """The inputs of a joint fit."""

    all: list[Input]
    people: list[list[Input]]  # all are one person's, unless the user says otherwise
    new: list[Input]  # those that are no sum or contrast of a person's earlier ones
    searched: Array  # the first input's locations that all have, within their labels
    infos: list[mne.Info]
    forwards: list[Any]

    @classmethod
    def of(
        cls,
        evokeds: Any,
        forward: Any,
        noise_cov: Any,
        subjects: Any,
        window: tuple[Any, Any],
        preparation: tuple[Any, ...],
    ) -> Self:
        """Prepare each input; ``preparation`` has the last arguments of ``prepare``."""
        n = _count(evokeds)
        forwards = _one_each(forward, n, "forward")
        covs = _one_each(noise_cov, n, "noise_cov")
        numbers = [list(range(n))] if subjects is None else _by_person(subjects, n)
        inputs: list[Input] = []
        averages = []
        infos = []
        for i, inst in enumerate(evokeds):
            comment = getattr(inst, "comment", None)
            name = f"evokeds[{i}]" + f" ({comment!r})" * bool(comment)
            with _naming(name):
                data = Data.of(inst, *window)
                model = prepare(data, forwards[i], covs[i], *preparation)
                link = Link.between(inputs[0].model if inputs else model, model)
                inputs.append(Input(name, model, window_of(model, data), link))
            averages.append(data.average(model.channels))
            infos.append(data.evoked.info)

        # A contrast of other inputs would count their noise twice.
        new = [
            i for x in numbers for i in compress(x, are_new([averages[i] for i in x]))
        ]
        people = [[inputs[i] for i in own] for own in numbers]
        kept = [inputs[i] for i in sorted(new)]
        return cls(inputs, people, kept, _searched(inputs), infos, forwards)

    def check_position(self, i: int) -> Finding:
        """Check an input's head position against earlier ones' of the same forward."""
        others = {
            self.all[j].name: self.infos[j]
            for j in range(i)
            if self.forwards[j] is self.forwards[i]
        }
        model = self.all[i].model
        return check_shared_position(
            self.infos[i], others, model.channels, model.grid.pos
        )


def _count(evokeds: Any) -> int:
    if not isinstance(evokeds, list | tuple):
        raise TypeError(
            "evokeds must be a list of Evoked or Epochs, not "
            f"{type(evokeds).__name__}. Of epochs with several events, pass [epochs[x] "
            "for x in epochs.event_id]."
        )
    if not evokeds:
        raise ValueError("evokeds is empty. Pass at least one input.")
    return len(evokeds)


def _one_each(value: Any, n: int, name: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * n
    if len(value) != n:
        raise ValueError(
            f"evokeds has {n} inputs, and {name} has {len(value)}. Pass one {name} for "
            "all, or one for each."
        )
    return list(value)


def _by_person(subjects: Any, n: int) -> list[list[int]]:
    """Return the numbers of each person's inputs."""
    labels = np.array(subjects, object)
    if labels.ndim != 1:
        raise TypeError(
            "subjects must be a list with a name or a number for each input, such as "
            f"['01', '01', '02', '02'], not {subjects!r}."
        )
    if len(labels) != n:
        raise ValueError(
            f"evokeds has {n} inputs, and subjects has {len(labels)} labels. Give one "
            "for each input, and repeat it for a person's conditions."
        )
    people: dict[Any, list[int]] = {}
    for i, label in enumerate(labels):
        if label is None or label != label:
            raise ValueError(f"subjects[{i}] is {label}. Say whose that input is.")
        people.setdefault(label, []).append(i)
    if len(people) < MIN_PEOPLE:
        raise ValueError(
            f"subjects names {len(people)} people, who say nothing of a population. "
            f"Pass at least {MIN_PEOPLE}, or leave out subjects to fit just these."
        )
    return list(people.values())


def _searched(inputs: Sequence[Input]) -> Array:
    """Return the first input's locations that lie within every input's label."""
    each = [
        np.flatnonzero(np.isin(x.link.locations, x.model.lead_field.locations))
        for x in inputs
    ]
    searched: Array = reduce(np.intersect1d, each)
    if not len(searched):
        raise ValueError(
            "The inputs' operators were made for labels that do not overlap. Give all "
            "the same one."
        )
    return searched


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Say which input an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = error.args[0] if len(error.args) == 1 else str(error)
        remedies = text, getattr(text, "for_command", text)
        raise type(error)(Advice.of(f"With {name}:", *remedies)) from None
