"""The group level of the BIDS App: its tables, its figure and its report."""

import warnings
from pathlib import Path

from .._docs import fill_doc
from .._files import PathLike, atomic_write, check_target, write_text
from .._logging import verbose
from .._prepare.checks import warn
from ._clusters import ANALYSIS, comparable, match_sources
from ._folder import absolute, pipeline_folder
from ._gather import Study, gather
from ._group_report import apart_warning, make_report
from ._inputs import read_json
from ._jobs import Outcome, announced
from ._measures import measure
from ._names import labels_of
from ._outputs import VERSION, to_json
from ._settings import Names, names
from ._subject_report import save_report
from ._tables import (
    CLUSTER_COLUMNS,
    COLUMNS,
    EPOCH_COLUMNS,
    MEASURE_COLUMNS,
    MISSING,
    WAVEFORM_COLUMNS,
    describe,
    to_tsv,
)


@fill_doc
@verbose
def run_group(
    output_dir: PathLike,
    *,
    participants: Names = None,
    sessions: Names = None,
    tasks: Names = None,
    conditions: Names = None,
    analyses: Names = None,
    bids_dir: PathLike | None = None,
    derivatives: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: bool | str | int | None = None,
) -> list[Outcome]:
    """Gather the participants' sources, and match them across subjects.

    This writes ``group_measures.tsv`` for statistics, ``group_waveforms.tsv``,
    ``group_epochwaveforms.tsv``, ``group_dipoles.tsv``, ``group_clusters.tsv``, the
    figure ``group_sources.svg`` and ``group_report.html``.

    Parameters
    ----------
    output_dir : path-like
        The folder that :func:`run_participants` wrote to.
    $selection
    analyses : str | list of str | None
        The named analyses to gather; by default all, and the one without a name.
    bids_dir : path-like | None
        The root of the data set, to name the subjects that were never fitted.
    $derivatives
    overwrite : bool
        Whether to replace a group table with other contents.
    dry_run : bool
        If true, write nothing.
    $verbose

    Returns
    -------
    outcomes : list of Outcome
        One for each result that was found or left out, each failure of the participant
        level, and each name that was asked for and has no result.

    Examples
    --------
    >>> outcomes = bids.run_participants("study", "results", tmin=0.01, tmax=0.04)
    >>> outcomes = bids.run_group("results", bids_dir="study")
    """
    out = absolute(output_dir)
    wanted = {
        "participant_id": [f"sub-{name}" for name in names(participants, "sub-")],
        "session_id": [f"ses-{name}" for name in names(sessions, "ses-")],
        "task": names(tasks, "task-"),
        "condition": names(conditions),
        "analysis": names(analyses),
    }
    source = None
    if bids_dir is not None or derivatives is not None:
        source = pipeline_folder(bids_dir or ".", derivatives)
    study = gather(out, wanted, source)
    text = apart_warning(study)
    if text:
        warn(text)
    if not dry_run:
        from matplotlib import rc_context

        # An SVG's text stays text, so a viewer shows the letters that our font lacks.
        quiet = warnings.catch_warnings(action="ignore", category=UserWarning)
        with rc_context({"svg.fonttype": "none"}), quiet:
            _write(out, study, overwrite=overwrite)
    return announced(study.outcomes)


def _write(out: Path, study: Study, *, overwrite: bool) -> None:
    keys = "NumberOfSources", "GoodnessOfFit", "Nave", "Parameters"
    contents = {
        "FormatVersion": VERSION,
        "Fits": [
            fit.names | {k: fit.sidecar[k] for k in keys} | {"FailedChecks": fit.doubts}
            for fit in study.fits
        ],
        "NotFitted": [vars(outcome) for outcome in study.left_out],
    }
    table, clusters = match_sources(study)
    measures, waveforms, epoch = measure(study, table)
    texts = {}
    # R and JASP take an empty cell for a missing number, and BIDS's "n/a" for text.
    for name, rows, known, missing, more in (
        ("dipoles", table[[x for x in COLUMNS if x in table]], {}, MISSING, contents),
        ("clusters", clusters, CLUSTER_COLUMNS, MISSING, {}),
        ("measures", measures, MEASURE_COLUMNS, "", {}),
        ("waveforms", waveforms, WAVEFORM_COLUMNS, "", {}),
        ("epochwaveforms", epoch, EPOCH_COLUMNS, "", {}),
    ):
        texts[out / f"group_{name}.tsv"] = to_tsv(rows, missing)
        described = describe(rows.columns, {**COLUMNS, **known})
        texts[out / f"group_{name}.json"] = to_json(described | more)
    changed = [
        p for p, x in texts.items() if not p.exists() or p.read_bytes() != x.encode()
    ]
    analyses = list(comparable(study.fits, ANALYSIS))
    labels = labels_of([" ".join(x for _, x in key) for key in analyses])
    figures = [
        out / f"group_{f'desc-{x}_' * (len(labels) > 1)}sources.svg" for x in labels
    ]
    report = out / "group_report.html"
    drawn = [*figures, report]
    stale = [*changed, *(p for p in drawn if changed or not p.exists())]
    if not overwrite and _is_older(out / "group_dipoles.json", study):
        warn("The group's files are of an earlier version. --overwrite renews them.")
        stale = [path for path in stale if not path.exists()]
    if not stale:
        return
    for path in stale:
        check_target(path, overwrite=overwrite)
    made, plots = make_report(study, clusters, measures, epoch)
    # The old pictures go first, so that a killed run leaves none that is out of date.
    for path in set(drawn) & set(stale):
        path.unlink(missing_ok=True)
    for path in (x for x in stale if x in texts):
        write_text(path, texts[path], overwrite=overwrite)
    for path, plot in zip(figures, plots, strict=True):
        if path in stale:
            with atomic_write(path, overwrite=overwrite) as scratch:
                plot.savefig(scratch)
    if report in stale:
        save_report(made, report)


def _is_older(path: Path, study: Study) -> bool:
    """Return whether an earlier version gathered these very fits."""
    try:
        old = read_json(path)
        listed = sorted(x["participant_id"] for x in old["Fits"])
    except (OSError, ValueError, KeyError, TypeError):
        return False
    versions = (
        old.get("FormatVersion", 1),
        *(x.sidecar["FormatVersion"] for x in study.fits),
    )
    return max(versions) < VERSION and listed == sorted(
        x.names["participant_id"] for x in study.fits
    )
