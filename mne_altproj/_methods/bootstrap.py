"""How a fit varies when its epochs are resampled."""

from dataclasses import replace

import mne
import numpy as np
from mne.utils import logger

from .._numerics.arrays import Array
from .._numerics.dictionary import Dictionary
from .._numerics.least_squares import LeastSquares
from .._parallel import parallel_map
from .._prepare.checks import Seed, check_count, check_number, check_type
from .._prepare.grid import Labels
from .._prepare.noise import Rank
from .._prepare.operator import APOperator, prepare
from .._results.bootstrap import DipoleBootstrap
from .counting import MAX_SOURCES, Count
from .plan import Plan
from .searching import Problem, Search

# Fewer epochs have too few distinct resamples for a 95th percentile.
MIN_EPOCHS = 5


@mne.verbose
def bootstrap_ap(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    n_resamples: int = 200,
    random_state: Seed = None,
    n_jobs: int | None = None,
    max_distance: float = 0.02,
    search: str = "pairs",
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    verbose: bool | str | int | None = None,
) -> DipoleBootstrap:
    """Fit the average of some epochs, and then averages of resampled epochs.

    Parameters
    ----------
    epochs : mne.Epochs
        Five or more trials of one condition, cropped to the time window.
    forward : mne.Forward | APOperator
        As in :func:`apply_ap`.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`.
    n_dipoles : int | "auto"
        The number of dipoles; ``"auto"`` counts them again in each resample.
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
    max_dipoles : int
        As in :func:`apply_ap`.
    label : mne.Label | list of mne.Label | None
        Search only the cortex within these labels.
    rank : None | "info" | "full" | dict
        The rank of the noise covariance; see :func:`make_ap_operator`.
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
    how, rng = Search.checked(search), np.random.default_rng(random_state)
    count = Count.checked("dipoles", n_dipoles, max_dipoles, forward, noise_cov)
    model = prepare(epochs.info, forward, noise_cov, label, rank)
    plan, windows = Plan.checked(model, count, how), model.windows(epochs)
    if (n := len(windows)) < MIN_EPOCHS:
        raise ValueError(
            f"A bootstrap needs at least {MIN_EPOCHS} epochs, and there are {n}. "
            "refine_dipoles gives confidence limits from an average."
        )
    trials = np.array([window.white for window in windows])
    comment = " + ".join(dict.fromkeys(window.comment for window in windows))
    mean = replace(windows[0], white=trials.mean(axis=0), nave=n, comment=comment)
    dipoles = plan.finish(model, mean, *plan.run(model.dictionary, mean.white))
    draws = rng.multinomial(n, np.full(n, 1 / n), n_resamples)
    tasks = [(plan, model.dictionary, trials, draw) for draw in draws]
    found = parallel_map(_refit, tasks, n_jobs, "Resampling")
    locations = [model.gain.locations[index] for index in found]
    result = DipoleBootstrap(dipoles, locations, max_distance)
    logger.info(f"Made {result}")
    return result


def _refit(plan: Plan, dictionary: Dictionary, trials: Array, draw: Array) -> Array:
    criterion = LeastSquares(dictionary, np.tensordot(draw, trials, 1))
    fit = plan.count.fit(plan.search, Problem.least_squares(criterion))[0]
    return np.array([source.index for source in fit.sources], int)
