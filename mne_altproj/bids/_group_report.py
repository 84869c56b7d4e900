"""The group's page: which fits to distrust, and the sources that subjects share."""

import html
import json
from collections import defaultdict
from typing import TYPE_CHECKING
from urllib.parse import quote

import mne

from .._methods.groups.drawing import draw_group
from .._prepare.checks import listing
from ..viz._report import TAGS, add_figure, alert, html_table, wrapped
from ._clusters import ANALYSIS, Key, comparable, rows_of
from ._gather import Gathered, Study, fitted_apart
from ._names import columns_of
from ._paragraph import methods, windows
from ._tables import NAMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# Each kind of cell, from the worst: its Bootstrap colour, and a mark for print.
CELLS = {
    "failed": ("danger", "✗"),
    "doubtful": ("warning", "!"),
    "absent": ("secondary", "-"),
    "sound": ("success", "✓"),
}
LEGEND = (
    "<p class='small'>✓ passed every check. ! failed the checks named: see below, and "
    "the subject's report. ✗ could not be fitted. - has no fit.</p>"
)


def make_report(
    study: Study, clusters: "DataFrame", measures: "DataFrame", waveforms: "DataFrame"
) -> tuple["mne.Report", list["Figure"]]:
    """Return the report of a study, and the figure of each task and analysis."""
    from matplotlib.figure import Figure

    groups = comparable(study.fits, NAMES[2:])
    figures = []
    report = mne.Report(title="Sources across subjects", verbose=False)
    n = len({fit.names["participant_id"] for fit in study.fits})
    doubted = sum(bool(fit.doubts) for fit in study.fits)
    failed = sum(outcome.status == "failed" for outcome in study.left_out)
    n_sources = sum({fit.search: len(fit.table) for fit in study.fits}.values())
    summary = (
        f"<p>Subjects: {n}. Fits: {len(study.fits)}, of which <b>{doubted} failed a "
        f"check</b>. <b>Failures: {failed}.</b> Sources: {n_sources}.</p>"
    )
    mixed = [apart_warning(study), *(_mixed(*x) for x in groups.items())]
    summary += "".join(map(alert, filter(None, mixed)))
    report.add_html(summary + _overview(study, groups) + LEGEND, "Summary", tags=TAGS)
    notes = _notes(study)
    if notes:
        report.add_html(notes, "Failures and warnings", tags=TAGS)
    for key, fits in comparable(study.fits, ANALYSIS).items():
        section = ", ".join(f"{name} {value}" for name, value in key) or "Sources"
        rows = rows_of(measures, key)
        where = {"tags": TAGS, "section": section}
        conditions = list(dict.fromkeys(fit.names["condition"] for fit in fits))
        figures.append(draw_group(Figure(), rows, rows_of(waveforms, key), conditions))
        add_figure(report, figures[-1], "Sources and waveforms", section)
        report.add_html(_shared(rows_of(clusters, key)), "Shared sources", **where)
        report.add_html(_methods(fits), "Methods and options", **where)
        shown = rows.drop(columns=[*dict(key), *rows.filter(regex="_head_|^sign$")])
        shown = shown.dropna(axis=1, how="all").rename(
            columns=lambda x: x.replace("_", " ")
        )
        details = f"<summary>All {len(rows)}</summary>{html_table(shown)}"
        report.add_html(f"<details>{details}</details>", "Measures", **where)
    return report, figures


def apart_warning(study: Study) -> str:
    """Say so if conditions that seem to share their dipoles do not."""
    stems = fitted_apart(study.fits)
    if not stems:
        return ""
    return (
        f"The conditions of {listing(stems)} were fitted in separate runs, so they do "
        "not share their dipoles, and their amplitudes are not comparable. Fit them "
        "together, in one run with --overwrite."
    )


def _title(key: Key) -> str:
    *others, (_, condition) = key
    listed = ", ".join(f"{name} {value}" for name, value in others)
    return condition + f" ({listed})" * bool(others)


def _methods(fits: list[Gathered]) -> str:
    text, references = methods(fits)
    options = fits[0].sidecar["Parameters"]
    listed = ", ".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in options.items()
        if key not in ("tmin", "tmax", "joint_with", "shared_with")
    )
    items = "".join(f"<li>{html.escape(x)}</li>" for x in references)
    return (
        f"<p>{html.escape(text)}</p><ul class='small'>{items}</ul>"
        f"<p><b>Window:</b> {html.escape(windows(fits))}.<br>"
        f"<b>Options:</b> {html.escape(listed)}.</p>"
    )


