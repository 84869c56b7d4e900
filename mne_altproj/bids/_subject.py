"""The work on one subject: every fit, and then the report."""

import glob
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import mne

from .._methods.patches.result import PatchSet
from .._results.dipole_set import DipoleSet
from ._fitter import Fits, Fitter
from ._inputs import (
    anatomy_files,
    comments_of,
    describe_file,
    folder_of,
    read_conditions,
)
from ._jobs import NO_SUCH_CONDITION, Job, Outcome, Recording, cause, failure
from ._names import decoded, is_artefact, labels_of, name_conditions
from ._outputs import Result
from ._settings import Window
from ._subject_report import write_report


@dataclass(frozen=True)
class Condition:
    """One average of a file, and where its result is."""

    name: str
    position: int
    evoked: mne.Evoked
    result: Result

    @property
    def aliases(self) -> tuple[str, str]:
        """Its name, and the one that MNE gave it."""
        return self.name, decoded(self.evoked.comment)

    def window(self, job: Job) -> Window | None:
        """Return its own window, if it has one."""
        return next((job.windows[x] for x in self.aliases if x in job.windows), None)


def run_job(job: Job, shared: Fits | None = None) -> list[Outcome]:
    """Fit a subject. A failure is returned, not raised, so that the rest goes on."""
    fitter = shared or Fitter(job)
    outcomes, held = _each_recording(job, lambda *x: _run_recording(job, fitter, *x))
    try:
        write_report(job, [o for o in outcomes if o.status == "failed"], held)
    except Exception as error:
        outcomes.append(Outcome(job.name, None, "failed", f"Report: {cause(error)}"))
    return outcomes


def survey_job(job: Job) -> list[Outcome]:
    """Say what a run would read, and what is missing."""

    def survey(recording: Recording, conditions: list[Condition]) -> list[Outcome]:
        return [
            Outcome(recording.stem, condition.name, "found", _listed(recording))
            for condition in conditions
            if is_chosen(job, condition)
        ]

    return _each_recording(job, survey)[0]


def _each_recording(job: Job, work: Any) -> tuple[list[Outcome], dict[Any, Any]]:
    """Return the outcomes of some work, and the averages of each file that was read."""
    outcomes = []
    held = {}
    everything = []
    for recording in job.recordings:
        try:
            if recording.problem:
                raise ValueError(f"{recording.problem} Found {_listed(recording)}.")
            conditions = conditions_of(job, recording)
            held[recording.inputs["evoked"]] = [x.evoked for x in conditions]
            everything += conditions
            outcomes.extend(work(recording, conditions))
        except Exception as error:
            outcomes.append(failure(recording.stem, None, error))
    # Tasks may differ in their conditions, and an unread file may hold any.
    if len(held) == len(job.recordings):
        known = {alias for condition in everything for alias in condition.aliases}
        choices = sorted({condition.name for condition in everything})
        text = f"There is no such condition. Choose among {choices}."
        outcomes += [
            Outcome(job.name, x, "failed", text, NO_SUCH_CONDITION)
            for x in job.conditions
            if x not in known
        ]
    return outcomes, held


def _listed(recording: Recording) -> str:
    files = ", ".join(path.name for path in recording.inputs.values())
    stands_in = recording.head_model != "forward" and not recording.problem
    return files + f", a {recording.head_model}" * stands_in


def is_chosen(job: Job, condition: Condition) -> bool:
    """Return whether a condition is to be fitted."""
    return not job.conditions or any(x in job.conditions for x in condition.aliases)


def conditions_of(job: Job, recording: Recording) -> list[Condition]:
    """Read a recording's averages, and name them and their results."""
    evokeds = read_conditions(recording.inputs["evoked"])
    comments = [evoked.comment for evoked in evokeds]
    names = name_conditions(comments, recording.peers)
    conditions = []
    for i, labels in enumerate(zip(labels_of(names), labels_of(comments), strict=True)):
        result, first = (
            Result(recording.folder / f"{recording.stem}_desc-{x}") for x in labels
        )
        # Version 1 named its files after MNE's comment.
        if first.is_ours and not (job.overwrite or result.is_ours):
            result = first if first.sidecar["Position"] is None else result
        conditions.append(Condition(names[i], i, evokeds[i], result))
    return conditions


