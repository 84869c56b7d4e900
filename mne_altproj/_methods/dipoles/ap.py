"""Alternating Projection: a joint fit of several dipoles."""

from typing import Literal, Unpack, overload

import mne

from ..._docs import fill_doc
from ..._logging import verbose
from ..._parallel import parallel_map, ticking
from ..._prepare.checks import check_type
from ..._prepare.data import Data, Inst
from ..._prepare.findings import announce_all
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import Known
from ..._prepare.sources.grid import Labels
from ..._prepare.whiten import window_of, windows_of
from ..._results.dipole_set import DipoleSet
from ..options import MAX_ITER, MAX_SOURCES, TOL, SharedOptions, checked_search
from .problem import DipoleOptions


class _ApOptions(SharedOptions, total=False):
    search: str
    model_error: float | str
    symmetric: bool
    rotating: bool
    known: Known | None
    max_iter: int
    tol: float


@overload
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[False] = ...,
    **options: Unpack[_ApOptions],
) -> DipoleSet: ...
@overload
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[True] = ...,
    **options: Unpack[_ApOptions],
) -> tuple[DipoleSet, mne.Evoked]: ...
@overload
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: bool = ...,
    **options: Unpack[_ApOptions],
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]: ...
@fill_doc
@verbose
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    return_residual: bool = False,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    search: str = "pairs",
    model_error: float | str = "auto",
    symmetric: bool = False,
    rotating: bool = False,
    known: Known | None = None,
    max_dipoles: int = MAX_SOURCES,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]:
    """Fit several dipoles jointly, by Alternating Projection.

    The dipoles come from one posterior over the whole time window, so correlated and
    synchronous sources are found like any others. Each gets a probability and an error
    bar.

    Parameters
    ----------
    $evoked
    $forward
    $noise_cov
    $n_dipoles
    $return_residual
    $window
    $ap_options
    $model_options
    $verbose

    Returns
    -------
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first. Its table has ``probability``
        and ``radius_95_mm``. It is empty if there is no response.
    $residual

    References
    ----------
    A. Adler, M. Wax and D. Pantazis. Brain source localization by alternating
    projection. IEEE ISBI, 2022. doi:10.1109/ISBI52829.2022.9761604

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis()
    >>> dipoles = apply_ap(evoked, forward, noise_cov, tmin=0.05, tmax=0.15)
    >>> len(dipoles)
    2
    """
    how = checked_search(search, max_iter, tol)
    options = DipoleOptions(
        n_dipoles, max_dipoles, how, model_error, symmetric, rotating, known
    )
    data = Data.of(evoked, tmin, tmax)
    model = prepare(data, forward, noise_cov, label, rank, reduce_rank, ica)
    problem = options.problem(model)
    window = window_of(model, data)

    with ticking("Fitting dipoles") as tick:
        solution = problem.task.solve(problem.space, window.sample, tick)

    model.release()
    dipoles = problem.result(window, solution)
    dipoles._announce()
    return (dipoles, dipoles._residual(data.evoked)) if return_residual else dipoles


@fill_doc
@verbose
def apply_ap_epochs(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    n_jobs: int | None = None,
    search: str = "pairs",
    model_error: float | str = "auto",
    symmetric: bool = False,
    rotating: bool = False,
    known: Known | None = None,
    max_dipoles: int = MAX_SOURCES,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> list[DipoleSet]:
    """Fit dipoles to each epoch, preparing the forward once.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials.
    $forward
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. Omit it with an operator. Otherwise
        ``None`` estimates it from the epochs' baselines.
    n_dipoles : int | "auto"
        The number of dipoles in each epoch. ``"auto"`` estimates it in each, as
        :func:`apply_ap` does.
    $window
    $n_jobs
    $ap_options
    $model_options
    $verbose

    Returns
    -------
    fits : list of DipoleSet
        One fit for each epoch that is not rejected, in their order.

    Examples
    --------
    >>> epochs, forward, noise_cov = datasets.load_visual()
    >>> window = dict(tmin=0.1, tmax=0.15, verbose="error")  # single trials are noisy
    >>> fits = apply_ap_epochs(epochs[:5], forward, noise_cov, 1, **window)
    >>> len(fits)
    5
    """
    check_type(epochs, mne.BaseEpochs, "epochs")
    how = checked_search(search, max_iter, tol)
    options = DipoleOptions(
        n_dipoles, max_dipoles, how, model_error, symmetric, rotating, known
    )
    data = Data.of(epochs, tmin, tmax)
    model = prepare(
        data, forward, noise_cov, label, rank, reduce_rank, ica, single_trials=True
    )
    problem = options.problem(model)
    windows = windows_of(model, data)
    tasks = [(problem.space, window.sample) for window in windows]
    solutions = parallel_map(problem.task.solve, tasks, n_jobs, "Fitting epochs")
    fits = [problem.result(*x) for x in zip(windows, solutions, strict=True)]
    announce_all([fit._findings for fit in fits], "epochs")
    return fits
