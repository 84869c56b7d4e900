"""Faulty channels: those that no brain could have produced are left out of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import mne
import numpy as np

from ..._numerics.search.candidates import WhitenedLeadField
from ..._numerics.sensors.evidence import Evidence
from ..._numerics.sensors.faults import TrustedSensors, find_faults
from ..data import Data, measurement_info
from ..noise.covariance import band_of, picked_covariance
from .artifacts import ICAs, after_ica
from .channels import Channels, positions

SYMPTOMS = {
    "weak": "dead or weak",
    "bridged": "equal, as if bridged",
    "noisy": "noisy, or out of place",
}


def trusted_sensors(
    channels: Channels, lead_field: WhitenedLeadField
) -> dict[str, TrustedSensors]:
    """Return the channels of each type, given a lead field with a row for each."""
    trusted = {}
    for kind in dict.fromkeys(channels.types.tolist()):
        members = channels.types == kind
        trusted[kind] = TrustedSensors.of(
            replace(lead_field, rows=lead_field.rows[members]),
            channels.removed[:, members],
            has_reference=kind == "eeg",
        )
    return trusted


def without_faulty(
    channels: Channels,
    lead_field: WhitenedLeadField,
    data: Data | mne.Info,
    covs: Sequence[mne.Covariance],
    ica: ICAs,
    cached: Callable[[], dict[str, TrustedSensors]] | None = None,
) -> Channels:
    """Leave out the channels that are faulty in the data or in a covariance.

    ``lead_field`` has a row for each of the channels, and the whole source space.
    ``cached`` returns what :func:`trusted_sensors` makes of both, if an operator keeps
    that.
    """
    cleaned = after_ica(channels, ica, data.evoked if isinstance(data, Data) else None)
    if cached is not None and cleaned is channels:
        trusted = cached()
    else:
        rows = lead_field.rows[positions(cleaned.names, channels.names)]
        trusted = trusted_sensors(cleaned, replace(lead_field, rows=rows))
    found: dict[tuple[str, ...], str] = {}
    for kind, sensors in trusted.items():
        names = np.compress(cleaned.types == kind, cleaned.names).tolist()
        evidence = _evidence(replace(cleaned, names=names), data, covs)
        for fault in find_faults(evidence, sensors):
            found[tuple(names[i] for i in fault.channels)] = SYMPTOMS[fault.kind]
    return channels.without_faults(found)


def _evidence(
    channels: Channels, data: Data | mne.Info, covs: Sequence[mne.Covariance]
) -> list[Evidence]:
    """Return what the data and each covariance show of the channels with some names."""
    evidence = []
    info = measurement_info(data)
    if isinstance(data, Data):
        rows = positions(channels.names, info["ch_names"])
        evidence.append(Evidence.of_trials(data.finite_trials(channels), rows))
    for cov in covs:
        if not cov["diag"] and set(channels.names) <= set(cov["names"]):
            n_independent = max(cov["nfree"] * band_of(info), 1)
            matrix = picked_covariance(cov, channels, "The covariance")
            evidence.append(Evidence.of_moments(matrix, n_independent))
    return evidence
