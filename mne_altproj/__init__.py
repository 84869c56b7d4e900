"""Joint multi-source localization for MEG and EEG, on MNE-Python."""

from importlib.metadata import version as _version

from . import datasets, simulation, viz
from ._methods.ap import apply_ap, apply_ap_epochs
from ._methods.rap import apply_rap
from ._prepare.operator import APOperator, make_ap_operator
from ._results.dipole_set import DipoleSet, read_dipole_set

__version__ = _version("mne-altproj")

__all__ = [
    "APOperator",
    "DipoleSet",
    "apply_ap",
    "apply_ap_epochs",
    "apply_rap",
    "datasets",
    "make_ap_operator",
    "read_dipole_set",
    "simulation",
    "viz",
]
