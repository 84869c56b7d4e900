"""A fit as a section of an mne.Report."""

import html
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import mne

from .._files import PathLike
from .._methods.patches.result import PatchSet
from .._prepare.checks import check_type
from .._prepare.data import Inst
from .._results.dipole_set import DipoleSet
from ._fields import plot_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

TAGS = ("altproj",)
# In em. A table's cells wrap so that it fits this width, but a word keeps this much.
TABLE_WIDTH = 60
WORD_WIDTH = 8


def add_to_report(
    report: "mne.Report",
    fit: DipoleSet | PatchSet,
    evoked: Inst | None = None,
    *,
    title: str | None = None,
    subjects_dir: PathLike | None = None,
    warnings: Sequence[str] = (),
) -> None:
    """Add a fit's table and figures to a report, as one section.

    Parameters
    ----------
    report : mne.Report
        The report, which is changed in place.
    fit : DipoleSet | PatchSet
        The fit.
    evoked : mne.Evoked | mne.Epochs | None
        The data that were fitted, to show the fields and the whitened residual.
    title : str | None
        The section's title; by default the condition's name.
    subjects_dir : path-like | None
        The FreeSurfer folder, for MNI coordinates and, if it has the subject's T1
        image, an MRI behind the dipoles.
    warnings : sequence of str
        Warnings to show above the table, besides the fit's failed checks.

    Examples
    --------
    >>> report = mne.Report()
    >>> viz.add_to_report(report, dipoles, evoked)
    """
    check_type(report, mne.Report, "report")
    check_type(fit, (DipoleSet, PatchSet), "fit")
    notes = dict.fromkeys([*(finding.advice for finding in fit._failed()), *warnings])
    section = title or fit._comment or "Sources"
    add_fit(report, fit, evoked, section, subjects_dir, list(notes))


def add_fit(
    report: "mne.Report",
    fit: DipoleSet | PatchSet,
    evoked: Inst | None,
    section: str,
    subjects_dir: PathLike | None,
    notes: Sequence[str],
) -> None:
    """Add a fit's section, under warnings that the caller has worded."""
    from matplotlib.figure import Figure

    parts = [alert(text) for text in notes]
    parts += [f"<p>{html.escape(fit._summary())}</p>"]
    table = fit.to_data_frame(subjects_dir=subjects_dir)
    by_source = table.astype(object).set_index("source").add_prefix("Source ", axis=0).T
    parts += [
        html_table(by_source.reset_index(names="").rename_axis(columns=None))
    ] * bool(len(table))
    # Figures made without pyplot open no window.
    anatomy: Any = {} if isinstance(fit, PatchSet) else {"subjects_dir": subjects_dir}
    plots = {"Positions and time courses": partial(fit.plot, **anatomy)}
    if evoked is not None:
        plots["Fields and residual"] = partial(plot_fields, fit, evoked)
    if fit.evidence is not None:
        plots["Evidence for the number of sources"] = partial(fit.plot_evidence)
    figures = {name: plot(axes=Figure(), show=False) for name, plot in plots.items()}
    report.add_html("".join(parts), "Sources", tags=TAGS, section=section)
    for name, fig in figures.items():
        add_figure(report, fig, name, section)


def add_figure(report: "mne.Report", fig: "Figure", title: str, section: str) -> None:
    """Add a figure in a format that is quick to write."""
    report.add_figure(fig, title, image_format="png", tags=TAGS, section=section)


def alert(text: str) -> str:
    """Return a warning as HTML."""
    return f'<div class="alert alert-warning" role="alert">{html.escape(text)}</div>'


def html_table(table: "DataFrame") -> str:
    """Return a table as HTML, with its text escaped."""
    body = table.to_html(
        index=False,
        border=0,
        justify="left",
        na_rep="n/a",
        classes="table table-sm table-striped small",
        float_format="{:.4g}".format,
    )
    return wrapped(body, table.shape[1]) if len(table) else ""


def wrapped(table: str, n_columns: int) -> str:
    """Let a table's cells wrap, so that a wide one is not cut off."""
    least = min(WORD_WIDTH, TABLE_WIDTH / n_columns)
    cell = f'<th style="min-width: {least:.1f}em">'
    return f'<div style="overflow-wrap: anywhere">{table.replace("<th>", cell)}</div>'
