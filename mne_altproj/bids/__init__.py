"""Fit a whole BIDS study, from the derivatives of mne-bids-pipeline."""

from ._group import run_group
from ._jobs import Outcome
from ._participants import run_participants

__all__ = ["Outcome", "run_group", "run_participants"]
