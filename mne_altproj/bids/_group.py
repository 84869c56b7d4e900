"""The group level of the BIDS App: one table, and one report."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from .._files import PathLike, check_target, write_text
from ..viz._group import plot_group
from ..viz._report import TAGS, add_figure, alert, html_table
from ._jobs import Names, Outcome, cause, names
from ._outputs import Result, to_json
from ._participants import absolute, announced
from ._subject import save_report
from ._tables import COLUMNS, describe, to_tsv

if TYPE_CHECKING:
    from pandas import DataFrame


@mne.verbose
def run_group(
    output_dir: PathLike,
    *,
    participants: Names = None,
    sessions: Names = None,
    tasks: Names = None,
    conditions: Names = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: bool | str | int | None = None,
) -> list[Outcome]:
    """Gather the participants' sources in ``group_dipoles.tsv`` and a report.

    Parameters
    ----------
    output_dir : path-like
        The folder that :func:`run_participants` wrote to.
    participants : str | list of str | None
        As in :func:`run_participants`.
    sessions : str | list of str | None
        As in :func:`run_participants`.
    tasks : str | list of str | None
        As in :func:`run_participants`.
    conditions : str | list of str | None
        As in :func:`run_participants`.
    overwrite : bool
        Whether to replace a group table with other contents.
    dry_run : bool
        If true, write nothing.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    outcomes : list of Outcome
        One for each result that was found or could not be read, and for each name
        that was asked for and has no result.
    """
    import pandas as pd

    out = absolute(output_dir)
    wanted = {
        "participant_id": [f"sub-{name}" for name in names(participants, "sub-")],
        "session_id": [f"ses-{name}" for name in names(sessions, "ses-")],
        "task": names(tasks, "task-"),
        "condition": names(conditions),
    }
    sidecars, tables, outcomes = _gather(out, wanted)
    if not sidecars:
        why = f" {outcomes[0]}" if outcomes else ""
        raise FileNotFoundError(
            f"There is no such result in {out}. Run the participant level first.{why}"
        )
    for key, values in wanted.items():
        present = {sidecar["Names"].get(key) for sidecar in sidecars}
        absent = (value for value in values if value not in present)
        outcomes += [
            Outcome(value, None, "failed", "It has no result.") for value in absent
        ]
    if not dry_run:
        table = pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)
        table = table[[name for name in COLUMNS if name in table]]
        _write(out, table, sidecars, outcomes, overwrite=overwrite)
    return announced(outcomes)


def _gather(
    out: Path, wanted: dict[str, list[str]]
) -> tuple[list[dict[str, Any]], list["DataFrame"], list[Outcome]]:
    sidecars, tables, outcomes = [], [], []
    for result in Result.all_in(out, "sub-*/**/sub-*"):
        subject = result.base.name.partition("_")[0]
        if subject not in (wanted["participant_id"] or [subject]):
            continue
        try:
            sidecar = result.sidecar()
            own = sidecar["Names"]
            if any(
                values and own.get(key) not in values for key, values in wanted.items()
            ):
                continue
            tables.append(result.table())
        except (OSError, ValueError, KeyError) as error:
            outcomes.append(Outcome(result.stem, None, "failed", cause(error)))
            continue
        sidecars.append(sidecar)
        message = f"sources: {len(tables[-1])}"
        outcomes.append(Outcome(result.stem, own["condition"], "found", message))
    return sidecars, tables, outcomes


def _write(
    out: Path,
    table: "DataFrame",
    sidecars: list[dict[str, Any]],
    outcomes: list[Outcome],
    *,
    overwrite: bool,
) -> None:
    fits = [
        sidecar["Names"]
        | {key: sidecar[key] for key in ("NumberOfSources", "Parameters")}
        for sidecar in sidecars
    ]
    texts = {
        out / "group_dipoles.tsv": to_tsv(table),
        out / "group_dipoles.json": to_json(
            describe(list(table.columns)) | {"Fits": fits}
        ),
    }
    changed = [
        p
        for p, text in texts.items()
        if not p.exists() or p.read_bytes() != text.encode()
    ]
    report = out / "group_report.html"
    if not changed and report.exists():
        return
    for path in (*changed, report):
        check_target(path, overwrite=overwrite)
    # The old report goes first, so that a killed run leaves none that is out of date.
    made = _report(table, sidecars, outcomes)
    report.unlink(missing_ok=True)
    for path in changed:
        write_text(path, texts[path], overwrite=overwrite)
    save_report(made, report)


def _report(
    table: "DataFrame", sidecars: list[dict[str, Any]], outcomes: list[Outcome]
) -> "mne.Report":
    notes = [str(outcome) for outcome in outcomes if outcome.status == "failed"]
    if len({json.dumps(sidecar["Parameters"]) for sidecar in sidecars}) > 1:
        notes.append("These fits were not all made with the same parameters.")
    groups: dict[tuple[str | None, str], list[int]] = {}
    for sidecar in sidecars:
        own = sidecar["Names"]
        key = own.get("task"), own["condition"]
        groups.setdefault(key, []).append(sidecar["NumberOfSources"])
        notes += [f"{', '.join(own.values())}: {text}" for text in sidecar["Warnings"]]
    report = mne.Report(title="Sources across subjects", verbose=False)
    n = len({sidecar["Names"]["participant_id"] for sidecar in sidecars})
    summary = f"<p>Subjects: {n}. Fits: {len(sidecars)}. Sources: {len(table)}.</p>"
    report.add_html(summary + "".join(map(alert, notes)), "Summary", tags=TAGS)
    for (task, condition), counts in groups.items():
        rows = table[table["condition"] == condition]
        if "task" in rows:
            rows = rows[rows["task"].fillna("") == (task or "")]
        section = condition + (f" (task-{task})" if task else "")
        add_figure(report, plot_group(rows, counts), "Across subjects", section)
        report.add_html(html_table(rows), "Sources", tags=TAGS, section=section)
    return report
