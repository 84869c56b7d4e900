"""Multi-source activity indices, in full or reduced rank."""

from typing import Literal, Unpack, overload

import mne
import numpy as np

from ..._docs import fill_doc
from ..._logging import verbose
from ..._prepare.checks import warn
from ..._prepare.data import Data, Inst, measurement_info
from ..._prepare.findings import announce
from ..._prepare.model import Model
from ..._prepare.noise.as_data import data_of
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import place_source
from ..._prepare.sources.estimates import source_names
from ..._prepare.sources.grid import Estimate, Labels
from ..._prepare.whiten import window_of
from ..._prepare.window import Window
from ..._results.assemble import assemble
from ..._results.dipole_set import DipoleSet
from ..options import MAX_SOURCES, Count, SharedOptions, checked_search
from .covariances import REG, check_data_cov, listed
from .problem import IndexOutcome, IndexProblem


@fill_doc
@verbose
def make_rrmai_map(
    evoked: Inst | mne.Info,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    data_cov: mne.Covariance | None = None,
    index: str = "t2",
    index_rank: int | str = "auto",
    reg: float = REG,
    search: str = "single",
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> Estimate:
    """Map a multi-source activity index, for close sources in strong noise.

    Parameters
    ----------
    evoked : mne.Evoked | mne.Epochs | mne.Info
        The MEG or EEG data; epochs are averaged. With ``data_cov``, their measurement
        info is enough.
    $forward
    $noise_cov
    $index_n_dipoles
    $window
    $index_options
    $model_options
    $verbose

    Returns
    -------
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        Data of shape (n_locations, n_sources), without a unit. Column k is the
        index as source k moves and the others stay, so it peaks at source k. Sources
        come in the order of what they add to MAI. ``"ai"`` gives one column.

    References
    ----------
    T. Piotrowski, D. Gutiérrez, I. Yamada and J. Żygierewicz. Reduced-rank neural
    activity index for EEG/MEG multi-source localization.

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis()
    >>> stc = make_rrmai_map(evoked, forward, noise_cov, 2, tmin=0.05, tmax=0.15)
    >>> stc.data.shape[1]  # a map for each source
    2
    """
    if data_cov is None and isinstance(evoked, mne.Info):
        raise TypeError("An Info holds no data. Pass data_cov too, or an Evoked.")
    n = 1 if index == "ai" and n_dipoles == "auto" else n_dipoles
    count = Count.checked("dipoles", n, max_dipoles)
    data = evoked if isinstance(evoked, mne.Info) else Data.of(evoked, tmin, tmax)
    model = prepare(
        data,
        forward,
        noise_cov,
        label,
        rank,
        reduce_rank,
        ica,
        other_covs=listed(data_cov),
    )
    info = measurement_info(data)
    if data_cov is not None:
        if tmin is not None or tmax is not None:
            raise ValueError(
                "data_cov already has its window. Give tmin and tmax to "
                "mne.compute_covariance, and omit them here."
            )
        model = model.adapted_to(data_of(model, info, data_cov), None)
    problem = IndexProblem.checked(
        model, count, checked_search(search), index, index_rank
    )
    if data_cov is None:
        found, dipoles = _fit(problem, model, window_of(model, data), None, reg)
        announce(dipoles._findings)
    else:
        found = problem.solve(model, data_cov, reg)
        announce(
            [*model.check(info), *check_data_cov(model, data_cov), *found.findings]
        )
    if not len(found.peak.maps):
        warn(
            "No source stands out from the noise, so the map has no column. Pass "
            "n_dipoles=1 to see the index all the same."
        )
    grid = (model.whole or model).grid
    searched = model.lead_field.locations
    names = source_names(len(found.peak.maps))
    return grid.estimate(found.peak.maps.T, at=searched, columns=names)


class _RrmaiOptions(SharedOptions, total=False):
    data_cov: mne.Covariance | None
    index: str
    index_rank: int | str
    reg: float
    search: str


@overload
def apply_rrmai(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[False] = ...,
    **options: Unpack[_RrmaiOptions],
) -> DipoleSet: ...
@overload
def apply_rrmai(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[True] = ...,
    **options: Unpack[_RrmaiOptions],
) -> tuple[DipoleSet, mne.Evoked]: ...
@overload
def apply_rrmai(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: bool = ...,
    **options: Unpack[_RrmaiOptions],
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]: ...
@fill_doc
@verbose
def apply_rrmai(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    return_residual: bool = False,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    data_cov: mne.Covariance | None = None,
    index: str = "t2",
    index_rank: int | str = "auto",
    reg: float = REG,
    search: str = "single",
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]:
    """Place dipoles at the peaks of a multi-source activity index.

    Parameters
    ----------
    evoked : mne.Evoked | mne.Epochs
        The MEG or EEG data; epochs are averaged. With ``data_cov`` they give only the
        time courses.
    $forward
    $noise_cov
    $index_n_dipoles
    $return_residual
    $window
    $index_options
    $model_options
    $verbose

    Returns
    -------
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first. Its ``parameters`` give the
        ``index`` and ``index_rank`` used, and its score map is the index. The time
        courses are a least-squares fit, reduced in rank as the index was. Radii,
        probabilities and ``p_response`` are from the posterior of :func:`apply_ap`,
        for the same data; with ``data_cov``, for its excess over ``noise_cov``.
    $residual

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis()
    >>> dipoles = apply_rrmai(evoked, forward, noise_cov, 2, tmin=0.05, tmax=0.15)
    """
    count = Count.checked("dipoles", n_dipoles, max_dipoles)
    data = Data.of(evoked, tmin, tmax)
    model = prepare(
        data,
        forward,
        noise_cov,
        label,
        rank,
        reduce_rank,
        ica,
        other_covs=listed(data_cov),
    )
    problem = IndexProblem.checked(
        model, count, checked_search(search), index, index_rank
    )
    window = window_of(model, data)
    dipoles = _fit(problem, model, window, data_cov, reg, with_posterior=True)[1]
    dipoles._announce()
    return (dipoles, dipoles._residual(data.evoked)) if return_residual else dipoles


def _fit(
    problem: IndexProblem,
    model: Model,
    window: Window,
    data_cov: mne.Covariance | None,
    reg: float,
    *,
    with_posterior: bool = False,
) -> tuple[IndexOutcome, DipoleSet]:
    data = window if data_cov is None else data_cov
    try:
        found = problem.solve(model, data, reg, with_posterior=with_posterior)
    except ValueError:
        announce(window.findings)  # they may name the cause
        raise
    sources = found.dipoles(model, window.sample)
    radii, probabilities = found.error_bars(model)
    return found, assemble(
        model,
        window,
        [place_source(model, source) for source in sources],
        found.peak.fit,
        method="rrmai",
        parameters=problem.parameters
        | {"index_rank": found.peak.rank, "n_unresolved": found.peak.n_unresolved}
        | {"reg": float(reg), "data_cov": bool(data_cov)},
        evidence=found.evidence,
        findings=[*check_data_cov(model, data_cov), *found.findings],
        response=found.response(model),
        radii=radii,
        probabilities=probabilities,
        scores=found.peak.maps.astype(np.float32),
        course_rank=found.course_rank,
    )
