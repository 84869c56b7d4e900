"""The participant level of the BIDS App."""

from pathlib import Path

import mne
from mne.utils import logger

from .._files import PathLike
from .._prepare.checks import check_option, listing, warn
from ._dispatch import dispatch
from ._find import NOISE_KINDS, Finder
from ._jobs import Job, Names, Outcome, Settings, cause, names
from ._outputs import check_folder, describe_dataset
from ._subject import survey_job


@mne.verbose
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
    ch_types: Names = None,
    fixed: bool = False,
    noise_cov: str = "auto",
    sphere: bool = False,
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
    participants : str | list of str | None
        The subjects' labels, with or without ``sub-``; by default all.
    sessions : str | list of str | None
        The sessions; by default all.
    tasks : str | list of str | None
        The tasks; by default all.
    conditions : str | list of str | None
        The conditions, by their exact names in the evoked files; by default all.
    method : "ap" | "rrmai" | "patch"
        :func:`~mne_altproj.apply_ap`, :func:`~mne_altproj.apply_rrmai` or
        :func:`~mne_altproj.fit_patch_source`.
    n_dipoles : int | "auto"
        The number of dipoles or patches.
    tmin : float | None
        The start of the window, in s; by default that of the data.
    tmax : float | None
        Its end.
    ch_types : str | list of str | None
        Any of ``"meg"``, ``"mag"``, ``"grad"`` and ``"eeg"``; by default all.
    fixed : bool
        Whether to hold dipoles along the cortical normal.
    noise_cov : "auto" | "baseline" | "emptyroom" | "rest" | "custom" | "adhoc"
        Which of the pipeline's covariances to use. ``"auto"`` takes the only one.
        ``"adhoc"`` needs no file, but needs a count.
    sphere : bool
        Whether to fit a sphere to the digitized positions where there is no forward.
    derivatives : path-like | None
        The pipeline's folder; by default ``derivatives/mne-bids-pipeline``.
    subjects_dir : path-like | None
        The anatomy, for MNI coordinates; by default
        ``derivatives/freesurfer/subjects``.
    n_jobs : int | None
        The number of subjects to fit at once, through joblib; -1 uses every core.
    scheduler : str | None
        The address of a Dask scheduler, whose workers see the same folders.
    overwrite : bool
        Whether to replace results of other inputs or parameters.
    dry_run : bool
        If true, write nothing, and return what was found and what is missing.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    outcomes : list of Outcome
        One for each condition, and for each file or subject that failed.
    """
    settings = Settings.checked(method, n_dipoles, tmin, tmax, ch_types, fixed)
    check_option(noise_cov, NOISE_KINDS, "noise_cov")
    if noise_cov == "adhoc" and n_dipoles == "auto":
        raise ValueError("Sources cannot be counted with ad hoc noise. Give a count.")
    if scheduler is not None and n_jobs not in (None, 1):
        raise ValueError("A cluster has its own workers. Give n_jobs or scheduler.")
    root, out = absolute(bids_dir), absolute(output_dir)
    source = absolute(derivatives or root / "derivatives" / "mne-bids-pipeline")
    anatomy = absolute(subjects_dir or root / "derivatives" / "freesurfer" / "subjects")
    if subjects_dir is not None and not anatomy.is_dir():
        raise FileNotFoundError(f"There is no folder {anatomy}. Check subjects_dir.")
    chosen = names(sessions, "ses-"), names(tasks, "task-")
    finder = Finder(source, out, *chosen, noise_cov, sphere)
    if not finder.subjects():
        raise FileNotFoundError(
            f"There is no subject in {source}. Run mne-bids-pipeline first, or name "
            "its folder with --derivatives."
        )
    check_folder(out, root, source)
    jobs, outcomes = [], []
    for label in names(participants, "sub-") or finder.subjects():
        name = f"sub-{label}"
        try:
            recordings = finder.recordings(label)
        except (OSError, ValueError, KeyError) as error:
            outcomes.append(Outcome(name, None, "failed", cause(error)))
            continue
        report = out / name / f"{name}_report.html"
        wanted = names(conditions)
        jobs.append(
            Job(
                name,
                recordings,
                report,
                "**/sub-*",
                settings,
                wanted,
                anatomy,
                overwrite,
            )
        )
    if dry_run:
        outcomes += [outcome for job in jobs for outcome in survey_job(job)]
    else:
        describe_dataset(out)
        outcomes += dispatch(jobs, n_jobs, scheduler)
    return announced(outcomes)


def absolute(path: PathLike) -> Path:
    """Return a path that means the same to a worker in another folder."""
    return Path(path).expanduser().absolute()


def announced(outcomes: list[Outcome]) -> list[Outcome]:
    """Log the outcomes, and warn of the failures."""
    for outcome in outcomes:
        if outcome.status != "failed":
            logger.info(str(outcome))
    if failed := [outcome for outcome in outcomes if outcome.status == "failed"]:
        who = listing(list(dict.fromkeys(outcome.name for outcome in failed)))
        warn(f"Not everything could be fitted: {who}. First cause: {failed[0].message}")
    return outcomes
