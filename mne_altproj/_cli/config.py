"""Read options from a TOML file."""

import argparse
import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from .._files import read_text
from .._prepare.checks import warn
from ..bids._settings import checked_analysis, checked_windows
from .flags import Flags, add_flags, spellings

Options = dict[str, Any]
# What one analysis of a file has like every other.
RUN_WIDE = ("derivatives", "overwrite", "dry_run")
# Far more than a study needs. Beyond these, reading or running a file takes too long.
MAX_BYTES = 1_000_000
MAX_ANALYSES = 500
MAX_DEPTH = 20
DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*){{{MAX_DEPTH}}}"""
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message.removeprefix("argument --") + ".")


def read_analyses(
    path: Path | None, flags: Flags, given: Options, chosen: list[str]
) -> dict[str | None, Options]:
    """Return each chosen analysis's options: the file's, its own, then the flags."""
    shared: Options = {}
    own: dict[str, Options] = {}
    if path is not None:
        path = path.expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}. Check --config.")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{path} is over the limit of 1 MB. Check --config.")
        text = read_text(path)
        try:
            shared, own = _parsed(_load(text), flags, path.parent)
        except (ValueError, TypeError) as error:
            raise ValueError(f"In {path}: {error}") from None
        if not (shared or own):
            warn(f"{path} sets no option, so it has no effect.")
    unknown = [name for name in chosen if name not in own]
    if own and unknown:
        raise ValueError(
            f"{path} has no analysis {unknown[0]!r}. Choose among {[*own]}."
        )
    names: list[Any] = chosen or list(own) or [None]
    return {
        name: _overridden(_overridden(shared, own.get(name, {})), given)
        for name in names
    }


def _load(text: str) -> Options:
    try:
        if DEEP_KEY.search(text):  # which tomllib takes quadratic time for
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(
            f"It is nested more than {MAX_DEPTH} deep. Options need four levels at "
            "most."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{error}. TOML needs straight quotes around text and around names such as "
            "\"aud/left\", 'single quotes' around Windows paths, a point in numbers "
            "such as 0.05, and true or false in lower case."
        ) from None


def _parsed(
    table: Options, flags: Flags, folder: Path
) -> tuple[Options, dict[str, Options]]:
    analyses = table.pop("analyses", {})
    if not isinstance(analyses, dict) or not all(
        isinstance(options, dict) for options in analyses.values()
    ):
        raise ValueError("Write each analysis as a table, as in [analyses.early].")
    if len(analyses) > MAX_ANALYSES:
        raise ValueError(
            f"There are {len(analyses)} analyses, and the limit is {MAX_ANALYSES}. "
            "Split the file."
        )
    if len({name.lower() for name in analyses}) < len(analyses):
        raise ValueError("Two analyses differ only in case. Rename one.")
    own = {name: _options(x, flags, folder) for name, x in analyses.items()}
    for name, options in own.items():
        checked_analysis(name)
        shared = [key for key in RUN_WIDE if key in options]
        if shared:
            raise ValueError(
                f"{shared[0]!r} holds for all analyses. Move it to the top."
            )
    return _options(table, flags, folder), own


def _options(table: Options, flags: Flags, folder: Path) -> Options:
    """Check a table's values as those of flags are checked."""
    keys = {key: name for name in flags for key in (name, _key(spellings(name)[0]))}
    parser = _Parser(allow_abbrev=False)
    add_flags(parser, flags)
    options: Options = {}
    for key, value in table.items():
        if key == "windows":
            options[key] = _windows(value, keys)
            continue
        name = keys.get(_key(key))
        if name is None:
            close = difflib.get_close_matches(_key(key), [*keys, "windows", "analyses"])
            hint = (
                f"Did you mean {close[0]!r}?" if close else "--help lists the options."
            )
            raise ValueError(f"There is no option {key!r}. {hint}")
        if name in options:
            raise ValueError(f"{key!r} is set twice. Keep one.")
        options |= vars(parser.parse_args(_tokens(key, name, value, flags[name])))
        if isinstance(options[name], Path):
            options[name] = folder / options[name].expanduser()
    return options


def _windows(table: Any, keys: dict[str, str]) -> Options:
    if not isinstance(table, dict):
        raise ValueError('Put the windows under [windows], as in "aud" = [0.05, 0.15].')
    for key, value in table.items():
        if _key(key) in keys and not isinstance(value, list):
            raise ValueError(f"{key!r} stands under [windows]. Move it above that.")
    return checked_windows(table)


def _key(text: str) -> str:
    return text.removeprefix("--").replace("-", "_")


def _tokens(key: str, name: str, value: Any, flag: Options) -> list[str]:
    """Write a value as the command line has it."""
    spelled = spellings(name)[0]
    if flag.get("action") is argparse.BooleanOptionalAction:
        if not isinstance(value, bool):
            raise ValueError(f"{key!r} takes true or false, unquoted, not {value!r}.")
        return [spelled if value else f"--no-{spelled[2:]}"]
    values = value if isinstance(value, list) and "nargs" in flag else [value]
    kinds = (str,) if "type" not in flag else (str, int, float)
    if not values or not all(type(x) in kinds for x in values):
        what = "text in quotes" if kinds == (str,) else "a plain value"
        raise ValueError(f"{key!r} takes {what}, not {value!r}.")
    if flag.get("nargs") == 2:
        return [spelled, *map(str, values)]
    return [f"{spelled}={x}" for x in values]


def _overridden(options: Options, by: Options) -> Options:
    """Return options under later ones, whose tmin or tmax holds in every window."""
    windows = {
        name: (by.get("tmin", tmin), by.get("tmax", tmax))
        for name, (tmin, tmax) in options.get("windows", {}).items()
    } | by.get("windows", {})
    # Either stand-in for a forward takes the place of the other.
    if by.get("sphere") or by.get("template"):
        options = {k: x for k, x in options.items() if k not in ("sphere", "template")}
    return options | by | ({"windows": windows} if windows else {})
