"""RAP-MUSIC, TRAP-MUSIC and the RAP beamformer, as published."""

from typing import Literal, Unpack, overload

import mne

from ..._docs import fill_doc
from ..._logging import verbose
from ..._numerics.search.least_squares import LeastSquares
from ..._numerics.solver.task import Task, p_response, without_radial
from ..._parallel import ticking
from ..._prepare.checks import check_number, check_option
from ..._prepare.data import Data, Inst
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import place_source
from ..._prepare.sources.grid import Labels
from ..._prepare.whiten import window_of
from ..._results.assemble import assemble
from ..._results.dipole_set import DipoleSet
from ..._results.record import Response
from ..counting import check_count_outcome, evidence_of
from ..options import MAX_SOURCES, Count, SharedOptions, checked_search
from .numerics import recursive_scan

NAMES = {"music": "rap-music", "trap": "trap-music", "beamformer": "rap-beamformer"}
# Less loading than this cannot be told from none in a float32 screen.
MIN_REG = 1e-6


class _RapOptions(SharedOptions, total=False):
    method: str
    reg: float


@overload
def apply_rap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[False] = ...,
    **options: Unpack[_RapOptions],
) -> DipoleSet: ...
@overload
def apply_rap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: Literal[True] = ...,
    **options: Unpack[_RapOptions],
) -> tuple[DipoleSet, mne.Evoked]: ...
@overload
def apply_rap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_dipoles: int | str = ...,
    return_residual: bool = ...,
    **options: Unpack[_RapOptions],
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]: ...
@fill_doc
@verbose
def apply_rap(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_dipoles: int | str = "auto",
    return_residual: bool = False,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    method: str = "music",
    reg: float = 0.05,
    max_dipoles: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> DipoleSet | tuple[DipoleSet, mne.Evoked]:
    """Find dipoles one after another, with a MUSIC or beamformer scan.

    These are the rivals of :func:`apply_ap`. They never revisit a source, and so
    misplace correlated ones.

    Parameters
    ----------
    $evoked
    $forward
    $noise_cov
    n_dipoles : int | "auto"
        The number of dipoles, and the size of MUSIC's signal subspace. ``"auto"``
        takes the number that :func:`apply_ap` finds.
    $return_residual
    $window
    method : "music" | "trap" | "beamformer"
        RAP-MUSIC, truncated RAP-MUSIC or the RAP beamformer.
    reg : float
        For the beamformer, the diagonal loading of the whitened data's covariance,
        as a fraction of its mean eigenvalue; at least 1e-6. This is not the ``reg`` of
        :func:`make_rrmai_map`, a multiple of the noise covariance: do not carry a
        value over.
    $max_dipoles
    $model_options
    $verbose

    Returns
    -------
    dipoles : DipoleSet
        A list of :class:`mne.Dipole`, strongest first, with least-squares time
        courses. Its score map is the least-squares fit, which may peak elsewhere.
    $residual

    Notes
    -----
    The projected signal subspace is made orthonormal at each step, as published.
    :func:`mne.beamformer.rap_music` and :func:`mne.beamformer.trap_music` skip
    that, so they agree with this function on the first source found and may differ
    on the later ones.

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis()
    >>> dipoles = apply_rap(evoked, forward, noise_cov, 2, tmin=0.05, tmax=0.15)
    """
    check_option(method, NAMES, "method")
    reg = check_number(reg, "reg", low=MIN_REG)
    count = Count.checked("dipoles", n_dipoles, max_dipoles)
    data = Data.of(evoked, tmin, tmax)
    model = prepare(data, forward, noise_cov, label, rank, reduce_rank, ica)
    count = count.within(model)
    window = window_of(model, data)
    space = model.space()
    counted = None
    if count.n is None:
        task = Task(None, count.most, checked_search("pairs"))
        with ticking("Estimating the number of sources") as tick:
            counted = task.solve(space, window.sample, tick).counted
    fitter = LeastSquares(space.dictionary, window.white)
    fit = recursive_scan(fitter, counted.n if counted else count.n or 0, method, reg)
    fit = without_radial(fitter, fit) if space.radial else fit
    dipoles = assemble(
        model,
        window,
        [place_source(model, source) for source in fit.sources],
        fit,
        method=NAMES[method],
        parameters=count.parameters | {"reg": reg},
        evidence=evidence_of(counted),
        findings=[check_count_outcome(counted, count)],
        response=Response(p_response(space, window.sample)),
        scores=fitter.score_maps(fit.sources),
    )
    dipoles._announce()
    return (dipoles, dipoles._residual(data.evoked)) if return_residual else dipoles
