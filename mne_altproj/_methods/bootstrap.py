"""How a fit varies when its epochs are resampled."""

from dataclasses import replace

import mne
import numpy as np
from mne.utils import logger

from .._numerics.arrays import Array
from .._numerics.dictionary import Dictionary
from .._numerics.solve import Sample, Task
from .._parallel import parallel_map
from .._prepare.checks import Seed, check_count, check_number, check_type
from .._prepare.cleaning import ICAs
from .._prepare.data import Data
from .._prepare.grid import Labels
from .._prepare.noise import Rank
from .._prepare.operator import APOperator, prepare
from .._results.bootstrap import DipoleBootstrap
from .options import MAX_SOURCES, Count, checked_search, checked_share
from .plan import Plan

# Fewer epochs have too few distinct resamples for a 95th percentile.
MIN_EPOCHS = 5


@mne.verbose
def bootstrap_ap(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    n_resamples: int = 200,
    random_state: Seed = None,
    n_jobs: int | None = None,
    max_distance: float = 0.02,
    search: str = "pairs",
    model_error: float | str = "auto",
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> DipoleBootstrap:
    """Fit the average of some epochs, and then averages of resampled epochs.

    Parameters
    ----------
    epochs : mne.Epochs
        Five or more trials of one condition.
    forward : mne.Forward | APOperator
        As in :func:`apply_ap`.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`.
    n_dipoles : int | "auto"
        The number of dipoles; ``"auto"`` counts them again in each resample.
    tmin : float | None
        As in :func:`apply_ap`.
    tmax : float | None
        As in :func:`apply_ap`.
    n_resamples : int
        The number of resamples, each drawn with replacement.
    random_state : int | numpy.random.Generator | None
        The seed. The result does not depend on ``n_jobs``.
    n_jobs : int | None
        The number of joblib workers; -1 uses every core.
    max_distance : float
        A source recurs in a resample if its partner lies within this distance, in m.
    search : "pairs" | "single" | "exhaustive"
        As in :func:`apply_ap`.
    model_error : float | "auto"
        As in :func:`apply_ap`.
    max_dipoles : int
        As in :func:`apply_ap`.
    label : mne.Label | list of mne.Label | None
        Search only the cortex within these labels.
    rank : None | "info" | "full" | dict
        The rank of the noise covariance; see :func:`make_ap_operator`.
    reduce_rank : bool | "auto"
        As in :func:`apply_ap`.
    ica : mne.preprocessing.ICA | list of mne.preprocessing.ICA | None
        As in :func:`apply_ap`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    bootstrap : DipoleBootstrap
        The fit to the average, and each source's spread and recurrence.
    """
    check_type(epochs, mne.BaseEpochs, "epochs")
    n_resamples = check_count(n_resamples, "n_resamples")
    max_distance = check_number(max_distance, "max_distance, in m,", high=0.2)
    how, rng = checked_search(search), np.random.default_rng(random_state)
    share = checked_share(model_error, how)
    count = Count.checked("dipoles", n_dipoles, max_dipoles)
    data = Data.of(epochs, tmin, tmax)
    if (n := data.evoked.nave) < MIN_EPOCHS:
        raise ValueError(
            f"A bootstrap needs at least {MIN_EPOCHS} epochs, and there are {n}. "
            "refine_dipoles gives confidence limits from an average."
        )
    model = prepare(
        data,
        forward,
        noise_cov,
        label=label,
        rank=rank,
        reduce_rank=reduce_rank,
        ica=ica,
    )
    plan, mean = Plan.checked(model, count, how, share), model.window(data)
    solution = plan.task.solve(model.dictionary, mean.sample)
    dipoles = plan.finish(model, mean, solution)
    dipoles._announce()
    draws = rng.multinomial(n, np.full(n, 1 / n), n_resamples) / n
    task = replace(plan.task, maps=False)
    sample = replace(mean.sample, background=solution.background.doubled())
    tasks = [(task, model.dictionary, sample, draw) for draw in draws]
    found = parallel_map(_refit, tasks, n_jobs, "Resampling")
    locations = [model.gain.locations[index] for index in found]
    result = DipoleBootstrap(dipoles, locations, max_distance)
    logger.info(f"Made {result}")
    return result


def _refit(task: Task, dictionary: Dictionary, mean: Sample, draw: Array) -> Array:
    assert mean.trials is not None
    sample = Sample(np.tensordot(draw, mean.trials, 1), mean.background)
    fit = task.solve(dictionary, sample).fit
    return np.array([source.index for source in fit.sources], int)
