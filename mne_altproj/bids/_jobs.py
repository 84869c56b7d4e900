"""What a worker is told, and what it answers: paths and plain values only."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._prepare.checks import check_count, check_number, check_option

METHODS = ("ap", "rrmai", "patch")
CH_TYPES = ("meg", "mag", "grad", "eeg")
Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Settings:
    """What decides a result, besides its input files."""

    method: str
    n_dipoles: int | str
    tmin: float | None
    tmax: float | None
    ch_types: list[str]
    fixed: bool

    @classmethod
    def checked(
        cls,
        method: str,
        n_dipoles: Any,
        tmin: Any,
        tmax: Any,
        ch_types: Names,
        fixed: bool,
    ) -> Self:
        """Check the user's arguments once, and not in every worker."""
        check_option(method, METHODS, "method")
        if n_dipoles != "auto":
            n_dipoles = check_count(n_dipoles, "n_dipoles")
        tmin, tmax = (
            None if value is None else check_number(value, name, low=-np.inf)
            for name, value in (("tmin", tmin), ("tmax", tmax))
        )
        if tmin is not None and tmax is not None and tmin > tmax:
            raise ValueError(
                f"tmin ({tmin:g} s) is after tmax ({tmax:g} s). Swap them."
            )
        kinds = set(names(ch_types) or ("meg", "eeg"))
        for kind in kinds:
            check_option(kind, CH_TYPES, "Each of ch_types")
        if "meg" in kinds:
            kinds = kinds - {"meg"} | {"mag", "grad"}
        return cls(method, n_dipoles, tmin, tmax, sorted(kinds), bool(fixed))


@dataclass(frozen=True)
class Recording:
    """An evoked file, the files that go with it, and where its results belong."""

    evoked: Path
    cov: Path | None  # None for ad hoc levels
    rank: Path | None
    forward: Path | None  # None for a sphere
    folder: Path
    stem: str
    entities: dict[str, str]  # the leading columns of its tables
    problem: str = ""  # why it cannot be fitted, if that is known beforehand

    @property
    def inputs(self) -> dict[str, Path]:
        """The files that are read."""
        paths = {
            name: getattr(self, name) for name in ("evoked", "cov", "rank", "forward")
        }
        return {name: path for name, path in paths.items() if path is not None}


@dataclass(frozen=True)
class Job:
    """All the work on one subject."""

    name: str
    recordings: list[Recording]
    report: Path
    results: str  # the pattern of its results, from the report's folder
    settings: Settings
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
        ``"skipped"`` means that it was done before. A dry run gives ``"found"``.
    message : str
        The cause of a failure, or what was fitted or found.
    """

    name: str
    condition: str | None
    status: str
    message: str

    def __str__(self) -> str:
        condition = "" if self.condition is None else f" {self.condition!r}"
        return f"{self.status:8}{self.name}{condition}: {self.message}"


def names(value: Names, prefix: str = "") -> list[str]:
    """Return one or several names as a list, without a BIDS prefix."""
    listed = [] if value is None else [value] if isinstance(value, str) else list(value)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"Names must be strings such as '01', not {value!r}.")
    return list(dict.fromkeys(name.removeprefix(prefix) for name in listed))


def cause(error: BaseException) -> str:
    """Describe an error; its class is named unless the text says it all."""
    plain = isinstance(error, OSError | ValueError) and str(error)
    return str(error) if plain else f"{type(error).__name__}: {error}"
