"""One set of dipoles for several conditions, runs or subjects."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress

import mne
import numpy as np
from mne.utils import logger

from ..._advice import Advice
from ..._docs import fill_doc
from ..._numerics.common.pooling import are_new
from ..._parallel import ticking
from ..._prepare.artifacts import ICAs
from ..._prepare.data import Data, Inst
from ..._prepare.dipoles import Dipoles
from ..._prepare.findings import announce_all
from ..._prepare.grid import Labels
from ..._prepare.noise import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.pool import Pool, check_positions
from ..._results.assemble import with_own_courses
from ..._results.dipole_set import DipoleSet
from ..options import MAX_ITER, MAX_SOURCES, TOL, checked_search
from .problem import DipoleOptions

# The most fits that fill in what some inputs lack. Two or three leave the dipoles
# still.
MAX_FILLINGS = 5


@fill_doc
@mne.verbose
def apply_ap_joint(
    evokeds: Sequence[Inst],
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | Sequence[mne.Covariance | None] | None = None,
    n_dipoles: int | str = "auto",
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
) -> list[DipoleSet]:
    """Fit one set of dipoles to several conditions, runs or subjects.

    The dipoles' positions and orientations are shared, and each input gets its own time
    courses. Each input is weighted by its own noise.

    Parameters
    ----------
    evokeds : list of mne.Evoked | mne.Epochs
        The inputs, which one forward must suit. Their ``nave``, times, bad channels and
        projectors may differ.
    $forward
    noise_cov : mne.Covariance | list of mne.Covariance | None
        The noise covariance of single trials, or one for each input. ``None`` estimates
        each input's from its epochs or its baseline.
    n_dipoles : int | "auto"
        The number of dipoles. ``"auto"`` estimates it in all inputs together, as
        :func:`apply_ap` does.
    $window
    $ap_options
    $model_options
    $verbose

    Returns
    -------
    fits : list of DipoleSet
        One for each input. All have the same dipoles, with the same signs and in the
        same order: the strongest over all inputs first. Time courses, ``gof`` and
        ``checks`` are each input's own. ``p_response``, ``evidence``, the maps and the
        table's ``probability`` and ``radius_95_mm`` come from all inputs together.

    See Also
    --------
    extract_source_waveforms

    Notes
    -----
    An input that is a sum or a contrast of earlier ones gets its time courses, but has
    no say in the dipoles.

    To leave the grid, pass one fit and the inputs' :func:`mne.combine_evoked` to
    :func:`refine_dipoles`.

    If each input was cleaned by another ICA, add :func:`make_artifact_projs` to each in
    place of ``ica``.

    Examples
    --------
    >>> left, forward, noise_cov = datasets.load_audvis("Left Auditory")
    >>> right = datasets.load_audvis("Right Auditory")[0]
    >>> fits = apply_ap_joint([left, right], forward, noise_cov, tmin=0.05, tmax=0.15)
    >>> [len(fit) for fit in fits]
    [2, 2]
    """
    how = checked_search(search, max_iter, tol)
    options = DipoleOptions(
        n_dipoles, max_dipoles, how, model_error, symmetric, rotating, known
    )
    covs = _covariances(evokeds, noise_cov)
    names, averages, infos, models, windows = [], [], [], [], []
    for i, (inst, cov) in enumerate(zip(evokeds, covs, strict=True)):
        comment = getattr(inst, "comment", None)
        names.append(f"evokeds[{i}]" + f" ({comment!r})" * bool(comment))
        with _naming(names[-1]):
            data = Data.of(inst, tmin, tmax)
            model = prepare(data, forward, cov, label, rank, reduce_rank, ica)
            models.append(model)
            windows.append(model.window(data))
        averages.append(data.average(model.channels))
        infos.append(data.evoked.info)
    # A contrast of other inputs would count their noise twice.
    pool = Pool(compress(zip(models, windows, names, strict=True), are_new(averages)))
    problem, window = options.problem(pool.model), pool.window()
    with ticking("Fitting dipoles") as tick:
        solution = problem.task.solve(problem.space, window.sample, tick)
        for _ in range(0 if pool.is_exact else MAX_FILLINGS):
            if not (before := solution.fit).sources:
                break
            window = pool.window(np.vstack([x.topographies for x in before.sources]))
            solution = problem.task.solve(problem.space, window.sample, tick)
            if solution.fit.places == before.places:
                break
    joint = problem.result(window, solution)
    moved = check_positions(pool.model, infos, names)
    fits = [
        with_own_courses(joint, *own, len(models))
        for own in zip(models, windows, moved, strict=True)
    ]
    for fit in fits:
        logger.info(f"Fitted {fit}")
    announce_all([fit._findings for fit in fits], "inputs", names)
    return fits


def _covariances(evokeds: object, noise_cov: object) -> list[mne.Covariance | None]:
    """Check the list of inputs, and return a covariance for each."""
    if not isinstance(evokeds, list | tuple):
        raise TypeError(
            "evokeds must be a list of Evoked or Epochs, not "
            f"{type(evokeds).__name__}. Of epochs with several events, pass [epochs[x] "
            "for x in epochs.event_id]."
        )
    covs = noise_cov if isinstance(noise_cov, list | tuple) else None
    if not evokeds or (covs is not None and len(covs) != len(evokeds)):
        raise ValueError(
            f"evokeds has {len(evokeds)} inputs. Pass at least one, and either one "
            "noise_cov for all or one for each."
        )
    return list(covs or [noise_cov] * len(evokeds))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Say which input an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = error.args[0] if len(error.args) == 1 else str(error)
        remedies = text, getattr(text, "for_command", text)
        raise type(error)(Advice.of(f"With {name}:", *remedies)) from None
