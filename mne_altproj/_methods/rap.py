"""RAP-MUSIC, TRAP-MUSIC and the RAP beamformer, as published."""

from typing import Any

import mne
from mne.utils import logger

from .._numerics.least_squares import LeastSquares
from .._numerics.recursive import recursive_scan
from .._prepare.checks import check_number, check_option, check_type
from .._prepare.dipoles import place_source
from .._prepare.grid import Labels
from .._prepare.noise import Rank
from .._prepare.operator import APOperator, prepare
from .._results.assemble import assemble, residual_of
from .counting import MAX_SOURCES, Count, Evidence
from .searching import Problem, Search, score_maps

NAMES = {"music": "rap-music", "trap": "trap-music", "beamformer": "rap-beamformer"}
# Less loading than this cannot be told from none in a float32 screen.
MIN_REG = 1e-6


@mne.verbose
def apply_rap(
    evoked: mne.Evoked,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    return_residual: bool = False,
    *,
    method: str = "music",
    reg: float = 0.05,
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    verbose: bool | str | int | None = None,
) -> Any:
    """Find dipoles one after another, with a MUSIC or beamformer scan.

    These are the rivals of :func:`apply_ap`. They never revisit a source, and so
    misplace correlated ones.

    Parameters
    ----------
    evoked : mne.Evoked
        The MEG or EEG data. Crop them to choose the time window.
    forward : mne.Forward | APOperator
        As in :func:`apply_ap`.
    noise_cov : mne.Covariance | None
        As in :func:`apply_ap`.
    n_dipoles : int | "auto"
        The number of dipoles, and the size of MUSIC's signal subspace. ``"auto"``
        takes the number that :func:`apply_ap` finds.
    return_residual : bool
        Whether to return the residual too.
    method : "music" | "trap" | "beamformer"
        RAP-MUSIC, truncated RAP-MUSIC or the RAP beamformer.
    reg : float
        For the beamformer, the diagonal loading of the whitened data's covariance,
        as a share of its mean eigenvalue; at least 1e-6.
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
        A list of :class:`mne.Dipole`, strongest first, with least-squares time
        courses. Its score map is the least-squares fit, which may peak elsewhere.
    residual : mne.Evoked
        Only with ``return_residual``; as in :func:`apply_ap`.

    Notes
    -----
    The projected signal subspace is made orthonormal at each step, as published.
    :func:`mne.beamformer.rap_music` and :func:`mne.beamformer.trap_music` skip
    that, so they agree with this function on the first source found and may differ
    on the later ones.
    """
    check_type(evoked, mne.Evoked, "evoked")
    check_option(method, NAMES, "method")
    reg = check_number(reg, "reg", low=MIN_REG)
    count = Count.checked("dipoles", n_dipoles, max_dipoles, forward, noise_cov)
    model = prepare(evoked.info, forward, noise_cov, label, rank)
    window = model.window(evoked)
    count = count.within(model)
    fitter = LeastSquares(model.dictionary, window.white)
    n = count.n or 0
    evidence: Evidence = {}
    if count.n is None:
        fit, evidence = count.fit(
            Search.checked("pairs"), Problem.least_squares(fitter)
        )
        count.warn_if_reached(evidence)
        n = len(fit.sources)
    fit = recursive_scan(fitter, n, method, reg)
    dipoles = assemble(
        model,
        window,
        [place_source(model, source) for source in fit.sources],
        fit,
        method=NAMES[method],
        parameters=count.parameters | {"reg": reg},
        evidence=evidence,
        scores=score_maps(fitter, fit.sources),
    )
    logger.info(f"Fitted {dipoles}")
    return (dipoles, residual_of(dipoles, evoked)) if return_residual else dipoles
