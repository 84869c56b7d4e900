"""Refined dipoles with their confidence intervals."""

from dataclasses import replace

import mne
import numpy as np

from ..._results.dipole_set import DipoleSet
from .numerics.limits import Confidence


def with_limits(fit: DipoleSet, limits: Confidence) -> DipoleSet:
    """Return the fit with its confidence intervals, and the model's chi-square."""
    record = fit._record
    order = np.abs(record.pos[:, None] - limits.pos).sum(axis=2).argmin(axis=1)
    nfree = np.full(len(limits.khi2), limits.nfree)
    dipoles = []
    for dipole, i in zip(fit, order, strict=True):
        conf = {name: values[i] for name, values in limits.conf.items()}
        pose = dipole.times, dipole.pos, dipole.amplitude, dipole.ori, dipole.gof
        dipoles.append(mne.Dipole(*pose, conf=conf, khi2=limits.khi2, nfree=nfree))
    return DipoleSet(dipoles, replace(record, pos_cov=limits.pos_cov[order]))