def _mixed(key: Key, fits: list[Gathered]) -> str:
    """Say in which parameters the fits of one condition differ, if in any."""
    sets = [fit.sidecar["Parameters"] for fit in fits]
    names = [k for k in sets[0] if len({json.dumps(x.get(k)) for x in sets}) > 1]
    text = f"The fits of {_title(key)} were not all made with the same parameters: "
    return f"{text}{', '.join(names)}." if names else ""


def _overview(study: Study, groups: dict[Key, list[Gathered]]) -> str:
    """Return a table with a row for each subject and session, the worst first."""
    cells: dict[tuple[str, str], dict[Key, tuple[str, str]]] = defaultdict(dict)
    for key, fits in groups.items():
        for fit in fits:
            sidecar = fit.sidecar
            n = fit.sidecar["NumberOfSources"]
            text = f"{n} source{'s' * (n != 1)}, gof {sidecar['GoodnessOfFit']:.0f}%"
            text += f", nave {sidecar['Nave']}" * (sidecar["Nave"] is not None)
            text += f": {', '.join(fit.doubts)}" * bool(fit.doubts)
            cells[_row(fit.names)][key] = "doubtful" if fit.doubts else "sound", text
    with_report = {subject for subject, _ in cells}
    for outcome in study.left_out:
        known = columns_of(outcome.name)
        if "participant_id" not in known:
            continue
        own = cells[_row(known)]
        known |= {} if outcome.condition is None else {"condition": outcome.condition}
        for key in groups if outcome.status == "failed" else []:
            if all(known.get(name, value) == value for name, value in key):
                own.setdefault(key, ("failed", "failed"))
    rows = {
        row: [own.get(key, ("absent", "")) for key in groups]
        for row, own in cells.items()
    }
    lines = ["".join(f"<th>{html.escape(x)}</th>" for x in ["", *map(_title, groups)])]
    order = list(CELLS)
    for row in sorted(rows, key=lambda r: (min(order.index(k) for k, _ in rows[r]), r)):
        name = html.escape(" ".join(row))
        if row[0] in with_report:
            link = quote(f"{row[0]}/{row[0]}_report.html")
            name = f'<a href="{link}">{name}</a>'
        lines.append(f"<th>{name}</th>" + "".join(_cell(*cell) for cell in rows[row]))
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    table = f'<table class="table table-sm table-bordered small">{body}</table>'
    return wrapped(table, 1 + len(groups))


def _row(names: dict[str, str]) -> tuple[str, str]:
    return names["participant_id"], names.get("session_id", "")


def _cell(kind: str, text: str) -> str:
    colour, mark = CELLS[kind]
    return f'<td class="table-{colour}">{mark} {html.escape(text)}</td>'


def _notes(study: Study) -> str:
    """Return each warning once, with all that it concerns."""
    notes = defaultdict(list)
    for outcome in sorted(study.left_out, key=lambda x: x.status):
        notes[outcome.message].append(f"{outcome.name} {outcome.condition or ''}")
    for fit in study.fits:
        for text in [*fit.sidecar["Warnings"], *[fit.warning] * bool(fit.changed)]:
            notes[text].append(f"{fit.result.stem} {fit.names['condition']}")
    return "".join(
        alert(f"{'; '.join(map(str.strip, who))}: {text}")
        for text, who in notes.items()
    )


def _shared(clusters: "DataFrame") -> str:
    """Return the clusters that several subjects have, as a paper's table."""
    most = clusters.groupby("cluster_name")["n_found"].transform("max")
    rows = clusters[(most > 1) | (clusters["n_participants"] == 1)]
    frame = "MNI" if (clusters["frame"] == "mni").all() else "Head"
    places = rows[["x_mm", "y_mm", "z_mm"]].to_numpy()
    table = rows[[]].assign(
        **{
            "Cluster": rows["cluster_name"],
            "Condition": rows["condition"],
            "Participants": [
                f"{x.n_found} of {x.n_participants}" for x in rows.itertuples()
            ],
            f"{frame} x, y, z (mm)": [
                "{:.0f}, {:.0f}, {:.0f}".format(*x) for x in places
            ],
            "Spread (mm)": rows["spread_mm"].map("{:.0f}".format, "ignore"),
            "Median peak (nAm)": rows["median_peak_nAm"].map("{:.1f}".format),
            "Median latency (ms)": (1e3 * rows["median_peak_time_s"]).map(
                "{:.0f}".format
            ),
            "Failed a check": rows["n_distrusted"],
        }
    )
    alone = len(clusters) - len(rows)
    rest = f"<p>Sources that only one subject has: {alone}.</p>" * bool(alone)
    table = table.sort_values("Cluster", kind="stable")
    return html_table(table) + rest if len(clusters) else "<p>None was found.</p>"
