"""A dipole, or a mirrored pair, for each component of an ICA."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..._docs import fill_doc
from ..._logging import verbose
from ..._numerics.common.arrays import unit_rows
from ..._numerics.search.significance import Background
from ..._numerics.solver.task import Sample, Solution
from ..._parallel import progress
from ..._prepare.checks import check_option, listing, warn
from ..._prepare.findings import Finding, announce
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sources.grid import Labels
from ..._prepare.whiten import window_of
from ..._prepare.window import Window
from ..._results.dipole_set import DipoleSet
from ..._results.edge import check_eyes
from ..dipoles.problem import DipoleOptions, DipoleProblem
from ..options import MAX_SOURCES, checked_search
from .components import component_maps

if TYPE_CHECKING:
    from mne.preprocessing import ICA

# EEGLAB's usual limit for the residual variance of a brain component.
MAX_RESIDUAL = 0.15
# The fraction of a topography that no head model gets right, which a pair may not
# claim.
HEAD_ERROR = 0.003
# The fall in -2 log likelihood that a pair needs: a further source's usual penalty.
PAIR_PENALTY = 22.0


@fill_doc
@verbose
def fit_ica_dipoles(
    ica: "ICA",
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    picks: Any = None,
    allow_pairs: bool = True,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    verbose: bool | str | int | None = None,
) -> list[DipoleSet]:
    """Fit a dipole to the topography of each ICA component.

    A component gets a mirrored pair instead if that fits clearly better. One that is no
    brain dipole, such as a blink or a noisy channel, fails a check, and one warning
    names all of those.

    Parameters
    ----------
    ica : mne.preprocessing.ICA
        A fitted ICA of MEG or EEG, or one from
        :func:`mne.preprocessing.read_ica_eeglab`.
    $forward
    noise_cov : mne.Covariance | None
        The covariance that weights the channels. With ``None``, all channels of a type
        count alike, as in EEGLAB.
    picks : int | list of int | slice | None
        The components' numbers; by default all, even those in ``ica.exclude``.
    allow_pairs : bool
        Whether a component may get a mirrored pair.
    $label
    $rank
    $reduce_rank
    $verbose

    Returns
    -------
    fits : list of DipoleSet
        One for each picked component, with its number in ``parameters["component"]``.
        The dipoles have one sample, whose amplitude is the moment (A·m) for one unit of
        ``ica.get_sources``. For an EEGLAB file, that is a million of EEGLAB's own
        units. To leave the grid, pass the list and ``ica`` to :func:`refine_dipoles`.

    Notes
    -----
    ``100 - fit.gof`` is the residual variance in percent. Without ``noise_cov`` it is
    EEGLAB's: unweighted, on the average reference. With one it is that of the whitened
    topography, which is larger as a rule.

    Examples
    --------
    >>> epochs, forward, _ = datasets.load_visual()
    >>> ica = mne.preprocessing.ICA(10, method="infomax", rng=0)
    >>> ica = ica.fit(epochs, verbose="error")
    >>> fits = fit_ica_dipoles(ica, forward, verbose="error")
    >>> brain = [fit for fit in fits if fit.checks["passed"].all()]
    """
    check_option(allow_pairs, [False, True], "allow_pairs")
    maps = component_maps(ica, picks)
    model = prepare(ica.info, forward, noise_cov, label, rank, reduce_rank)
    model = model.without_level()
    setup = {finding.check for finding in announce(model.check(ica.info))}
    options = MAX_SOURCES, checked_search("pairs"), "auto"
    problems = [DipoleOptions(1, *options, False, False).problem(model)]
    if allow_pairs:
        with suppress(ValueError):  # a source space on one side has no pairs
            problems.append(DipoleOptions(2, *options, True, False).problem(model))
    fits = [
        _fit(problems, window_of(model, data), number)
        for number, data in progress(maps.items(), len(maps), "Fitting components")
    ]
    failed: dict[str, list[str]] = {}
    for number, fit in zip(maps, fits, strict=True):
        causes = [x.check for x in fit._failed()[::-1] if x.check not in setup]
        for cause in causes[:1]:
            failed.setdefault(cause, []).append(str(number))
    if failed:
        listed = "; ".join(f"{x}: {listing(y, 12)}" for x, y in failed.items())
        warn(
            f"{sum(map(len, failed.values()))} of {len(fits)} components fail a check, "
            f"and may be artefacts or poorly placed ({listed}). Each fit's checks say "
            "why."
        )
    return fits


def _with_error_bars(problem: DipoleProblem, sample: Sample) -> Solution:
    """Return the least-squares fit, with the posterior's radius around its place."""
    space = problem.space
    plain = replace(problem.task, model_error=0).solve(space, sample)
    posterior = replace(problem.task, maps=False).solve(space, sample)
    assert posterior.summary is not None
    place = space.dictionary.pos[plain.fit.sources[0].index]
    radius = posterior.summary.peaks[0].radius(space, place)
    return replace(posterior, fit=plain.fit, maps=plain.maps, radii=np.array([radius]))


def _fit(problems: list[DipoleProblem], window: Window, number: int) -> DipoleSet:
    """Choose between a dipole and a pair by least squares, and fit that."""
    white = window.white
    model = problems[0].model
    tasks = [(replace(x.task, model_error=0, maps=False), x.space) for x in problems]
    left = [1 - task.solve(space, window.sample).fit.value for task, space in tasks]
    needed = np.exp(PAIR_PENALTY / len(model.head.axes))
    for i in [1, 0] if left[0] > needed * (left[-1] + HEAD_ERROR) else [0]:
        # A topography has no trials, so its residual stands for its noise.
        noise = Background(left[i] * np.mean(white**2))
        chosen = problems[i]
        fit = chosen.result(window, _with_error_bars(chosen, Sample(white, noise)))
        # Two dipoles that cancel only imitate the error of one.
        if all(finding.check != "opposed pair" for finding in fit._failed()):
            break
    residual = 1 - fit.gof / 100
    channels = unit_rows(model.noise.whitener.T)
    alone = (channels @ white[:, 0]) ** 2 / np.sum(white**2)
    checks = [
        check_eyes((model.whole or model).grid, np.array([x.pos[0] for x in fit])),
        Finding.of(
            "residual variance",
            100 * residual,
            residual > MAX_RESIDUAL,
            f"Dipoles leave {residual:.0%} of this component's topography, so it is no "
            "brain dipole. It may be an artefact, or a mixture of sources.",
        ),
        Finding.of(
            "one channel",
            100 * alone.max(),
            alone.max() > 1 - max(residual, MAX_RESIDUAL),
            f"Channel {model.channels.names[alone.argmax()]} alone makes "
            f"{alone.max():.0%} of this component, so it is no brain dipole. Mark that "
            "channel bad, or exclude the component.",
        ),
    ]
    return fit._also_checked(*checks, component=number, model_error=0.0)
