"""The options of ``bids`` and ``fit``, which a TOML file may hold too."""

import argparse
from pathlib import Path
from typing import Any

from .._methods.options import MAX_SOURCES
from ..bids._find import IGNORABLE, NOISE_KINDS
from ..bids._settings import CH_TYPES, METHODS

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
FOLDER: dict[str, Any] = {"type": Path, "metavar": "DIR"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
LABELS: dict[str, Any] = {"metavar": "LABEL", "help": "default: all", **SEVERAL}
Flags = dict[str, dict[str, Any]]


def count(text: str) -> int | str:
    """Read a number of sources; argparse shows this function's name in its error."""
    return text if text == "auto" else int(text)


def fraction(text: str) -> float | str:
    """Read a fraction of the energy."""
    return text if text == "auto" else float(text)


# By the name of the argument that each one sets.
FITTING: Flags = {
    "method": {"choices": METHODS, "help": "default: ap"},
    "n_dipoles": {"type": count, "metavar": "N|auto", "help": "default: auto"},
    "max_dipoles": {
        "type": int,
        "metavar": "N",
        "help": f"the most that auto finds (default: {MAX_SOURCES})",
    },
    "tmin": {"type": float, "metavar": "S", "help": "the window's start, in seconds"},
    "tmax": {"type": float, "metavar": "S", "help": "its end"},
    "ch_types": {"choices": CH_TYPES, "help": "default: all", **SEVERAL},
    "joint": {"help": "fit one set of dipoles to a subject's conditions", **SWITCH},
    "fixed": {"help": "hold dipoles along the cortical normal", **SWITCH},
    "symmetric": {"help": "fit pairs that are mirrored in the midline", **SWITCH},
    "rotating": {"help": "let each dipole turn over time", **SWITCH},
    "model_error": {
        "type": fraction,
        "metavar": "FRACTION|auto",
        "help": "the energy that a dipole may miss; 0 is least squares (default: auto)",
    },
    "refine": {
        "help": "move dipoles off the grid, with 95%% confidence intervals",
        **SWITCH,
    },
    "registration_error": {
        "type": float,
        "nargs": 2,
        "metavar": ("M", "DEGREES"),
        "help": "widen the confidence intervals by this coregistration error",
    },
}
COMMON: Flags = {
    "conditions": LABELS | {"metavar": "NAME"},
    "sphere": {"help": "fit a sphere where there is no forward", **SWITCH},
    "template": {"help": "use the template head where there is no forward", **SWITCH},
    "subjects_dir": {"help": "anatomy, for MNI coordinates and regions", **FOLDER},
    "overwrite": {"help": "replace results that differ", **SWITCH},
}
BIDS: Flags = {
    **dict.fromkeys(["participants", "sessions", "tasks"], LABELS),
    **COMMON,
    **FITTING,
    "shared": {
        "help": "fit one set of dipoles to everybody, on the template",
        **SWITCH,
    },
    "noise_cov": {
        "choices": NOISE_KINDS,
        "help": "default: the only one, or the data's",
    },
    "ignore": {"choices": IGNORABLE, "help": "leave these files unused", **SEVERAL},
    "derivatives": {"help": "the pipeline's output", **FOLDER},
    "n_jobs": {"type": int, "metavar": "N", "help": "subjects at once; -1: all cores"},
    "scheduler": {"metavar": "ADDRESS", "help": "a running Dask scheduler"},
    "dry_run": {"help": "list what is found and missing", **SWITCH},
}
FIT: Flags = {
    "fwd": {"help": "the forward solution", **FILE},
    "cov": {
        "help": "the noise covariance (default: from --epochs, or the baseline)",
        **FILE,
    },
    "epochs": {"help": "the trials behind the averages", **FILE},
    "ica": {"help": "the ICA that cleaned them", **FILE},
    "bem": {"help": "the forward's BEM solution, for --refine", **FILE},
    **COMMON,
    **FITTING,
}
SPELLINGS = {
    "participants": ["--participant-label", "--participant_label"],
    "sessions": ["--session-label", "--session_label"],
    "tasks": ["--task"],
    "conditions": ["--condition"],
}


def spellings(name: str) -> list[str]:
    """Return the flags that set an argument."""
    return SPELLINGS.get(name, [f"--{name.replace('_', '-')}"])


def add_flags(parser: argparse.ArgumentParser, flags: Flags) -> None:
    """Add options that leave no attribute unless they are given."""
    for name, options in flags.items():
        parser.add_argument(
            *spellings(name), dest=name, default=argparse.SUPPRESS, **options
        )
