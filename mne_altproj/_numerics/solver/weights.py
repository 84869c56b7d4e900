"""Weights under which least squares follows the likelihood, for dipoles off the grid.

A descent needs one covariance in time and one in space. In time, each component is
scaled to its noise and sensor errors. In space, each source's extent is allowed for
along every time course, which errs on the safe side.
"""

from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..common.threads import one_thread
from ..search.alternating import OFF_GRID
from .components import Components
from .head import HeadFields, Sensors, unit_blocks
from .likelihood import SPARE_COMPONENTS, Likelihood
from .sample import Sample
from .space import Site


@one_thread
def weighted(
    sample: Sample,
    sensors: Sensors,
    own: Array,
    around: Array,
    model_error: float | None,
) -> tuple[Array, Array]:
    """Return the data weighted in time, and F for their covariance I + F'F in space.

    ``own`` (n, k, rank) has each dipole's topography, and then its changes with the
    parameters that are fitted. ``around`` (n, n_points, 3, rank) surrounds each.
    """
    white = sample.white
    head = HeadFields.of(np.concatenate([own, *around.swapaxes(0, 1)], axis=1), sensors)
    # The rest of the head is not known here.
    head = replace(head, widespread=0 * head.widespread, rough=0 * head.rough)
    data = Components.of(sample, head, len(own) + SPARE_COMPONENTS)
    sites = [
        Site.of(
            OFF_GRID,
            np.zeros(3),
            rows[None],
            unit_blocks(near @ head.axes.T),
            head,
            radial=False,
        )
        for rows, near in zip(own, around, strict=True)
    ]
    state = Likelihood(data, model_error).at(sites, list(own[:, :1])).state
    noise = np.maximum(data.each(state.level, 0), data.floor)
    change = np.sqrt(data.floor / noise) - 1
    sizes = np.sqrt(state.extent * np.sum(state.courses**2 / noise, axis=1))
    factors = sizes[:, None, None] * state.stacked("rows")[:, own.shape[1] :]
    in_time = white + (white @ data.courses.T * change) @ data.courses
    return in_time, (factors @ head.axes).reshape(-1, len(white))
