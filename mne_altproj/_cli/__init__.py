"""The ``mne-altproj`` command."""

import argparse
import sys
from collections.abc import Sequence

import mne

from .. import __version__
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
    try:
        with mne.use_log_level("warning"):
            return int(args.run(args))
    except (OSError, ValueError, ImportError) as error:
        print(f"mne-altproj: {error}", file=sys.stderr)
        return 1
