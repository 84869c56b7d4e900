"""Alternating Projection: a joint least-squares fit of several dipoles."""

from typing import Any

import mne
from mne.utils import logger

from .._parallel import parallel_map
from .._prepare.checks import check_type
from .._prepare.dipoles import Dipoles
from .._prepare.grid import Labels
from .._prepare.noise import Rank
from .._prepare.operator import APOperator, prepare
from .._results.assemble import residual_of
from .._results.dipole_set import DipoleSet
from .counting import MAX_SOURCES, Count
from .plan import Plan
from .searching import MAX_ITER, TOL, Search


@mne.verbose
def apply_ap(
    evoked: mne.Evoked,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    return_residual: bool = False,
    *,
    search: str = "pairs",
    known: Dipoles | None = None,
    max_dipoles: int = MAX_SOURCES,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    label: Labels = None,
    rank: Rank = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Fit several dipoles jointly, by Alternating Projection.

    The dipoles minimize the whitened residual over the whole time window, so
    correlated and synchronous sources are found like any others.

    Parameters
    ----------
    evoked : mne.Evoked
        The MEG or EEG data. Crop them to choose the time window.
    forward : mne.Forward | APOperator
        The forward solution, whose orientation (fixed or free) the dipoles take,
        or an operator from :func:`make_ap_operator`.
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. Omit it with an operator. Otherwise
        ``None`` uses ad hoc levels, and warns.
    n_dipoles : int | "auto"
        The number of dipoles. ``"auto"`` adds dipoles while each explains more than
        noise and a small head-model error could, and may find none. It needs a
        noise covariance.
    return_residual : bool
        Whether to return the residual too.
    search : "pairs" | "single" | "exhaustive"
        ``"single"`` moves one dipole at a time, as published. ``"pairs"`` goes on
        to move two or three at once, and never fits worse. ``"exhaustive"`` tries
        every combination, up to 50 million (5 million with free orientation).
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
    label : mne.Label | list of mne.Label | None
        Search only the cortex within these labels.
    rank : None | "info" | "full" | dict
        The rank of the noise covariance; see :func:`make_ap_operator`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first.
    residual : mne.Evoked
        Only with ``return_residual``: the data less the modelled field, on the
        fitted channels, with projectors applied and EEG on the average reference.

    References
    ----------
    A. Adler, M. Wax and D. Pantazis. Brain source localization by alternating
    projection.
    """
    check_type(evoked, mne.Evoked, "evoked")
    how = Search.checked(search, max_iter, tol)
    count = Count.checked(
        "dipoles",
        n_dipoles,
        max_dipoles,
        forward,
        noise_cov,
        minimum=int(known is None),
    )
    model = prepare(evoked.info, forward, noise_cov, label, rank)
    plan = Plan.checked(model, count, how, known)
    window = model.window(evoked)
    dipoles = plan.finish(model, window, *plan.run(model.dictionary, window.white))
    logger.info(f"Fitted {dipoles}")
    return (dipoles, residual_of(dipoles, evoked)) if return_residual else dipoles


@mne.verbose
def apply_ap_epochs(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    n_jobs: int | None = None,
    search: str = "pairs",
    known: Dipoles | None = None,
    max_dipoles: int = MAX_SOURCES,
    max_iter: int = MAX_ITER,
    tol: float = TOL,
    label: Labels = None,
    rank: Rank = None,
    verbose: bool | str | int | None = None,
) -> list[DipoleSet]:
    """Fit dipoles to each epoch, preparing the forward once.

    Parameters
    ----------
    epochs : mne.Epochs
        The trials. Crop them to choose the time window.
    forward : mne.Forward | APOperator
        As in :func:`apply_ap`.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`.
    n_dipoles : int | "auto"
        The number of dipoles in each epoch; ``"auto"`` counts them in each.
    n_jobs : int | None
        The number of joblib workers; -1 uses every core.
    search : "pairs" | "single" | "exhaustive"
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
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    fits : list of DipoleSet
        One fit for each epoch that is not rejected, in their order.
    """
    check_type(epochs, mne.BaseEpochs, "epochs")
    how = Search.checked(search, max_iter, tol)
    count = Count.checked(
        "dipoles",
        n_dipoles,
        max_dipoles,
        forward,
        noise_cov,
        minimum=int(known is None),
    )
    model = prepare(epochs.info, forward, noise_cov, label, rank)
    plan = Plan.checked(model, count, how, known)
    windows = model.windows(epochs)
    tasks = [(model.dictionary, window.white) for window in windows]
    found = parallel_map(plan.run, tasks, n_jobs, "Fitting epochs")
    return [plan.finish(model, w, *f) for w, f in zip(windows, found, strict=True)]
