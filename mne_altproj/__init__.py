"""Joint multi-source localization for MEG and EEG, on MNE-Python."""

from importlib.metadata import version as _version

from . import bids, datasets, simulation, viz
from ._methods.bootstrap.bootstrap import bootstrap_ap
from ._methods.bootstrap.result import DipoleBootstrap
from ._methods.clusters.clusters import cluster_dipoles
from ._methods.dipoles.ap import apply_ap, apply_ap_epochs
from ._methods.groups.joint import apply_ap_joint
from ._methods.ica.ica import fit_ica_dipoles
from ._methods.indices.mvpure import make_mvpure
from ._methods.indices.rrmai import apply_rrmai, make_rrmai_map
from ._methods.patches.patch import fit_patch_source
from ._methods.patches.result import Patch, PatchSet, read_patch_set
from ._methods.power.power import apply_ap_power
from ._methods.rap.rap import apply_rap
from ._methods.reading import read_dipole_set
from ._methods.refinement.refine import refine_dipoles
from ._methods.waveforms.waveforms import extract_source_waveforms
from ._prepare.operator import APOperator, make_ap_operator
from ._prepare.sensors.artifacts import make_artifact_projs
from ._results.dipole_set import DipoleSet
from .datasets._own_sensors import make_template_head

__version__ = _version("mne-altproj")

__all__ = [
    "APOperator",
    "DipoleBootstrap",
    "DipoleSet",
    "Patch",
    "PatchSet",
    "apply_ap",
    "apply_ap_epochs",
    "apply_ap_joint",
    "apply_ap_power",
    "apply_rap",
    "apply_rrmai",
    "bids",
    "bootstrap_ap",
    "cluster_dipoles",
    "datasets",
    "extract_source_waveforms",
    "fit_ica_dipoles",
    "fit_patch_source",
    "make_ap_operator",
    "make_artifact_projs",
    "make_mvpure",
    "make_rrmai_map",
    "make_template_head",
    "read_dipole_set",
    "read_patch_set",
    "refine_dipoles",
    "simulation",
    "viz",
]
