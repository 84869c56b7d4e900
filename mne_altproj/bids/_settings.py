"""The options that decide a result, checked once and not in every worker."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from .._methods.options import (
    MAX_SOURCES,
    Count,
    checked_model_error,
    checked_registration,
    checked_search,
)
from .._prepare.checks import check_option, check_window, warn
from ._names import decoded, name_conditions

METHODS = ("ap", "rrmai", "patch")
SWITCHES = ("fixed", "symmetric", "rotating", "refine", "joint", "shared")
CH_TYPES = ("meg", "mag", "grad", "eeg")
Names = str | Sequence[str] | None
Window = tuple[float | None, float | None]


@dataclass(frozen=True)
class Settings:
    """What decides a result, besides its input files."""

    method: str = "ap"
    n_dipoles: int | str = "auto"
    tmin: float | None = None
    tmax: float | None = None
    ch_types: Any = None  # once checked, a sorted list of mag, grad and eeg
    fixed: bool = False
    max_dipoles: int = MAX_SOURCES
    model_error: float | str = "auto"
    symmetric: bool = False
    rotating: bool = False
    refine: bool = False
    registration_error: Any = None
    joint: bool = False
    shared: bool = False

    def checked(self) -> Self:
        """Return the settings as plain values, or say which is wrong."""
        check_option(self.method, METHODS, "method")
        count = Count.checked("dipoles", self.n_dipoles, self.max_dipoles)
        fraction = checked_model_error(self.model_error, checked_search("pairs"))
        tmin, tmax = check_window(self.tmin, self.tmax)
        kinds = set(names(self.ch_types) or ("meg", "eeg"))
        for kind in kinds:
            check_option(kind, CH_TYPES, "Each of ch_types")
        if "meg" in kinds:
            kinds = kinds - {"meg"} | {"mag", "grad"}
        self._check_together(count)
        error = self.registration_error
        switches: Any = {name: bool(getattr(self, name)) for name in SWITCHES}
        return replace(
            self,
            n_dipoles=count.n or "auto",
            max_dipoles=count.most if count.n is None else MAX_SOURCES,
            model_error="auto" if fraction is None else fraction,
            tmin=tmin,
            tmax=tmax,
            ch_types=sorted(kinds),
            registration_error=error and list(checked_registration(error)),
            **switches,
        )

    def _check_together(self, count: Count) -> None:
        for name, is_set, methods in (
            ("symmetric=True", self.symmetric, ["ap"]),
            ("rotating=True", self.rotating, ["ap"]),
            ("joint=True", self.joint, ["ap"]),
            ("shared=True", self.shared, ["ap"]),
            ("model_error", self.model_error != "auto", ["ap", "patch"]),
            ("refine=True", self.refine, ["ap", "rrmai"]),
        ):
            if is_set and self.method not in methods:
                raise ValueError(
                    f"{name} does not apply to the method {self.method}. Leave it out."
                )
        if self.registration_error is not None and not self.refine:
            raise ValueError(
                "registration_error widens confidence intervals. Add refine=True."
            )
        if self.refine and (self.joint or self.shared):
            raise ValueError(
                "refine=True would move each condition's dipoles apart, which "
                f"{'joint' if self.joint else 'shared'}=True shares. Choose one."
            )
        if self.rotating and self.fixed:
            raise ValueError("Choose one of rotating=True and fixed=True.")
        if self.symmetric and (count.n or 0) % 2:
            raise ValueError("symmetric=True needs an even n_dipoles. Add one.")
        if count.n is not None and count.most != MAX_SOURCES:
            warn("max_dipoles has no effect, since n_dipoles is given.")
        if self.fixed and self.method == "patch":
            warn("fixed=True has no effect: patches always follow the cortex.")

    def within(self, window: Window | None) -> Self:
        """Return the settings for a condition that may have its own window."""
        return self if window is None else replace(self, tmin=window[0], tmax=window[1])


def checked_windows(windows: Any) -> dict[str, Window]:
    """Return the window of each condition that has its own."""
    if not isinstance(windows or {}, Mapping):
        raise TypeError("windows must map conditions to (tmin, tmax).")
    checked = {}
    for name, window in (windows or {}).items():
        try:
            if not isinstance(window, list | tuple) or len(window) != 2:
                raise ValueError(f"Give a start and an end in s, not {window!r}.")
            checked[decoded(name)] = check_window(*window)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The window of {name!r} is wrong. {error}") from None
    return checked


def check_named(windows: Collection[str], files: Iterable[list[str]]) -> None:
    """Refuse a window for a condition that is in none of some files' comments."""
    known: set[str] = set()
    unknown = set(windows)
    for comments in files if unknown else []:
        known |= set(name_conditions(comments))
        unknown = unknown - known - set(map(decoded, comments))
        if not unknown:
            return
    if unknown:
        raise ValueError(
            f"There is a window for {min(unknown)!r}, but no such condition. Choose "
            f"among {sorted(known)}."
        )


def checked_analysis(name: Any) -> str:
    """Return what an analysis adds to the names of its files."""
    if name is None:
        return ""
    if not (isinstance(name, str) and name.isascii() and name.isalnum()):
        raise ValueError(
            f"An analysis needs a name of letters and digits only, not {name!r}."
        )
    return f"_ana-{name}"


def names(value: Names, prefix: str = "") -> list[str]:
    """Return one or several names as a list, without a BIDS prefix."""
    if value is None:
        return []
    listed = [value] if isinstance(value, str) else list(value)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"Names must be strings such as '01', not {value!r}.")
    return list(dict.fromkeys(decoded(name).removeprefix(prefix) for name in listed))
