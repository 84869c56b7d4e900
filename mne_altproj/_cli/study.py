"""``mne-altproj bids`` and ``mne-altproj fit``: fit files, and write the results."""

import argparse
import glob
import re
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import mne

from ..bids import Outcome, run_group, run_participants
from ..bids._find import NOISE_KINDS, rank_file
from ..bids._jobs import CH_TYPES, METHODS, Job, Recording, Settings
from ..bids._subject import run_job

SETTINGS = ("method", "n_dipoles", "tmin", "tmax", "ch_types", "fixed")
SELECTION = ("participants", "sessions", "tasks", "conditions", "overwrite", "dry_run")
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_to(commands: Any) -> None:
    """Add the subcommands."""
    summary = "fit the conditions of one evoked file"
    parser = commands.add_parser("fit", help=summary, description=summary)
    parser.add_argument("evoked", metavar="EVOKED", type=Path, help="an -ave.fif file")
    model = parser.add_mutually_exclusive_group(required=True)
    model.add_argument("--fwd", type=Path, help="the forward solution")
    model.add_argument("--sphere", action="store_true", help="fit a sphere instead")
    parser.add_argument(
        "--cov", type=Path, help="the noise covariance (default: ad hoc)"
    )
    parser.add_argument("--out", type=Path, required=True, help="the output folder")
    _add_options(parser)
    parser.set_defaults(run=run_fit)

    summary = "fit a BIDS study that mne-bids-pipeline has preprocessed"
    parser = commands.add_parser("bids", help=summary, description=summary)
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the data set's root")
    add("output_dir", metavar="OUTPUT_DIR", type=Path, help="the folder for results")
    add("level", choices=["participant", "group"], help="fit subjects, or gather fits")
    for name, dest in (("participant", "participants"), ("session", "sessions")):
        flags = f"--{name}_label", f"--{name}-label"
        add(*flags, dest=dest, metavar="LABEL", help="default: all", **SEVERAL)
    add("--task", dest="tasks", metavar="LABEL", help="default: all", **SEVERAL)
    _add_options(parser)
    add(
        "--noise-cov", choices=NOISE_KINDS, default="auto", help="default: the only one"
    )
    add("--sphere", action="store_true", help="fit a sphere where there is no forward")
    add("--derivatives", type=Path, metavar="DIR", help="the pipeline's output")
    add(
        "--n-jobs",
        type=int,
        metavar="N",
        help="subjects to fit at once; -1 for all cores",
    )
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    add("--dry-run", action="store_true", help="list what is found and missing")
    parser.set_defaults(run=run_bids)


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=METHODS, default="ap", help="default: ap")
    add(
        "--n-dipoles",
        type=count,
        default="auto",
        metavar="N|auto",
        help="default: auto",
    )
    add("--tmin", type=float, metavar="S", help="the window's start, in seconds")
    add("--tmax", type=float, metavar="S", help="its end")
    add(
        "--condition", dest="conditions", metavar="NAME", help="default: all", **SEVERAL
    )
    add("--ch-types", choices=CH_TYPES, help="default: all", **SEVERAL)
    add("--fixed", action="store_true", help="hold dipoles along the cortical normal")
    add("--subjects-dir", type=Path, metavar="DIR", help="anatomy, for MNI coordinates")
    add("--overwrite", action="store_true", help="replace results that differ")


def count(text: str) -> int | str:
    """Read a number of sources; argparse shows this function's name in its error."""
    return text if text == "auto" else int(text)


def run_bids(args: argparse.Namespace) -> int:
    """Run one level of the BIDS App."""
    # The log shows the progress and the outcomes; failures are printed last.
    with warnings.catch_warnings(), mne.use_log_level("info"):
        warnings.filterwarnings("ignore", "Not everything could be fitted")
        if args.level == "group":
            outcomes = run_group(args.output_dir, **_picked(args, *SELECTION))
        else:
            others = "noise_cov", "sphere", "derivatives", "subjects_dir"
            options = _picked(
                args, *SELECTION, *SETTINGS, *others, "n_jobs", "scheduler"
            )
            outcomes = run_participants(args.bids_dir, args.output_dir, **options)
    return _conclude(outcomes, args.output_dir)


def run_fit(args: argparse.Namespace) -> int:
    """Fit one file, as a subject with one recording."""
    settings = Settings.checked(**_picked(args, *SETTINGS))
    stem = re.sub(r"([-_]ave)?\.fif(\.gz)?$", "", args.evoked.name) or "evoked"
    evoked, cov, forward, out, anatomy = (
        path and path.expanduser().absolute()
        for path in (args.evoked, args.cov, args.fwd, args.out, args.subjects_dir)
    )
    job = Job(
        name=stem,
        recordings=[Recording(evoked, cov, rank_file(cov), forward, out, stem, {})],
        report=out / f"{stem}_report.html",
        results=f"{glob.escape(stem)}_desc-*",
        settings=settings,
        conditions=args.conditions or [],
        subjects_dir=anatomy,
        overwrite=args.overwrite,
    )
    with mne.use_log_level("error"):
        outcomes = run_job(job)
    for outcome in outcomes:
        if outcome.status != "failed":
            print(outcome)
    return _conclude(outcomes, args.out)


def _picked(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _conclude(outcomes: list[Outcome], folder: Path) -> int:
    counts = Counter(outcome.status for outcome in outcomes)
    print(f"{', '.join(f'{n} {status}' for status, n in counts.items())} (in {folder})")
    sys.stdout.flush()
    for outcome in outcomes:
        if outcome.status == "failed":
            print(outcome, file=sys.stderr)
    return int(counts["failed"] > 0)
