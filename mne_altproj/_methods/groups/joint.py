"""One set of dipoles for several conditions, runs or subjects."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import mne
from mne.utils import logger

from ..._docs import fill_doc
from ..._logging import verbose
from ..._numerics.search.significance import ALPHA
from ..._parallel import ticking
from ..._prepare.data import Inst
from ..._prepare.findings import Finding, announce_all
from ..._prepare.noise.covariance import Rank
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import Known, Placed, are_positions
from ..._prepare.sources.grid import Labels
from ..._prepare.window import Window
from ..._results.dipole_set import DipoleSet
from ..dipoles.problem import DipoleOptions
from ..options import MAX_ITER, MAX_SOURCES, TOL, checked_search
from .carried import as_one_persons, carried, carried_parameters
from .inputs import Forwards, Inputs
from .numerics.flips import least_p_value
from .pool import Pool
from .population import Population
from .result import with_own_courses


@fill_doc
@verbose
def apply_ap_joint(
    evokeds: Sequence[Inst],
    forward: Forwards,
    noise_cov: mne.Covariance | Sequence[mne.Covariance | None] | None = None,
    n_dipoles: int | str = "auto",
    *,
    subjects: Sequence[Hashable] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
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
) -> list[DipoleSet]:
    """Fit one set of dipoles to several conditions, runs or subjects.

    The inputs' likelihoods are added, each under its own forward and noise. The dipoles
    are shared, and each input gets its own time courses.

    Parameters
    ----------
    evokeds : list of mne.Evoked | mne.Epochs
        The inputs. Their ``nave``, times, channels and projectors may differ.
    forward : mne.Forward | APOperator | list
        The forward solution or operator, or one for each input. Their locations must
        correspond, as those of one source space do, and those of
        :func:`make_template_head` with one ``spacing``.
    noise_cov : mne.Covariance | list of mne.Covariance | None
        The noise covariance of single trials, or one for each input. ``None`` estimates
        each input's from its epochs or its baseline.
    n_dipoles : int | "auto"
        The number of dipoles. ``"auto"`` estimates it in all inputs together, as
        :func:`apply_ap` does.
    subjects : list | None
        A label for each input, which says whose it is. The dipoles are then those of
        the population's mean response, and ``p_response``, ``probability`` and
        ``radius_95_mm`` hold for the population. List each person's conditions in the
        same order. A p-value under 0.01 takes eight people or more.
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
        Each is in its own head frame. With ``subjects``, each person has orientations
        of their own, whose signs follow the group's.

    See Also
    --------
    extract_source_waveforms

    Notes
    -----
    An input that is a sum or a contrast of earlier ones gets its time courses, but has
    no say in the dipoles. ``known`` is in the head frame of the first input.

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
    preparation = label, rank, reduce_rank, ica
    inputs = Inputs.of(evokeds, forward, noise_cov, subjects, (tmin, tmax), preparation)
    if subjects is None:
        joint = _fit(options, Pool.of(inputs.new, inputs.searched), inputs)
        placed = [carried(joint, each.link) for each in inputs.all]
    else:
        joint = _fit_population(options, inputs)
        placed = _in_each_person(joint, inputs, known)

    counts = {"n_inputs": len(inputs.all)}
    counts |= {} if subjects is None else {"n_subjects": len(inputs.people)}
    fits = []
    for i, (each, dipoles) in enumerate(zip(inputs.all, placed, strict=True)):
        parameters = counts | carried_parameters(joint, each.link)
        findings = [inputs.check_position(i)]
        fits.append(with_own_courses(joint, each, dipoles, findings, parameters))
        logger.info(f"Fitted {fits[-1]}")
    names = [each.name for each in inputs.all]
    announce_all([fit._findings for fit in fits], "inputs", names)
    return fits


def _fit(options: DipoleOptions, pool: Pool, inputs: Inputs) -> DipoleSet:
    """Return the shared dipoles, in the first input's head."""
    problem = options.problem(pool.model)
    with ticking("Fitting dipoles") as tick:
        solution = problem.task.solve(problem.space, pool.sample, tick)
    sfreq = inputs.all[0].window.sfreq
    window = Window.of_sample(pool.sample, sfreq, pool.model.noise.colorer)
    return problem.result(window, solution, has_channels=False)


def _fit_population(options: DipoleOptions, inputs: Inputs) -> DipoleSet:
    """Return the dipoles of the people's mean, with the p-value of their signs."""
    people = [[x for x in person if x in inputs.new] for person in inputs.people]
    population = Population.of(people)
    pool = Pool.of(population.conditions, inputs.searched)
    least = least_p_value(len(people))
    # A few people who all agree are judged as trials are, and the user is warned.
    is_undecided = ALPHA < least == population.p_value
    if not is_undecided:
        pool = replace(pool, sample=replace(pool.sample, p_value=population.p_value))
    joint = _fit(options, pool, inputs)
    enough = Finding.of(
        "subjects",
        len(people),
        least > ALPHA,
        f"With {len(people)} people, the p-value cannot be under {least:.2g}, and the "
        "radii rest on few differences. These sources may not hold for the population. "
        "That takes eight people or more.",
    )
    return joint._also_checked(enough)._with_p_value(population.p_value)


def _in_each_person(
    joint: DipoleSet, inputs: Inputs, known: Known | None
) -> list[list[Placed]]:
    """Return each input's dipoles, with its person's own orientations."""
    n_held = 0 if are_positions(known) else joint.parameters["n_known"]
    placed: dict[str, list[Placed]] = {}
    for person in inputs.people:
        own = as_one_persons(joint, person, n_held)
        placed |= {x.name: dipoles for x, dipoles in zip(person, own, strict=True)}
    return [placed[each.name] for each in inputs.all]
