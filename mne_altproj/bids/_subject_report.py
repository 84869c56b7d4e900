"""One subject's report, which shows the fits of earlier runs too."""

import hashlib
from pathlib import Path
from typing import Any

import mne

from .._files import atomic_write, remove_scratch
from ..viz._report import TAGS, add_fit, alert
from ._inputs import has_changed, read_conditions
from ._jobs import Job, Outcome
from ._outputs import NAME, SIDECAR, Result

# Marks a report as ours, and is followed by a digest of what it shows.
MARK = f"<!-- {NAME} report "
Averages = dict[Path, list[mne.Evoked]]


def write_report(job: Job, failures: list[Outcome], held: Averages) -> None:
    """Write the report if it is out of date; ``held`` saves reading files again."""
    results = _whole_results(job)
    if not results:
        return
    failures = [o for o in _without(failures, results) if o.condition]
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
        _add_result(report, result, held)
    save_report(report, job.report)


def lasting(job: Job, failures: list[Outcome]) -> list[Outcome]:
    """Return the failures that leave no fit; a refused rerun changes nothing."""
    return failures and _without(failures, _whole_results(job))


def _whole_results(job: Job) -> list[Result]:
    results = Result.all_in(job.report.parent, job.results)
    return [x for x in results if x.is_ours and x.sidecar["Complete"]]


def _without(failures: list[Outcome], results: list[Result]) -> list[Outcome]:
    fitted = {(x.stem, x.sidecar["Names"]["condition"]) for x in results}
    return [o for o in failures if (o.name, o.condition) not in fitted]


def _add_result(report: "mne.Report", result: Result, held: Averages) -> None:
    sidecar = result.sidecar
    notes = sidecar["Warnings"]
    anatomy = sidecar["SubjectsDir"]
    evoked = _average(sidecar, held)
    if evoked is None:
        notes = [*notes, "The data have moved or changed, so no field is shown."]
    add_fit(
        report,
        result.fit(),
        evoked,
        f"{sidecar['Names']['condition']} ({result.base.name})",
        anatomy if anatomy and Path(anatomy).is_dir() else None,
        notes,
    )


def _average(sidecar: dict[str, Any], held: Averages) -> mne.Evoked | None:
    """Return the data that were fitted, if they are as they were."""
    entry = sidecar["Inputs"]["evoked"]
    path = Path(entry["Path"])
    if not path.is_file() or has_changed(entry):
        return None
    if path not in held:
        held[path] = read_conditions(path)
    if sidecar["Position"] is not None:
        return held[path][sidecar["Position"]]
    named = [evoked for evoked in held[path] if evoked.comment == sidecar["Comment"]]
    return named[0] if len(named) == 1 else None


def save_report(report: "mne.Report", path: Path) -> None:
    """Write a report atomically."""
    remove_scratch(path)
    with atomic_write(path, overwrite=True) as scratch:
        report.save(scratch, open_browser=False, verbose="error")
