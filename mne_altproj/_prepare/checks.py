"""Checks of arguments, with errors that name the cause and the remedy."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from .._logging import log_level

RandomState = int | np.random.Generator | np.random.RandomState | None


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn as MNE does, pointing at the user's own line."""
    with log_level(None):  # this thread's, which another may have changed
        mne.utils.warn(
            message,
            category,
            module="mne_altproj",
            ignore_namespaces=("mne", "mne_altproj"),
        )


def check_type(value: Any, kinds: type | tuple[type, ...], name: str) -> None:
    """Refuse a value of the wrong class."""
    if isinstance(value, kinds):
        return
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    wanted = " or ".join(kind.__name__.removeprefix("Base") for kind in kinds)
    remedy = "Check the order of the arguments."
    if isinstance(value, mne.io.BaseRaw):
        remedy = "Pass raw.info." if kinds == (mne.Info,) else "Cut it into mne.Epochs."
    elif mne.Evoked in kinds and type(value) is list:
        remedy = (
            "Pass one condition, such as evokeds[0], or their mne.combine_evoked. Only "
            "apply_ap_joint takes a list."
        )
    elif isinstance(value, str) or hasattr(value, "__fspath__"):
        remedy = "Read the file with MNE first."
    raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}. {remedy}")


def check_option(value: Any, options: Collection[Any], name: str) -> None:
    """Refuse a value that is not one of the options."""
    if not isinstance(value, str | Integral) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")


def check_count(value: Any, name: str, *, minimum: int = 1) -> int:
    """Return an integer as an ``int``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_number(
    value: Any, name: str, *, low: float = 0.0, high: float = np.inf
) -> float:
    """Return a finite number within bounds as a ``float``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not (np.isfinite(float(value)) and low <= float(value) <= high):
        raise ValueError(
            f"{name} must be finite and from {low:g} to {high:g}, not {value}."
        )
    return float(value)


def check_points(value: Any, name: str) -> NDArray[np.float64]:
    """Return one point or several as a new array of shape (n, 3)."""
    try:
        points = np.array(value, float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be numbers of shape (n, 3), not {value!r}."
        ) from None
    if points.shape[1:] != (3,):
        raise ValueError(
            f"{name} must have the shape (n, 3), not {np.shape(value)}. Give x, y and "
            "z in each row."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"{name} has NaN or infinity. Leave those rows out.")
    return points


def check_window(tmin: Any, tmax: Any) -> tuple[float | None, float | None]:
    """Return a window's ends in s, of which either may be open."""
    tmin, tmax = (
        None if value is None else check_number(value, name, low=-np.inf)
        for name, value in (("tmin", tmin), ("tmax", tmax))
    )
    if tmin is not None and tmax is not None and tmin > tmax:
        raise ValueError(f"tmin ({tmin:g} s) is after tmax ({tmax:g} s). Swap them.")
    return tmin, tmax


def listing(names: Sequence[str], most: int = 5) -> str:
    """Name the first few of many."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
