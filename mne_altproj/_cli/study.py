"""``mne-altproj bids`` and ``mne-altproj fit``: fit files, and write the results."""

import argparse
import glob
import re
import sys
from pathlib import Path
from typing import Any

from .._logging import log_level
from .._prepare.checks import warn
from ..bids import Outcome, run_group, run_participants
from ..bids._find import covariance_files, ica_files
from ..bids._folder import absolute, existing_anatomy
from ..bids._inputs import read_conditions
from ..bids._jobs import Job, Recording, tally
from ..bids._settings import Settings, check_named, checked_analysis, names
from ..bids._subject import run_job
from .config import Options, read_analyses
from .flags import BIDS, FIT, FITTING, SEVERAL, Flags, add_flags, spellings

SELECTION = ("participants", "sessions", "tasks", "conditions")
AT_GROUP_LEVEL = (*SELECTION, "derivatives", "overwrite", "dry_run")


def add_to(commands: Any) -> None:
    """Add the subcommands."""
    summary = "fit the conditions of one evoked file"
    parser = commands.add_parser("fit", help=summary, description=summary)
    parser.add_argument("evoked", metavar="EVOKED", type=Path, help="an -ave.fif file")
    parser.add_argument("--out", type=Path, required=True, help="the output folder")
    _add_options(parser, FIT)
    parser.set_defaults(run=run_fit, parser=parser)

    summary = "fit a BIDS study that mne-bids-pipeline has preprocessed"
    parser = commands.add_parser("bids", help=summary, description=summary)
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the data set's root")
    add("output_dir", metavar="OUTPUT_DIR", type=Path, help="the folder for results")
    add("level", choices=["participant", "group"], help="fit subjects, or gather fits")
    _add_options(parser, BIDS)
    parser.set_defaults(run=run_bids)


def _add_options(parser: argparse.ArgumentParser, flags: Flags) -> None:
    add = parser.add_argument
    add(
        "--config", type=Path, metavar="FILE", help="options in TOML; flags override it"
    )
    text = "keep these results apart from others; or choose among the file's analyses"
    add("--analysis", metavar="NAME", default=[], help=text, **SEVERAL)
    add_flags(parser, flags)


def _analyses(args: argparse.Namespace, flags: Flags) -> dict[str | None, Options]:
    given = {name: value for name, value in vars(args).items() if name in flags}
    analyses = read_analyses(args.config, flags, given, args.analysis)
    for name in analyses:
        checked_analysis(name)
    return analyses


def _settings(options: Options) -> Settings:
    return Settings(
        **{k: x for k, x in options.items() if k in (*FITTING, "shared")}
    ).checked()


def run_bids(args: argparse.Namespace) -> int:
    """Run one level of the BIDS App."""
    analyses = _analyses(args, BIDS)
    # The log shows the progress and the outcomes; failures are printed last.
    with log_level("info"):
        if args.level == "group":
            return _conclude(_run_group(args, list(analyses.values())), args.output_dir)
        for options in analyses.values():  # a fault in the last shows before any work
            _settings(options)
        outcomes = []
        for name, options in analyses.items():
            folders = args.bids_dir, args.output_dir
            outcomes += run_participants(*folders, analysis=name, **options)
    return _conclude(outcomes, args.output_dir)


def _run_group(args: argparse.Namespace, analyses: list[Options]) -> list[Outcome]:
    idle = [x for x in BIDS if hasattr(args, x) and x not in AT_GROUP_LEVEL]
    if idle:
        warn(
            f"At the group level, which fits nothing, these have no effect: "
            f"{', '.join(spellings(name)[0] for name in idle)}."
        )
    if not args.bids_dir.expanduser().is_dir():
        warn(f"There is no folder {args.bids_dir}, so unfitted subjects go unnamed.")
    options = {
        name: value
        for name, value in analyses[0].items()
        if name in AT_GROUP_LEVEL and all(x.get(name) == value for x in analyses)
    }
    if "derivatives" in options and not absolute(options["derivatives"]).is_dir():
        warn(f"There is no folder {options['derivatives']}. Check --derivatives.")
    return run_group(
        args.output_dir, analyses=args.analysis, bids_dir=args.bids_dir, **options
    )


def run_fit(args: argparse.Namespace) -> int:
    """Fit one file, as a subject with one recording."""
    jobs = [_job(args, name, options) for name, options in _analyses(args, FIT).items()]
    with log_level("error"):
        outcomes = [outcome for job in jobs for outcome in run_job(job)]
    for outcome in outcomes:
        if outcome.status != "failed":
            print(outcome)
    return _conclude(outcomes, args.out)


def _job(args: argparse.Namespace, analysis: str | None, options: Options) -> Job:
    heads = [name for name in ("fwd", "sphere", "template") if options.get(name)]
    if len(heads) != 1:
        args.parser.error("give one of --fwd, --sphere and --template")
    settings = _settings(options)
    out = absolute(args.out)
    if "bem" in options and not (settings.refine and "fwd" in options):
        raise ValueError("--bem serves only --refine with --fwd. Leave it out.")
    roles = {"forward": "fwd", "bem": "bem", "epochs": "epochs"}
    inputs = {"evoked": absolute(args.evoked)}
    inputs |= {role: absolute(options[x]) for role, x in roles.items() if x in options}
    inputs |= covariance_files(absolute(options["cov"])) if "cov" in options else {}
    inputs |= ica_files(absolute(options["ica"])) if "ica" in options else {}
    windows = options.get("windows", {})
    if windows:
        comments = [evoked.comment for evoked in read_conditions(inputs["evoked"])]
        check_named(windows, [comments])
    name = re.sub(r"([-_]ave)?\.fif(\.gz)?$", "", args.evoked.name) or "evoked"
    stem = name + checked_analysis(analysis)
    if "cov" in inputs:
        noise = "file"
    elif "epochs" in inputs:
        noise = "epochs"
    else:
        noise = "average"
    recording = Recording(
        inputs,
        head_model=heads[0].replace("fwd", "forward"),
        noise=noise,
        folder=out,
        stem=stem,
        columns={} if analysis is None else {"analysis": analysis},
    )
    anatomy = options.get("subjects_dir")
    return Job(
        name=stem,
        recordings=[recording],
        report=out / f"{stem}_report.html",
        results=f"{glob.escape(stem)}_desc-*",
        settings=settings,
        windows=windows,
        conditions=names(options.get("conditions")),
        subjects_dir=anatomy and existing_anatomy(anatomy),
        overwrite=options.get("overwrite", False),
    )


def _conclude(outcomes: list[Outcome], folder: Path) -> int:
    print(f"{tally(outcomes)} (in {folder})", flush=True)
    failures = [outcome for outcome in outcomes if outcome.status == "failed"]
    for outcome in failures:
        print(outcome, file=sys.stderr)
    return int(bool(failures))
