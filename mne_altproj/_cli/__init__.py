"""The ``mne-altproj`` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .. import __version__
from .._logging import log_level
from ..bids._jobs import FailureWarning, in_flags
from . import demo, study


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit status."""
    parser = argparse.ArgumentParser(
        "mne-altproj", description="Localize several MEG or EEG sources at once."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo.add_to(commands)
    study.add_to(commands)
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with log_level("warning"), warnings.catch_warnings():
            warnings.filterwarnings(
                "default", category=RuntimeWarning, module="mne_altproj"
            )
            warnings.filterwarnings("ignore", category=FailureWarning)
            warnings.showwarning = _show
            return int(args.run(args))
    except (OSError, ValueError, ImportError) as error:
        print(f"mne-altproj: {in_flags(error)}", file=sys.stderr)
        return 1


def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning without the line of code that gave it."""
    print(f"mne-altproj: warning: {in_flags(message)}", file=sys.stderr)
