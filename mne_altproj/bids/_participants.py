"""The participant level of the BIDS App."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from mne.utils import logger
from tqdm.auto import tqdm

from .._docs import fill_doc
from .._files import PathLike
from .._logging import verbose
from .._methods.options import MAX_SOURCES
from .._parallel import check_n_jobs, progress
from .._prepare.checks import check_option, warn
from ._dispatch import dispatch
from ._find import IGNORABLE, NOISE_KINDS, Finder
from ._folder import (
    absolute,
    check_folder,
    describe_dataset,
    existing_anatomy,
    log_failures,
    pipeline_folder,
)
from ._jobs import (
    NO_SUCH_CONDITION,
    Job,
    Outcome,
    announced,
    failure,
    log_outcomes,
    tally,
    warned,
)
from ._names import entities_of
from ._settings import (
    Names,
    Settings,
    check_named,
    checked_analysis,
    checked_windows,
    names,
)
from ._subject import survey_job
from ._subject_report import lasting


@fill_doc
@verbose
def run_participants(
    bids_dir: PathLike,
    output_dir: PathLike,
    *,
    participants: Names = None,
    sessions: Names = None,
    tasks: Names = None,
    conditions: Names = None,
    method: str = "ap",
    n_dipoles: int | str = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    windows: Mapping[str, Sequence[float | None]] | None = None,
    ch_types: Names = None,
    joint: bool = False,
    shared: bool = False,
    fixed: bool = False,
    max_dipoles: int = MAX_SOURCES,
    model_error: float | str = "auto",
    symmetric: bool = False,
    rotating: bool = False,
    refine: bool = False,
    registration_error: tuple[float, float] | None = None,
    analysis: str | None = None,
    noise_cov: str = "auto",
    sphere: bool = False,
    template: bool = False,
    ignore: Names = None,
    derivatives: PathLike | None = None,
    subjects_dir: PathLike | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: bool | str | int | None = None,
) -> list[Outcome]:
    """Fit each subject's conditions, and write BIDS derivatives and a report.

    What was done before, with the same inputs and parameters, is skipped. A subject
    that fails does not stop the others: it is returned, and a warning names it.

    Parameters
    ----------
    bids_dir : path-like
        The root of the BIDS data set. The raw data need not be there.
    output_dir : path-like
        The folder for the results. Several runs may share it.
    $selection
    method : "ap" | "rrmai" | "patch"
        :func:`~mne_altproj.apply_ap`, :func:`~mne_altproj.apply_rrmai` or
        :func:`~mne_altproj.fit_patch_source`.
    n_dipoles : int | "auto"
        The number of dipoles or patches.
    tmin : float | None
        The start of the window, in s; by default that of the data.
    tmax : float | None
        Its end.
    windows : dict | None
        A ``(tmin, tmax)`` for each condition that has a window of its own.
    ch_types : str | list of str | None
        Any of ``"meg"``, ``"mag"``, ``"grad"`` and ``"eeg"``; by default all.
    joint : bool
        Whether to fit one set of dipoles to the chosen conditions of each recording, by
        :func:`~mne_altproj.apply_ap_joint`. Use this to compare conditions.
    shared : bool
        Whether to fit one set of dipoles to all chosen participants and conditions of a
        task, with error bars for the population. Each gets their own waveforms. This
        uses the template head and the averages, and runs in one process.
    fixed : bool
        Whether to hold dipoles along the cortical normal.
    $max_dipoles
    model_error : float | "auto"
        The fraction of a source's energy that its model may miss. ``0`` is plain least
        squares, and ``"auto"`` estimates it from the data.
    $shape
    refine : bool
        Whether to move the dipoles off the grid and give them confidence intervals, by
        :func:`~mne_altproj.refine_dipoles`. With the pipeline's forward, this needs
        its BEM solution in ``subjects_dir``.
    $registration_error
    analysis : str | None
        A name of letters and digits, under which the results stand beside those of
        other analyses.
    noise_cov : str
        Which of the pipeline's covariances to use: ``"baseline"``, ``"emptyroom"``,
        ``"rest"`` or ``"custom"``. ``"epochs"`` computes one from each condition's
        trials, and ``"adhoc"`` needs no file, but ``n_dipoles``. ``"auto"`` takes the
        only covariance, or else the epochs, or else each average's baseline.
    sphere : bool
        Whether to fit a sphere to the sensors' positions where there is no forward.
    template : bool
        Whether to use :func:`~mne_altproj.make_template_head` where there is no
        forward. In a study without any forward, that is the default.
    ignore : "ica" | "epochs" | list of str | None
        Which of the pipeline's files to leave unused.
    $derivatives
    subjects_dir : path-like | None
        The anatomy, for MNI coordinates and regions; by default
        ``derivatives/freesurfer/subjects``.
    n_jobs : int | None
        The number of subjects to fit at once, through joblib; -1 uses every core.
    scheduler : str | None
        The address of a Dask scheduler, whose workers see the same folders.
    overwrite : bool
        Whether to replace results of other inputs or parameters.
    dry_run : bool
        If true, write nothing, and return what was found and what is missing.
    $verbose

    Returns
    -------
    outcomes : list of Outcome
        One for each condition, and for each file or subject that failed.

    Examples
    --------
    >>> outcomes = bids.run_participants("study", "results", tmin=0.01, tmax=0.04)
    """
    settings = Settings(
        *(method, n_dipoles, tmin, tmax, ch_types, fixed, max_dipoles, model_error),
        *(symmetric, rotating, refine, registration_error, joint, shared),
    ).checked()
    _check_choices(settings, noise_cov, names(ignore), sphere and template)
    if check_n_jobs(n_jobs) not in (None, 1) and scheduler is not None:
        raise ValueError("A cluster has its own workers. Leave out n_jobs.")
    ignored = names(ignore)
    if shared:
        _check_shared(sphere, noise_cov, n_jobs, scheduler)
        template = True
        ignored = [*ignored, "forward", "epochs"]
    root = absolute(bids_dir)
    out = absolute(output_dir)
    source = pipeline_folder(root, derivatives)
    anatomy = root / "derivatives" / "freesurfer" / "subjects"
    anatomy = anatomy if subjects_dir is None else existing_anatomy(subjects_dir)
    head_model = None
    if sphere or template:
        head_model = "sphere" if sphere else "template"
    finder = Finder(
        source,
        out,
        names(sessions, "ses-"),
        names(tasks, "task-"),
        noise_cov,
        head_model,
        ignored,
        checked_analysis(analysis),
    )
    if not finder.files:
        raise FileNotFoundError(
            f"There is no subject in {source}. Run mne-bids-pipeline first, or name "
            "its folder with --derivatives."
        )
    check_folder(out, root, source)
    blank = Job(
        *("", [], out, "**/sub-*", settings, checked_windows(windows)),
        *(names(conditions), anatomy if anatomy.is_dir() else None, overwrite),
    )
    check_named(blank.windows, finder.comments())
    jobs = []
    outcomes = []
    unfit = []
    for label in names(participants, "sub-") or finder.files:
        name = f"sub-{label}"
        try:
            recordings = finder.recordings(label)
        except (OSError, LookupError) as error:
            outcomes.append(failure(name + finder.analysis, None, error))
            # A wrong label is the run's fault, and not the subject's.
            unfit += [(name, outcomes[-1])] * isinstance(error, OSError)
        else:
            report = out / name / f"{name}_report.html"
            own = name + finder.analysis
            jobs.append(replace(blank, name=own, recordings=recordings, report=report))
    outcomes += _unmatched(finder, jobs)
    _warn_of_stand_ins(finder, jobs)
    if dry_run:
        return announced(outcomes + [o for job in jobs for o in survey_job(job)])
    describe_dataset(out)
    for name, outcome in unfit:
        log_failures(out, name, [outcome], lambda _: False)
    finished = dict(_run(finder, jobs, n_jobs, scheduler))
    outcomes += [outcome for job in jobs for outcome in finished[job.name]]
    return warned(outcomes)


def _check_choices(
    settings: Settings, noise: str, ignore: list[str], both_heads: bool
) -> None:
    check_option(noise, NOISE_KINDS, "noise_cov")
    for name in ignore:
        check_option(name, IGNORABLE, "Each of ignore")
    if noise == "adhoc" and settings.n_dipoles == "auto":
        raise ValueError("Sources cannot be counted with ad hoc noise. Give n_dipoles.")
    if both_heads:
        raise ValueError("Choose one of sphere=True and template=True.")


def _check_shared(
    sphere: bool, noise: str, n_jobs: int | None, scheduler: str | None
) -> None:
    if sphere:
        raise ValueError("shared=True fits on the template. Leave out sphere=True.")
    if noise in ("epochs", "adhoc"):
        raise ValueError(
            "With shared=True, the noise is how the participants differ. Leave out "
            "--noise-cov, or choose one of the pipeline's covariances."
        )
    if n_jobs not in (None, 1) or scheduler is not None:
        warn("shared=True makes one fit in one process, so no workers are used.")


def _unmatched(finder: Finder, jobs: list[Job]) -> list[Outcome]:
    """Name the sessions and tasks that none of the chosen recordings has."""
    found = [entities_of(x.stem) for job in jobs for x in job.recordings]
    return [
        Outcome(f"{key}-{label}", None, "failed", "No chosen recording has this label.")
        for key, labels in (("ses", finder.sessions), ("task", finder.tasks))
        for label in labels
        if found and all(entities.get(key) != label for entities in found)
    ]


def _warn_of_stand_ins(finder: Finder, jobs: list[Job]) -> None:
    models = {x.head_model for job in jobs for x in job.recordings if not x.problem}
    if finder.stand_in and models == {"forward"}:
        warn(f"{finder.stand_in}=True has no effect: every recording has a forward.")
    elif "template" in models and not finder.stand_in:
        warn(
            "The pipeline made no forward, so the template head stands in for each "
            "subject's. Expect positions to be a centimetre or two off."
        )


def _run(
    finder: Finder, jobs: list[Job], n_jobs: int | None, scheduler: str | None
) -> Iterator[tuple[str, list[Outcome]]]:
    """Fit the subjects, and log each one as it finishes."""
    by_name = {job.name: job for job in jobs}
    finished = progress(
        dispatch(jobs, n_jobs, scheduler), len(jobs), "Fitting subjects"
    )
    for i, (name, outcomes) in enumerate(finished, start=1):
        failures = [
            outcome
            for outcome in outcomes
            if outcome.status == "failed" and outcome.cause != NO_SUCH_CONDITION
        ]
        failures = lasting(by_name[name], failures)
        was_tried = partial(_was_tried, finder, by_name[name], outcomes)
        log_failures(finder.output_dir, name.partition("_")[0], failures, was_tried)
        with tqdm.external_write_mode():
            logger.info(f"[{i}/{len(jobs)}] {name}: {tally(outcomes)}")
            log_outcomes(outcomes)
        yield name, outcomes


def _was_tried(finder: Finder, job: Job, outcomes: list[Outcome], old: Outcome) -> bool:
    """Return whether a job has done again what failed in an earlier run."""
    if entities_of(old.name).get("ana") != entities_of(job.name).get("ana"):
        return False
    if old.name == job.name or not (finder.sessions or finder.tasks or job.conditions):
        return True
    return any(
        old.name == new.name and old.condition in (None, new.condition)
        for new in outcomes
    )
