"""Alternating Projection: a joint fit of several dipoles."""

from typing import Literal, Unpack, overload

import mne

from ..._parallel import parallel_map, ticking
from ..._prepare.artifacts import ICAs
from ..._prepare.checks import check_type
from ..._prepare.data import Data, Inst
from ..._prepare.dipoles import Dipoles
from ..._prepare.findings import announce_all
from ..._prepare.grid import Labels
from ..._prepare.noise import Rank
from ..._prepare.operator import APOperator, prepare
from ..._results.dipole_set import DipoleSet
from ..options import MAX_ITER, MAX_SOURCES, TOL, SharedOptions
from .problem import DipoleOptions


class _Options(SharedOptions, total=False):
    search: str
    model_error: float | str
    symmetric: bool
    rotating: bool
    known: Dipoles | None
    max_iter: int
    tol: float


@overload
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[False] = ...,
    **options: Unpack[_Options],
) -> DipoleSet: ...
@overload
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[True] = ...,
    **options: Unpack[_Options],
) -> tuple[DipoleSet, mne.Evoked]: ...
@overload
def apply_ap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: bool = ...,
    **options: Unpack[_Options],
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]: ...
@mne.verbose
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
    known: Dipoles | None = None,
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

    The dipoles maximize one likelihood over the whole time window, so correlated and
    synchronous sources are found like any others. Each gets an error bar.

    Parameters
    ----------
    evoked : mne.Evoked | mne.Epochs
        The MEG or EEG data. Epochs are averaged, and their trials give the noise that
        the number of sources is tested against.
    forward : mne.Forward | APOperator
        The forward solution, whose orientation (fixed or free) the dipoles take,
        or an operator from :func:`make_ap_operator`.
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. Omit it with an operator. Otherwise
        ``None`` estimates it from five or more epochs, or from the baseline of an
        average. With neither, it uses ad hoc levels and warns.
    n_dipoles : int | "auto"
        The number of dipoles. ``"auto"`` adds sources while each raises the
        likelihood more than noise could. It finds none if there is no signal, and warns
        if a clear signal remains. It needs a covariance, epochs or a baseline.
    return_residual : bool
        Whether to return the residual too.
    tmin : float | None
        The start of the window to fit, in s; by default that of the data. Prefer this
        to cropping: the baseline then shows the noise's level.
    tmax : float | None
        The end of the window.
    search : "pairs" | "single" | "exhaustive"
        ``"single"`` moves one dipole at a time, as published. ``"pairs"`` goes on
        to move two or three at once. ``"exhaustive"`` tries every combination, up to
        50 million (5 million with free orientation).
    model_error : float | "auto"
        The share of a source's energy that a point dipole in this head model may miss.
        Allowing for it keeps a strong source from drawing the dipole of a weak one.
        ``0`` is plain least squares. ``"auto"`` estimates it from the data, up to 0.3,
        but means ``0`` with the ``"single"`` and ``"exhaustive"`` searches.
    symmetric : bool
        Whether sources come in pairs that are mirrored in the brain's midline, each
        dipole with its own orientation and time course. ``n_dipoles`` is then even.
    rotating : bool
        Whether each dipole keeps its place but may turn over time. Its ``amplitude`` is
        then the size of its moment. This needs a forward with free orientation.
    known : mne.Dipole | list of mne.Dipole | None
        Dipoles that keep their position and orientation while ``n_dipoles`` more
        are sought; that may then be zero. They come first in the result, with new
        time courses. They may lie outside ``label``, and up to 10 mm off the grid,
        where their field is interpolated.
    max_dipoles : int
        The most dipoles that ``"auto"`` adds. Reaching it warns.
    max_iter : int
        The most sweeps over all dipoles in one climb.
    tol : float
        A sweep is the last if no dipole changes place, and none gains this share
        of the whitened data's power by turning.
    label : mne.Label | list of mne.Label | str | list of str | tuple | None
        Search only the cortex within these labels, or the named regions of the
        subject's volume atlas in ``SUBJECTS_DIR``. A tuple gives the atlas's file and
        then the names, as in ``("aseg.mgz", ["Left-Hippocampus"])``.
    rank : None | "info" | "full" | dict
        The rank of the noise covariance; see :func:`make_ap_operator`.
    reduce_rank : bool | "auto"
        Whether free dipoles do without their faintest direction. In MEG that is the
        radial one, whose moment would be fitted to noise. ``"auto"`` drops it for MEG
        alone, unless the data clearly call for it; an operator's own choice holds.
    ica : mne.preprocessing.ICA | list of mne.preprocessing.ICA | None
        The ICA that was applied to these data. The topographies in its ``exclude``, and
        any others that the data lack, are projected out of data, forward and
        covariance. For EOG regression, see :func:`make_artifact_projs`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first. Its table has ``radius_95_mm``.
    residual : mne.Evoked
        Only with ``return_residual``: the data less the modelled field, on the
        fitted channels, with projectors applied and EEG on the average reference.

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
    options = DipoleOptions(
        n_dipoles,
        max_dipoles,
        search,
        model_error,
        symmetric,
        rotating,
        known,
        max_iter,
        tol,
    )
    data = Data.of(evoked, tmin, tmax)
    model = prepare(
        data,
        forward,
        noise_cov,
        label=label,
        rank=rank,
        reduce_rank=reduce_rank,
        ica=ica,
    )
    problem, window = options.problem(model), model.window(data)

    with ticking("Fitting dipoles") as tick:
        solution = problem.task.solve(problem.space, window.sample, tick)

    model.release()
    dipoles = problem.result(window, solution)
    dipoles._announce()
    return (dipoles, dipoles._residual(data.evoked)) if return_residual else dipoles


@mne.verbose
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
    known: Dipoles | None = None,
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
    forward : mne.Forward | APOperator
        As in :func:`apply_ap`.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`, but only the epochs' baselines can stand in for it.
    n_dipoles : int | "auto"
        The number of dipoles in each epoch; ``"auto"`` counts them in each.
    tmin : float | None
        As in :func:`apply_ap`.
    tmax : float | None
        As in :func:`apply_ap`.
    n_jobs : int | None
        The number of joblib workers; -1 uses every core.
    search : "pairs" | "single" | "exhaustive"
        As in :func:`apply_ap`.
    model_error : float | "auto"
        As in :func:`apply_ap`.
    symmetric : bool
        As in :func:`apply_ap`.
    rotating : bool
        As in :func:`apply_ap`.
    known : mne.Dipole | list of mne.Dipole | None
        As in :func:`apply_ap`.
    max_dipoles : int
        As in :func:`apply_ap`.
    max_iter : int
        As in :func:`apply_ap`.
    tol : float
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
    options = DipoleOptions(
        n_dipoles,
        max_dipoles,
        search,
        model_error,
        symmetric,
        rotating,
        known,
        max_iter,
        tol,
    )
    data = Data.of(epochs, tmin, tmax)
    model = prepare(
        data,
        forward,
        noise_cov,
        label=label,
        rank=rank,
        reduce_rank=reduce_rank,
        ica=ica,
        single_trials=True,
    )
    problem, windows = options.problem(model), model.windows(data)
    tasks = [(problem.space, window.sample) for window in windows]
    solutions = parallel_map(problem.task.solve, tasks, n_jobs, "Fitting epochs")
    fits = list(map(problem.result, windows, solutions))
    announce_all([fit._findings for fit in fits], "epochs")
    return fits
