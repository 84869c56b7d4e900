"""The work on one subject: every fit, and then the report."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne

from .._files import atomic_write, remove_scratch
from .._results.dipole_set import DipoleSet
from .._results.patch_set import PatchSet
from ..viz._report import TAGS, add_to_report, alert
from ._inputs import Fitter, read_conditions
from ._jobs import Job, Outcome, Recording, cause
from ._outputs import NAME, SIDECAR, Result, provenance
from ._tables import labels_of

# Marks a report as ours, and is followed by a digest of what it shows.
MARK = f"<!-- {NAME} report "


def run_job(job: Job) -> list[Outcome]:
    """Fit a subject. A failure is returned, not raised, so that the rest goes on."""
    fitter = Fitter(job.settings)
    outcomes: list[Outcome] = []
    for recording in job.recordings:
        try:
            outcomes.extend(_run_recording(job, recording, fitter))
        except Exception as error:
            outcomes.append(Outcome(recording.stem, None, "failed", cause(error)))
    outcomes += _absent_conditions(job, outcomes)
    try:
        _write_report(job, [o for o in outcomes if o.status == "failed"])
    except Exception as error:
        outcomes.append(Outcome(job.name, None, "failed", f"Report: {cause(error)}"))
    return outcomes


def survey_job(job: Job) -> list[Outcome]:
    """Say what a run would read, and what is missing."""
    outcomes = []
    for recording in job.recordings:
        files = ", ".join(path.name for path in recording.inputs.values())
        files += ", a sphere" * (recording.forward is None and not recording.problem)
        if recording.problem:
            message = f"{recording.problem} Found {files}."
            outcomes.append(Outcome(recording.stem, None, "failed", message))
            continue
        try:
            outcomes += [
                Outcome(recording.stem, evoked.comment, "found", files)
                for evoked, _ in _conditions(job, recording)
            ]
        except ValueError as error:
            outcomes.append(Outcome(recording.stem, None, "failed", cause(error)))
    return outcomes + _absent_conditions(job, outcomes)


def _conditions(job: Job, recording: Recording) -> list[tuple[mne.Evoked, Result]]:
    evokeds = read_conditions(recording.evoked)
    labels = labels_of([evoked.comment for evoked in evokeds])
    return [
        (evoked, Result(recording.folder / f"{recording.stem}_desc-{label}"))
        for evoked, label in zip(evokeds, labels, strict=True)
        if not job.conditions or evoked.comment in job.conditions
    ]


def _absent_conditions(job: Job, outcomes: list[Outcome]) -> list[Outcome]:
    """Name the conditions that none of a subject's files holds; tasks may differ."""
    seen = {outcome.condition for outcome in outcomes}
    absent = [name for name in job.conditions if name not in seen]
    if None in seen or not absent:  # an unread file may hold them
        return []
    held = {e.comment for r in job.recordings for e in read_conditions(r.evoked)}
    message = f"There is no such condition. Choose among {sorted(held)}."
    return [Outcome(job.name, name, "failed", message) for name in absent]


def _run_recording(job: Job, recording: Recording, fitter: Fitter) -> Iterator[Outcome]:
    if recording.problem:
        raise ValueError(recording.problem)
    source = provenance(recording, job.settings)
    for evoked, result in _conditions(job, recording):
        status, message = "skipped", "done before"
        try:
            if pending := result.pending(source, overwrite=job.overwrite):
                fit, notes = fitter.fit(recording, evoked)
                table, anatomy = _table(fit, job.subjects_dir, notes)
                names = recording.entities | {"condition": evoked.comment}
                facts = source | {"SubjectsDir": anatomy, "Warnings": notes}
                result.write(pending, fit, table, names, facts)
                status = "done"
                message = f"{len(fit)} {fit._nouns[len(fit) != 1]}, gof {fit.gof:.0f}%"
                message += "".join(f". Warning: {note.rstrip('.')}" for note in notes)
        except Exception as error:
            status, message = "failed", cause(error)
        yield Outcome(recording.stem, evoked.comment, status, message)


def _table(
    fit: DipoleSet | PatchSet, subjects_dir: Path | None, notes: list[str]
) -> tuple[Any, str | None]:
    """Return the table, and the anatomy that gave it MNI coordinates, if any did."""
    subject = fit._record.grid.subject
    if subjects_dir and subject and (subjects_dir / subject).is_dir():
        try:
            return fit.to_data_frame(subjects_dir=subjects_dir), str(subjects_dir)
        except (OSError, ValueError, ImportError, RuntimeError) as error:
            notes.append(f"There are no MNI coordinates: {cause(error)}")
    return fit.to_data_frame(), None


def _write_report(job: Job, failures: list[Outcome]) -> None:
    """Show all of the subject's results, those of earlier runs too."""
    results = Result.all_in(job.report.parent, job.results)
    results = [result for result in results if result.sidecar()["Complete"]]
    if not results:
        return
    # A refused rerun changes nothing, so its failures stay out of the report.
    shown = {
        (result.stem, result.sidecar()["Names"]["condition"]) for result in results
    }
    failures = [
        o for o in failures if o.condition and (o.name, o.condition) not in shown
    ]
    contents = [result.path(SIDECAR).read_bytes() for result in results]
    digest = hashlib.sha256(b"".join(contents) + repr(failures).encode()).hexdigest()
    if job.report.exists():
        before = job.report.read_text("utf-8", "replace")
        if MARK + digest in before:
            return
        if MARK not in before and not job.overwrite:
            raise FileExistsError(
                f"{job.report} is not ours. Move it, or use --overwrite."
            )
    report = mne.Report(title=f"Sources of {job.name}", verbose=False)
    summary = f"{MARK}{digest} --><p>{len(results)} fitted, {len(failures)} failed.</p>"
    report.add_html(
        summary + "".join(alert(str(o)) for o in failures), "Summary", tags=TAGS
    )
    for result in results:
        _add_result(report, result)
    save_report(report, job.report)


def _add_result(report: "mne.Report", result: Result) -> None:
    sidecar, fit = result.sidecar(), result.fit()
    notes, names = sidecar["Warnings"], sidecar["Names"]
    try:
        evoked = result.evoked()
    except (OSError, ValueError):
        evoked = None
        notes = [*notes, "The data have moved or changed, so no field is shown."]
    anatomy = sidecar["SubjectsDir"]
    add_to_report(
        report,
        fit,
        evoked,
        title=f"{names['condition']} ({result.base.name})",
        subjects_dir=anatomy if anatomy and Path(anatomy).is_dir() else None,
        warnings=notes,
    )


def save_report(report: "mne.Report", path: Path) -> None:
    """Write a report atomically."""
    remove_scratch(path)
    with atomic_write(path, overwrite=True) as scratch:
        report.save(scratch, open_browser=False, verbose="error")
