"""Dipoles for the sources whose power differs between two conditions."""

from typing import Any, TypeAlias

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from ..._docs import fill_doc
from ..._logging import verbose
from ..._parallel import ticking
from ..._prepare.model import Model
from ..._prepare.noise.as_data import data_of
from ..._prepare.noise.covariance import Rank, picked_covariance
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sensors.channels import Channels
from ..._prepare.sources.dipoles import Known
from ..._prepare.sources.grid import Labels
from ..._results.dipole_set import DipoleSet
from ..._results.record import Spectra
from ..dipoles.problem import DipoleOptions
from ..options import MAX_ITER, MAX_SOURCES, TOL, checked_search
from .checks import check_change_left, check_comparison
from .comparison import compare
from .conditions import Conditions
from .matrices import Matrices
from .pieces import Recording
from .recordings import Recordings
from .result import PowerDipoleSet

Condition: TypeAlias = Recording | mne.Covariance | CrossSpectralDensity


@fill_doc
@verbose
def apply_ap_power(
    data: Condition,
    forward: mne.Forward | APOperator,
    reference: Condition | tuple[float | None, float | None],
    n_dipoles: int | str = "auto",
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    info: mne.Info | None = None,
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
) -> DipoleSet:
    """Fit dipoles to the sources whose power differs between two conditions.

    Increases and decreases are fitted together, phase-locked or not. Coherent sources
    are found like any others.

    Parameters
    ----------
    data : mne.Epochs | mne.io.Raw | mne.Covariance | CrossSpectralDensity
        The condition of interest. A continuous recording is cut into segments of 2 s,
        without the stretches that are annotated as bad.
    forward : mne.Forward | APOperator
        The forward solution, whose orientation (fixed or free) the sources take. Of an
        operator, the noise covariance is not used.
    reference : mne.Epochs | mne.io.Raw | mne.Covariance | CrossSpectralDensity | tuple
        The condition to compare with, of the same kind. With epochs it may be a window
        ``(tmin, tmax)`` of the same ones, in s, of any length.
    n_dipoles : int | "auto"
        The number of dipoles. ``"auto"`` finds none unless the conditions differ at p <
        0.01. It then gives the likeliest, and every other with a probability over 0.5.
    fmin : float | None
        The band's lower end, in Hz. Each window must hold three cycles of it. By
        default it is as low as that and the filters allow.
    fmax : float | None
        The band's upper end, in Hz; by default that of the low-pass filter.
    tmin : float | None
        The start of the window, in s, in both recordings. By default it is their start,
        or the end of a window that is the reference.
    tmax : float | None
        The end of the window, in s.
    info : mne.Info | None
        For covariances and cross-spectra, the info of the data that they are from.
    $ap_options
    $model_options
    $verbose

    Returns
    -------
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first. Its table has
        ``power_change_db``, which is negative for a decrease, ``probability`` and
        ``radius_95_mm``. Each dipole has one sample, at the window's middle. Its
        amplitude is the root of the change in its mean squared moment, in A·m. For time
        courses, use :func:`extract_source_waveforms`.

    Notes
    -----
    With recordings, ``p_response`` is from 500 permutations of the epochs, so it is at
    least 0.002. Covariances and cross-spectra have no epochs. Their test assumes steady
    Gaussian activity, which real recordings are not, and warns if a burst could explain
    the result. So pass the recordings if you have them.

    Examples
    --------
    >>> epochs, forward, _ = datasets.load_visual()
    >>> band = dict(fmin=16, fmax=30, verbose="error")
    >>> dipoles = apply_ap_power(epochs, forward, (None, 0), tmin=0.2, **band)
    >>> change_db = dipoles.to_data_frame()["power_change_db"]
    """
    how = checked_search(search, max_iter, tol)
    options = DipoleOptions(
        n_dipoles, max_dipoles, how, model_error, symmetric, rotating, known
    )
    conditions = _conditions(data, reference, info, (fmin, fmax), (tmin, tmax))
    pooled = _pooled_model(conditions, forward, label, rank, reduce_rank, ica)
    comparison = compare(conditions, pooled, fewest=options.count.n or 1)
    model, window, sample = comparison.to_fit(pooled, conditions.info["sfreq"])
    problem = options.problem(model)

    with ticking("Fitting dipoles") as tick:
        solution = problem.task.solve(problem.space, sample, tick)

    model.release()
    fit = problem.result(window, solution, has_channels=False)
    fit = fit._also_checked(
        *check_comparison(conditions, comparison, pooled),
        check_change_left(solution.counted, problem.count),
        fmin=conditions.band[0],
        fmax=conditions.band[1],
        tmin=conditions.window[0],
        tmax=conditions.window[1],
        null=conditions.null,
    )
    dipoles = PowerDipoleSet.of(fit, _spectra(conditions, fit, model.channels))
    dipoles._announce()
    return dipoles


def _conditions(
    data: Any, reference: Any, info: Any, band: Any, window: Any
) -> Recordings | Matrices:
    """Check the conditions, in whichever form they come."""
    if isinstance(data, Recording):
        if info is not None:
            raise ValueError("Epochs and Raw have their own info. Omit info=.")
        return Recordings.of(data, reference, band, window)
    if not isinstance(data, mne.Covariance | CrossSpectralDensity):
        remedy = "Check the order of the arguments."
        if isinstance(data, mne.Evoked):
            remedy = "Averaging loses rhythms: pass the epochs, or use apply_ap."
        raise TypeError(
            "data must be Epochs, Raw, Covariance or CrossSpectralDensity, not "
            f"{type(data).__name__}. {remedy}"
        )
    if any(end is not None for end in window):
        raise ValueError(
            "A covariance or a cross-spectrum already has its window. Give tmin and "
            "tmax where you compute it, and omit them here."
        )
    if isinstance(data, mne.Covariance):
        return Matrices.of_covariances(data, reference, info, band)
    return Matrices.of_cross_spectra(data, reference, info, band)


def _pooled_model(
    conditions: Conditions,
    forward: mne.Forward | APOperator,
    label: Labels,
    rank: Rank,
    reduce_rank: bool | str,
    ica: ICAs,
) -> Model:
    """Return the model under the covariance of both conditions, in its true rank."""
    info = conditions.info
    covs = conditions.covs
    pooled = conditions.pooled
    model = prepare(info, forward, None, label, None, reduce_rank, ica, other_covs=covs)
    model = model.with_covariance(pooled, rank)
    if isinstance(conditions, Matrices):  # which may have been regularized
        model = model.adapted_to(data_of(model, info, pooled), None)
    return model


def _spectra(conditions: Conditions, fit: DipoleSet, channels: Channels) -> Spectra:
    """Return the power and the spectrum of each dipole's waveform."""
    filters = fit._filters()
    n, k, n_channels = filters.shape
    filters = filters.reshape(n * k, n_channels)
    covs = [picked_covariance(cov, channels, "data") for cov in conditions.covs]
    power = [np.vecdot(filters @ cov, filters) for cov in covs]
    freqs, density = conditions.spectra(filters, channels.names)
    return Spectra(
        power=np.reshape(power, (2, n, k)).sum(axis=2),
        freqs=freqs,
        density=density.reshape(2, n, k, len(freqs)).sum(axis=2),
    )
