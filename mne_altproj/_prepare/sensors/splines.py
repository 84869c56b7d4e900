"""EEG channels that were interpolated from the others."""

import mne
import numpy as np

from ..._logging import log_level
from ..._numerics.common.arrays import Array, unit_rows
from ..._numerics.common.rank import MIN_SAMPLES
from .channels import SAME_PROJECTOR, Channels, positions

# The regularization of the spherical splines in MNE's interpolate_bads.
MNE_SMOOTHING = 1e-5
# An interpolated channel misses its spline by under this fraction of the usual power.
ON_THE_SPLINE = 0.01
# A channel's rule that lies this much in the lost directions is one of them.
SAME_LOSS = 0.9


def without_interpolated(channels: Channels, evoked: mne.Evoked) -> Channels:
    """Leave out interpolated channels, if more than the reference is projected out.

    Interpolation bends the artefacts' topographies, so that a projector misses them.
    """
    projected = channels.removed[:, channels.types == "eeg"]
    if not projected.size or np.linalg.matrix_rank(projected, SAME_PROJECTOR) < 2:
        return channels
    eeg = mne.pick_types(evoked.info, eeg=True, exclude=[])
    # Channels that were marked bad later still took part in an interpolation.
    eeg = eeg[np.isfinite(evoked.data[eeg]).all(axis=1)]
    names = [evoked.ch_names[i] for i in eeg]
    if len(evoked.times) < MIN_SAMPLES:
        return channels
    rules = _rules(evoked.info, names)
    if not len(rules):
        return channels
    power = np.mean(np.abs(rules @ evoked.data[eeg]) ** 2, axis=1)
    found = np.compress(power < ON_THE_SPLINE * np.median(power), names)
    return channels.subset(~np.isin(channels.names, found), "were interpolated")


def is_interpolation(lost: Array, info: mne.Info, names: list[str]) -> bool:
    """Return whether interpolation explains some lost directions (orthonormal rows)."""
    overlap = np.sum((_rules(info, names) @ lost.T) ** 2, axis=1)
    return bool(np.count_nonzero(overlap > SAME_LOSS) >= len(lost))


def differ_by_epoch(trials: Array, info: mne.Info, names: list[str]) -> bool:
    """Return whether trials (n, n_names, n_times) have other channels interpolated."""
    if trials.shape[2] < MIN_SAMPLES:
        return False
    rules = _rules(info, names)
    if not len(rules):
        return False
    power = np.mean((rules @ trials) ** 2, axis=2)
    is_interpolated = power < ON_THE_SPLINE * np.median(power, axis=1, keepdims=True)
    return bool(np.any(is_interpolated != is_interpolated[0]))


def _rules(info: mne.Info, names: list[str]) -> Array:
    """Return unit rows that give each channel's distance from the others' spline.

    That is its distance from the smoothing spline of all, but for a factor. It is zero
    for an interpolated channel, whichever others were interpolated with it. Without
    positions there are no rows.
    """
    identity = np.eye(len(names))
    with log_level("error"):
        try:
            eeg = mne.pick_info(info, positions(names, info["ch_names"]))
            probe = mne.EvokedArray(identity.copy(), eeg)
            probe.info["bads"] = []
            options = {"method": "spline", "reg": MNE_SMOOTHING}
            smooth = probe.interpolate_to(eeg.get_montage(), **options)
        except (TypeError, ValueError, RuntimeError):
            return identity[:0]
    return unit_rows(identity - smooth.data)
