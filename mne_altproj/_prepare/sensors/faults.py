"""Faulty channels: those that no brain could have produced are left out of a fit."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np

from ..._numerics.search.candidates import WhitenedLeadField
from ..._numerics.sensors.evidence import Evidence
from ..._numerics.sensors.faults import find_faults
from ..data import Data, measurement_info
from ..noise.covariance import band_of, picked_covariance
from .artifacts import ICAs, after_ica
from .channels import Channels, positions

SYMPTOMS = {
    "weak": "dead or weak",
    "bridged": "equal, as if bridged",
    "noisy": "noisy, or out of place",
}


def without_faulty(
    channels: Channels,
    lead_field: WhitenedLeadField,
    data: Data | mne.Info,
    covs: Sequence[mne.Covariance],
    ica: ICAs,
) -> Channels:
    """Leave out the channels that are faulty in the data or in a covariance.

    ``lead_field`` has a row for each of the channels, and the whole source space.
    """
    cleaned = after_ica(channels, ica, data.evoked if isinstance(data, Data) else None)
    gain_rows = lead_field.rows[positions(cleaned.names, channels.names)]
    found: dict[tuple[str, ...], str] = {}
    for kind in dict.fromkeys(cleaned.types.tolist()):
        members = cleaned.types == kind
        names = np.compress(members, cleaned.names).tolist()
        own = replace(cleaned, names=names)
        faults = find_faults(
            _evidence(own, data, covs),
            replace(lead_field, rows=gain_rows[members]),
            cleaned.removed[:, members],
            has_reference=kind == "eeg",
        )
        for fault in faults:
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
            evidence.append(Evidence(matrix, n_independent))
    return evidence
