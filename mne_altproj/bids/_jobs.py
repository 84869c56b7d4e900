"""What a worker is told, and what it answers: paths and plain values only."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from mne.utils import logger

from .._prepare.checks import listing, warn
from ._settings import Settings, Window

# The arguments that messages name, each with its flag.
FLAGS = {
    name: "--" + name.replace("patches", "dipoles").replace("_", "-")
    for name in (
        *(
            "n_dipoles",
            "max_dipoles",
            "n_patches",
            "max_patches",
            "model_error",
            "tmin",
        ),
        *("tmax", "ch_types", "subjects_dir", "registration_error", "n_jobs", "joint"),
        *("symmetric", "rotating", "refine", "fixed", "sphere", "template", "shared"),
    )
}
# A name with a value, or one that is no English word; never a part of a path or a
# quote.
ARGUMENT = re.compile(r"(?<!\S)(\w+(?==)|(?:\w+_\w+|tm..)(?=[,.]?(?:\s|$)))(=True|=)?")
NO_SUCH_CONDITION = "no such condition"


class FailureWarning(RuntimeWarning):
    """Some of a study could not be fitted."""


@dataclass(frozen=True)
class Recording:
    """An evoked file, the files that go with it, and where its results belong."""

    # By role: evoked, and any of cov, rank, forward, bem, ica, components, epochs,
    # and regression1 and so on.
    inputs: dict[str, Path]
    head_model: str  # "forward", "template" or "sphere"
    noise: str  # "file", "epochs", "average" (its baseline) or "adhoc"
    folder: Path
    stem: str  # the start of its results' names
    columns: dict[str, str]  # the leading columns of its tables
    peers: list[list[str]] = field(default_factory=list)  # other subjects' comments
    problem: str = ""  # why it cannot be fitted, if that is known beforehand


@dataclass(frozen=True)
class Job:
    """All the work on one subject."""

    name: str
    recordings: list[Recording]
    report: Path
    results: str  # the pattern of its results, from the report's folder
    settings: Settings
    windows: dict[str, Window]
    conditions: list[str]
    subjects_dir: Path | None
    overwrite: bool


@dataclass(frozen=True)
class Outcome:
    """What became of one condition, or of a file or subject that could not be read.

    Attributes
    ----------
    name : str
        The subject, with the session and task, as in ``"sub-01_task-audvis"``.
    condition : str | None
        The condition, if the outcome concerns one.
    status : "done" | "skipped" | "failed" | "found"
        ``"skipped"`` means that it was done before, or is left out for the reason
        given. A dry run and the group level give ``"found"``.
    message : str
        The cause of a failure, or what was fitted or found.
    cause : str
        The kind of a failure: the class of its error, such as ``"FileExistsError"``, or
        ``"no such condition"``. It is empty if none is known.

    Examples
    --------
    >>> print(bids.Outcome("sub-01_task-aud", "tone", "skipped", "done before"))
    skipped sub-01_task-aud 'tone': done before
    """

    name: str
    condition: str | None
    status: str
    message: str
    cause: str = ""

    def __str__(self) -> str:
        condition = "" if self.condition is None else f" {self.condition!r}"
        return f"{self.status:8}{self.name}{condition}: {self.message}"


def in_flags(message: object) -> str:
    """Word a message, or an exception's, for someone who has flags and a pipeline."""

    def flag(match: re.Match[str]) -> str:
        return (
            FLAGS[match[1]] + " " * (match[2] == "=") if match[1] in FLAGS else match[0]
        )

    first = next(iter(getattr(message, "args", ())), message)
    return ARGUMENT.sub(flag, getattr(first, "for_command", "") or str(message))


def cause(error: BaseException) -> str:
    """Describe an error; its class is named unless the text says it all."""
    plain = isinstance(error, OSError | ValueError) and str(error)
    return f"{type(error).__name__}: " * (not plain) + in_flags(error)


def failure(name: str, condition: str | None, error: BaseException) -> Outcome:
    """Return the outcome of an error."""
    return Outcome(name, condition, "failed", cause(error), type(error).__name__)


def tally(outcomes: list[Outcome]) -> str:
    """Count the outcomes of each kind."""
    counts = Counter(outcome.status for outcome in outcomes)
    return ", ".join(f"{n} {status}" for status, n in counts.items())


def log_outcomes(outcomes: list[Outcome]) -> None:
    """Log all but the failures, of which the user is warned."""
    for outcome in outcomes:
        if outcome.status != "failed":
            logger.info(str(outcome))


def announced(outcomes: list[Outcome]) -> list[Outcome]:
    """Log the outcomes, and warn of the failures."""
    log_outcomes(outcomes)
    return warned(outcomes)


def warned(outcomes: list[Outcome]) -> list[Outcome]:
    """Warn of the failures among some outcomes."""
    failed = [outcome for outcome in outcomes if outcome.status == "failed"]
    if failed:
        who = listing(list(dict.fromkeys(outcome.name for outcome in failed)))
        text = (
            f"Not everything could be fitted: {who}. First cause: {failed[0].message}"
        )
        warn(text, FailureWarning)
    return outcomes
