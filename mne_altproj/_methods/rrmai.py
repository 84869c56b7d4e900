"""Multi-source activity indices, in full or reduced rank."""

from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._prepare.checks import check_type, warn
from .._prepare.covariances import REG, listed
from .._prepare.dipoles import place_source
from .._prepare.grid import Labels
from .._prepare.noise import Rank
from .._prepare.operator import APOperator, prepare
from .._results.assemble import assemble, residual_of
from .counting import MAX_SOURCES, Count
from .index_search import IndexPlan
from .searching import Search


@mne.verbose
def make_rrmai_map(
    evoked: mne.Evoked | mne.Info,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    *,
    data_cov: mne.Covariance | None = None,
    index: str = "t2",
    index_rank: int | str = "auto",
    reg: float = REG,
    search: str = "single",
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Map a multi-source activity index, for close sources in strong noise.

    Parameters
    ----------
    evoked : mne.Evoked | mne.Info
        The MEG or EEG data, cropped to the time window. With ``data_cov``, their
        measurement info is enough.
    forward : mne.Forward | APOperator
        As in :func:`apply_ap`. With free orientation, a source is all the columns
        of its location.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`.
    n_dipoles : int | "auto"
        The number of sources. ``"auto"`` adds sources until MAI saturates. Give the
        number if you know it: a reduced rank places sources too faint to count.
    data_cov : mne.Covariance | None
        The data's covariance, at the same scale as ``noise_cov``. By default it is
        that of the evoked's samples, about zero, and the noise is over ``nave``.
    index : "t2" | "t1" | "mai" | "ai"
        One of the two reduced-rank indices, the full-rank one, or the single-source
        activity index, which takes no count.
    index_rank : int | "auto"
        The rank of T1 or T2, at most the sources' number of gain columns. ``"auto"``
        drops only the ranks that hold no significant signal, and then gives all
        locations an equally strong gain.
    reg : float
        The multiple of the noise covariance that is added to both covariances.
        Zero, with a whole ``index_rank``, gives the published formula.
    search : "single" | "pairs" | "exhaustive"
        As in :func:`apply_ap`. Pair moves improve the peak of MAI, from which T1 and
        T2 start. The published search is exhaustive within a label.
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
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        Data of shape (n_locations, n_sources), without a unit. "Time" k is the
        index as source k moves and the others stay, so it peaks at source k. Sources
        come in the order of what they add to MAI. ``"ai"`` gives one column.

    References
    ----------
    T. Piotrowski, D. Gutiérrez, I. Yamada and J. Żygierewicz. Reduced-rank neural
    activity index for EEG/MEG multi-source localization.
    """
    if data_cov is None and isinstance(evoked, mne.Info):
        raise TypeError("An Info holds no data. Pass data_cov too, or an Evoked.")
    check_type(evoked, (mne.Evoked, mne.Info), "evoked")
    info = evoked if isinstance(evoked, mne.Info) else evoked.info
    n = 1 if index == "ai" else n_dipoles
    count = Count.checked("dipoles", n, max_dipoles, forward, noise_cov)
    model = prepare(info, forward, noise_cov, label, rank, listed(data_cov))
    plan = IndexPlan.checked(model, count, Search.checked(search), index, index_rank)
    if data_cov is not None:
        model.locate(info)
    found = plan.run(model, model.window(evoked) if data_cov is None else data_cov, reg)
    if not len(found.maps):
        warn(
            "No source stands out from the noise, so the map has no column. Pass "
            "n_dipoles=1 to see the index all the same."
        )
    return model.grid.estimate(found.maps.T)


@mne.verbose
def apply_rrmai(
    evoked: mne.Evoked,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    return_residual: bool = False,
    *,
    data_cov: mne.Covariance | None = None,
    index: str = "t2",
    index_rank: int | str = "auto",
    reg: float = REG,
    search: str = "single",
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Place dipoles at the peaks of a multi-source activity index.

    Parameters
    ----------
    evoked : mne.Evoked
        The MEG or EEG data, cropped to the time window. With ``data_cov`` they give
        only the time courses.
    forward : mne.Forward | APOperator
        As in :func:`make_rrmai_map`.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`.
    n_dipoles : int | "auto"
        As in :func:`make_rrmai_map`. ``index="ai"`` places one at most.
    return_residual : bool
        Whether to return the residual too.
    data_cov : mne.Covariance | None
        As in :func:`make_rrmai_map`.
    index : "t2" | "t1" | "mai" | "ai"
        As in :func:`make_rrmai_map`.
    index_rank : int | "auto"
        As in :func:`make_rrmai_map`.
    reg : float
        As in :func:`make_rrmai_map`.
    search : "single" | "pairs" | "exhaustive"
        As in :func:`make_rrmai_map`.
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
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first. Its ``parameters`` give the
        ``index`` and ``index_rank`` used, and its score map is the index. The time
        courses are a least-squares fit, reduced in rank as the index was.
    residual : mne.Evoked
        Only with ``return_residual``; as in :func:`apply_ap`.
    """
    check_type(evoked, mne.Evoked, "evoked")
    count = Count.checked("dipoles", n_dipoles, max_dipoles, forward, noise_cov)
    model = prepare(evoked.info, forward, noise_cov, label, rank, listed(data_cov))
    plan = IndexPlan.checked(model, count, Search.checked(search), index, index_rank)
    window = model.window(evoked)
    found = plan.run(model, window if data_cov is None else data_cov, reg)
    dipoles = assemble(
        model,
        window,
        [place_source(model, source) for source in found.dipoles()],
        found.fit,
        method="rrmai",
        parameters=plan.parameters
        | {"index_rank": found.rank, "reg": float(reg), "data_cov": bool(data_cov)},
        evidence=found.evidence,
        scores=found.maps.astype(np.float32),
        course_rank=found.course_rank,
    )
    logger.info(f"Fitted {dipoles}")
    return (dipoles, residual_of(dipoles, evoked)) if return_residual else dipoles