def _run_recording(
    job: Job, fitter: Fits, recording: Recording, conditions: list[Condition]
) -> Iterator[Outcome]:
    inputs = {role: describe_file(path) for role, path in recording.inputs.items()}
    chosen = [x for x in conditions if is_chosen(job, x)]
    failed = False
    for condition in chosen:
        group = chosen if job.settings.joint else [condition]
        try:
            found = _run_condition(job, fitter, recording, condition, group, inputs)
            yield Outcome(recording.stem, condition.name, *found)
        except Exception as error:
            failed = True
            yield failure(recording.stem, condition.name, error)
    # Old fits go only once there are new ones for all that the file now holds.
    may_remove = job.overwrite and not failed and len(chosen) == len(conditions)
    for result in _leftovers(recording, conditions):
        message = "This old fit is of no condition that the pipeline now gives. "
        message += "It was removed." if may_remove else "--overwrite removes it."
        name = result.sidecar["Names"]["condition"]
        if may_remove:
            result.remove()
        if name not in {condition.name for condition in chosen} or not may_remove:
            yield Outcome(result.stem, name, "skipped", message)


def _leftovers(recording: Recording, conditions: list[Condition]) -> list[Result]:
    current = {condition.result.base for condition in conditions}
    results = Result.all_in(recording.folder, f"{glob.escape(recording.stem)}_desc-*")
    results = [result for result in results if result.stem == recording.stem]
    if "participant_id" in recording.columns and "analysis" not in recording.columns:
        everything = Result.all_in(recording.folder, "sub-*_proc-*")
        results += [result for result in everything if is_artefact(result.stem)]
    return [x for x in results if x.base not in current and x.is_ours]


def _run_condition(
    job: Job,
    fitter: Fits,
    recording: Recording,
    condition: Condition,
    group: list[Condition],
    inputs: dict[str, Any],
) -> tuple[str, str]:
    result = condition.result
    evoked = condition.evoked
    wanted = {x.position: (x.evoked, job.settings.within(x.window(job))) for x in group}
    settings = wanted[condition.position][1]
    model: dict[str, Any] = {
        "head_model": recording.head_model,
        "noise": recording.noise,
        **fitter.depends_on(recording),
    }
    if settings.joint:  # the fit depends on all of them
        model["joint_with"] = [[x.name, *(x.window(job) or ())] for x in group]
    source = {"Parameters": asdict(settings) | model, "Inputs": inputs}
    # The forward names the subject, so the same forward has the same anatomy.
    subject = result.sidecar.get("Subject") if result.is_ours else None
    pending = result.pending(source | _anatomy(job, subject), overwrite=job.overwrite)
    if not pending:
        older = ", by an earlier version; --overwrite fits it again" * result.is_older
        return "skipped", f"done before{older}"
    fit, notes = fitter.fit(recording, wanted, condition.position)
    subject = fit._grid.subject
    failed = [x.check for x in fit._failed()]
    table, anatomy = _table(job, fit, notes)
    if condition.name != name_conditions([evoked.comment])[0] and recording.peers:
        notes += _lacking(condition, recording)
    table = table.assign(nave=evoked.nave, failed_checks=", ".join(failed) or None)
    facts = {
        "Names": recording.columns | {"condition": condition.name},
        "Comment": evoked.comment,
        "Position": condition.position,
        "Nave": evoked.nave,
        "Subject": subject,
        "SubjectsDir": anatomy,
        "FailedChecks": failed,
        "Warnings": notes,
    }
    result.write(pending, fit, evoked, table, facts | source | _anatomy(job, subject))
    message = f"{len(fit)} {fit._nouns[len(fit) != 1]}, gof {fit.gof:.0f}%"
    return "done", message + "".join(f". Warning: {x.rstrip('.')}" for x in notes)


def _lacking(condition: Condition, recording: Recording) -> list[str]:
    """Say so if a condition has its name from other subjects."""
    comments = comments_of(recording.inputs["evoked"])
    if name_conditions(comments)[condition.position] == condition.name:
        return []
    return [
        f"This average is {condition.aliases[1]!r}. In its place other subjects have "
        f"{condition.name!r}, so it lacks a kind of trial that they have."
    ]


def _anatomy(job: Job, subject: str | None) -> dict[str, Any]:
    folder = folder_of(job.subjects_dir, subject)
    files = anatomy_files(folder, with_bem=job.settings.refine)
    return {"Anatomy": {name: describe_file(path) for name, path in files.items()}}


def _table(
    job: Job, fit: DipoleSet | PatchSet, notes: list[str]
) -> tuple[Any, str | None]:
    """Return the table, and the anatomy that gave it MNI coordinates, if any did."""
    subject = fit._grid.subject
    why = ""
    if folder_of(job.subjects_dir, subject):
        try:
            table = fit.to_data_frame(subjects_dir=job.subjects_dir)
            return table, str(job.subjects_dir)
        except (OSError, ValueError, ImportError, RuntimeError) as error:
            why = cause(error)
    table = fit.to_data_frame()
    if job.subjects_dir and "x_mni_mm" not in table:
        lack = f"{job.subjects_dir} has no folder {subject}. Check --subjects-dir."
        why = why or (lack if subject else "The head model names no subject.")
        notes.append(f"There are no MNI coordinates: {why}")
    return table, None
