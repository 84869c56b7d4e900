"""Refinement in a volume grid's own lead field, without a head model."""

from functools import partial
from typing import Any

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.interpolation import LocalField, local_fields
from ...._numerics.common.threads import one_thread
from ...._numerics.geometry.skull import Skull
from ...._numerics.solver.task import Sample, Sensors
from .parts import SteadyParts
from .weighted import Refinement

# A dipole starts within half a grid step of its best place, and is there in a few
# steps.
N_STEPS = 5


@one_thread
def refine_locally(
    sample: Sample,
    pos: Array,
    ori: Array,
    models: list[LocalField],
    sensors: Sensors,
    model_error: float | None,
    drop_radial: bool,
    parameters: dict[str, Any],
) -> Array:
    """Return the positions (n, 3) that fit best in each dipole's local model."""
    if not len(pos):
        return pos
    fields_at = partial(local_fields, models)
    movable = np.ones(len(pos), bool)
    split = SteadyParts.of(
        pos, ori, movable, fields_at(pos), parameters, drop_radial=drop_radial
    )
    start = split.state(fields_at, sample.white)
    assert start is not None
    reduce_rank = drop_radial and not split.rotating.any()
    refinement = Refinement(
        fields_at,
        Skull(np.zeros(3)),
        0,
        N_STEPS,
        reduce_rank,
        model_error,
        sensors,
        sample.background,
    )
    end = refinement.run(start)[0]
    moves = end.pos[np.unique(split.owner, return_index=True)[1]] - pos
    # The polynomial holds only among the locations that it was fitted to.
    excess = np.linalg.norm(moves, axis=1) / [model.reach for model in models]
    return pos + moves / excess.clip(1)[:, None]
