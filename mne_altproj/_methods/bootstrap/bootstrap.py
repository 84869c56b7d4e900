"""How a fit varies when its epochs are resampled."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from ..._docs import fill_doc
from ..._logging import verbose
from ..._numerics.common.arrays import Array, distances, largest
from ..._numerics.common.interpolation import LocalField
from ..._numerics.solver.task import Sample, Solution, Space, Task
from ..._parallel import parallel_map
from ..._prepare.checks import RandomState, check_count, check_number, check_type
from ..._prepare.data import Data
from ..._prepare.model import Model
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import Placed
from ..._prepare.sources.grid import Labels
from ..._prepare.whiten import window_of
from ..dipoles.problem import DipoleOptions
from ..options import MAX_ITER, MAX_SOURCES, checked_search
from ..refinement.numerics.local import refine_locally
from .result import DipoleBootstrap

# Fewer epochs have too few distinct resamples for a 95th percentile.
MIN_EPOCHS = 5
# The locations that the lead field is interpolated from.
N_AROUND = 100


@fill_doc
@verbose
def bootstrap_ap(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    n_resamples: int = 200,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    max_distance: float = 0.02,
    search: str = "pairs",
    model_error: float | str = "auto",
    symmetric: bool = False,
    rotating: bool = False,
    max_dipoles: int = MAX_SOURCES,
    max_iter: int = MAX_ITER,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> DipoleBootstrap:
    """Bootstrap the positions of dipoles over trials.

    Each resample's search starts from the average's sources, if all of those are
    sure. In a volume with free orientation, each resample's dipoles also leave
    the grid.

    Parameters
    ----------
    epochs : mne.Epochs
        Five or more trials of one condition.
    $forward
    $noise_cov
    n_dipoles : int | "auto"
        The number of dipoles. ``"auto"`` selects it again in each resample.
    $window
    n_resamples : int
        The number of resamples, each drawn with replacement.
    $random_state
    $n_jobs
    max_distance : float
        A source recurs in a resample if its matched dipole lies within this distance,
        in m.
    $search
    $model_error
    $shape
    $max_dipoles
    $max_iter
    $model_options
    $verbose

    Returns
    -------
    bootstrap : DipoleBootstrap
        The fit to the average, and how it varies. A source's ``spread`` is the 95th
        percentile of its distance from the matched dipoles of the resamples. Its
        ``recurrence`` is the fraction of resamples with a match within
        ``max_distance``.

    Examples
    --------
    >>> epochs, forward, noise_cov = datasets.load_visual()
    >>> window = dict(tmin=0.15, tmax=0.22, verbose="error")
    >>> bootstrap = bootstrap_ap(epochs, forward, None, 1, n_resamples=20, **window)
    >>> bootstrap.pos.shape
    (20, 1, 3)
    """
    check_type(epochs, mne.BaseEpochs, "epochs")
    n_resamples = check_count(n_resamples, "n_resamples")
    max_distance = check_number(max_distance, "max_distance, in m,", high=0.2)
    rng = np.random.default_rng(random_state)
    how = checked_search(search, max_iter)
    options = DipoleOptions(
        n_dipoles, max_dipoles, how, model_error, symmetric, rotating
    )
    data = Data.of(epochs, tmin, tmax)
    n = data.evoked.nave
    if n < MIN_EPOCHS:
        raise ValueError(
            f"A bootstrap needs at least {MIN_EPOCHS} epochs, and there are {n}. "
            "refine_dipoles gives confidence intervals from an average."
        )
    model = prepare(data, forward, noise_cov, label, rank, reduce_rank, ica)
    problem = options.problem(model)
    mean = window_of(model, data)
    solution = problem.task.solve(problem.space, mean.sample)
    dipoles = problem.result(mean, solution)
    dipoles._announce()

    draws = rng.multinomial(n, np.full(n, 1 / n), n_resamples) / n
    n_found = len(solution.fit.sources)
    task = replace(problem.task, maps=False, n_in_average=n_found, start=solution.start)
    sample = mean.sample
    tasks = [(task, problem.space, sample, draw) for draw in draws]
    solutions = parallel_map(_refit, tasks, n_jobs, "Resampling")
    placed = [problem.placed(solution) for solution in solutions]
    locations = [np.array([x.location for x in row], int) for row in placed]
    pos = [np.reshape([x.pos for x in row], (-1, 3)) for row in placed]
    whole = model.whole or model
    is_free = whole.lead_field.shape[1] == 3
    if whole.grid.kind == "volume" and is_free and len(whole.axes) >= N_AROUND:
        # As in the search, only the dimensions that topographies fill are fitted.
        axes = model.head.axes
        local = cache(partial(_local_field, whole, axes))
        sensors = model.sensors.through(axes, axes.T)
        drops_radial = bool(model.drops_radial)
        settings = sensors, options.model_error, drops_radial, problem.shape.parameters
        moves = [
            (sample, draw, axes, row, [local(x.location) for x in row], *settings)
            for draw, row in zip(draws, placed, strict=True)
        ]
        pos = list(parallel_map(_off_grid, moves, n_jobs, "Leaving the grid"))
    result = DipoleBootstrap(dipoles, locations, pos, max_distance)
    logger.info(f"Made {result}")
    return result


def _refit(task: Task, space: Space, mean: Sample, draw: Array) -> Solution:
    return replace(task.solve(space, mean.resampled(draw)), summary=None)


def _local_field(model: Model, axes: Array, location: int) -> LocalField:
    centre = model.grid.pos[location]
    near = largest(-distances(model.grid.pos, centre), N_AROUND)
    blocks = model.axes[near].mT @ model.lead_field.along(axes).blocks(near)
    finite = np.isfinite(blocks).all(axis=(1, 2))
    return LocalField.fit(centre, model.grid.pos[near[finite]], blocks[finite])


def _off_grid(
    mean: Sample, draw: Array, axes: Array, placed: list[Placed], *settings: Any
) -> Array:
    pos, ori = np.reshape([(x.pos, x.ori) for x in placed], (-1, 2, 3)).swapaxes(0, 1)
    sample = mean.resampled(draw)
    sample = Sample(axes @ sample.white, sample.background)
    return refine_locally(sample, pos, ori, *settings)
