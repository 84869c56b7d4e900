"""Alternating Projection: a joint least-squares fit of several dipoles."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._numerics.arrays import Array
from .._numerics.dictionary import Dictionary
from .._numerics.least_squares import LeastSquares
from .._numerics.search import Fit, Limits, climb, grow
from .._parallel import parallel_map
from .._prepare.checks import check_count, check_number, check_option, check_type
from .._prepare.grid import Labels
from .._prepare.model import Model, Window
from .._prepare.noise import Rank
from .._prepare.operator import APOperator, prepare
from .._results.assemble import assemble, place_source, residual_of
from .._results.dipole_set import DipoleSet

# Sweeps end within ten or so; only close, free dipoles turn for longer.
MAX_ITER = 100
# Far less than one noise degree of freedom gains, at any realistic SNR.
TOL = 1e-6


@mne.verbose
def apply_ap(
    evoked: mne.Evoked,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int = 2,
    return_residual: bool = False,
    *,
    search: str = "single",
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
    n_dipoles : int
        The number of dipoles.
    return_residual : bool
        Whether to return the residual too.
    search : "single"
        Move one dipole at a time, as published.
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
    plan = Plan.checked(n_dipoles, search, max_iter, tol)
    model = prepare(evoked.info, forward, noise_cov, label, rank)
    window = model.window(evoked)
    plan.check_room(model)
    dipoles = plan.finish(model, window, *plan.run(model.dictionary, window.white))
    logger.info(f"Fitted {dipoles}")
    return (dipoles, residual_of(dipoles, evoked)) if return_residual else dipoles


@mne.verbose
def apply_ap_epochs(
    epochs: mne.BaseEpochs,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int = 2,
    *,
    n_jobs: int | None = None,
    search: str = "single",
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
    n_dipoles : int
        The number of dipoles in each epoch.
    n_jobs : int | None
        The number of joblib workers; -1 uses every core.
    search : "single"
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
    plan = Plan.checked(n_dipoles, search, max_iter, tol)
    model = prepare(epochs.info, forward, noise_cov, label, rank)
    windows = model.windows(epochs)
    plan.check_room(model)
    tasks = [(model.dictionary, window.white) for window in windows]
    found = parallel_map(plan.run, tasks, n_jobs, "Fitting epochs")
    return [plan.finish(model, w, *f) for w, f in zip(windows, found, strict=True)]


@dataclass(frozen=True)
class Plan:
    """The checked settings of a fit."""

    n_dipoles: int
    search: str
    limits: Limits

    @classmethod
    def checked(cls, n_dipoles: Any, search: Any, max_iter: Any, tol: Any) -> "Plan":
        """Check the user's arguments."""
        check_option(search, ["single"], "search")
        limits = Limits(check_count(max_iter, "max_iter"), check_number(tol, "tol"))
        return cls(check_count(n_dipoles, "n_dipoles"), search, limits)

    def check_room(self, model: Model) -> None:
        """Refuse more dipoles than the data or the source space can hold."""
        n_locations = len(model.grid.pos)
        if self.n_dipoles >= min(model.rank, n_locations):
            raise ValueError(
                f"n_dipoles ({self.n_dipoles}) must be below the data's rank "
                f"({model.rank}) and the number of locations ({n_locations}). "
                "Ask for fewer."
            )

    def run(self, dictionary: Dictionary, white: Array) -> tuple[Fit, Array]:
        """Search, on plain arrays; return the fit and its score maps."""
        criterion = LeastSquares(dictionary, white)
        fit = climb(criterion, grow(criterion, [], self.n_dipoles), self.limits)
        maps = [
            criterion.score_map(fit.sources[:q] + fit.sources[q + 1 :])
            for q in range(len(fit.sources))
        ]
        return fit, 100 * np.array(maps, np.float32)

    def finish(self, model: Model, window: Window, fit: Fit, maps: Array) -> DipoleSet:
        """Return a search's outcome as dipoles."""
        placed = [place_source(model, source) for source in fit.sources]
        parameters = {
            "n_dipoles": self.n_dipoles,
            "search": self.search,
            "max_iter": self.limits.max_iter,
            "tol": self.limits.tol,
        }
        return assemble(
            model, window, placed, fit, method="ap", parameters=parameters, scores=maps
        )
