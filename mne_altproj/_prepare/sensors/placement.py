"""Where the sensors were for a forward, and where they are in the data."""

from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._numerics.common.arrays import Array
from ..findings import Finding
from .channels import Channels

# Sensors that lie this far (m) from the forward's, on average, misplace sources by
# more than a usual grid step. One sensor may be this many times farther.
MAX_SHIFT = 5e-3
ONE_SENSOR = 4
# In m. A coil that is turned counts by how far that moves a point this far from it,
# which is about its distance from the cortex.
LEVER = 0.04
# The sources that show how far a head has moved.
N_SHOWN = 100


@dataclass(frozen=True)
class SensorPositions:
    """The sensors' places, by their names."""

    to_head: Array | None  # (4, 4), from the MEG device's frame
    electrodes: dict[str, Array]  # (3,), in the head frame
    # (4, 3), the centre and a point on each axis, in the device's frame.
    coils: dict[str, Array]

    @classmethod
    def of(cls, info: mne.Info) -> Self:
        """Copy the positions from measurement info."""
        names = np.array([channel["ch_name"] for channel in info["chs"]])
        kinds = np.array([channel["kind"] for channel in info["chs"]])
        points = np.reshape([channel["loc"] for channel in info["chs"]], (-1, 4, 3))
        points[:, 1:] = points[:, :1] + LEVER * points[:, 1:]
        is_eeg = kinds == FIFF.FIFFV_EEG_CH
        is_meg = kinds == FIFF.FIFFV_MEG_CH
        electrodes = dict(zip(names[is_eeg].tolist(), points[is_eeg, 0], strict=True))
        coils = dict(zip(names[is_meg].tolist(), points[is_meg], strict=True))
        device = info.get("dev_head_t")
        return cls(device["trans"].copy() if device else None, electrodes, coils)

    def shift(self, other: Self, channels: Channels, pos: Array) -> float:
        """Return how far (m) sources at ``pos`` move under the other's MEG sensors."""
        has_meg = "meg" in channels.modalities()
        if self.to_head is None or other.to_head is None or not has_meg:
            return np.nan
        move = other.to_head @ np.linalg.inv(self.to_head)
        some = pos[:: max(1, len(pos) // N_SHOWN)]
        return float(np.linalg.norm(apply_trans(move, some) - some, axis=1).mean())

    def compare(self, info: mne.Info, channels: Channels, pos: Array) -> list[Finding]:
        """Check the data's sensors against these, for sources at ``pos``."""
        theirs = self.of(info)
        shift = self.shift(theirs, channels, pos)
        names = channels.names
        return [
            Finding.of(
                "head position",
                1e3 * shift,
                shift > MAX_SHIFT,
                f"The forward is for a head position {1e3 * shift:.0f} mm from the "
                "data's. Compute it from these data's info.",
            ),
            _check("electrode positions", self.electrodes, theirs.electrodes, names),
            _check("coil positions", self.coils, theirs.coils, names),
        ]


def _check(
    check: str, ours: dict[str, Array], theirs: dict[str, Array], names: list[str]
) -> Finding:
    """Check the distances between the forward's sensors and the data's."""
    names = [x for x in names if x in ours and x in theirs]
    if not names:
        return Finding.of(check, np.nan, False, "")
    forward, data = (
        np.reshape([places[x] for x in names], (len(names), -1, 3))
        for places in (ours, theirs)
    )
    apart = np.linalg.norm(data - forward, axis=2).max(axis=1)
    is_placed = np.isfinite(apart) & data.any(axis=(1, 2))
    if not is_placed.any():
        return Finding.of(check, np.nan, False, "")
    mean = apart[is_placed].mean()
    worst = np.where(is_placed, apart, 0).argmax()
    return Finding.of(
        check,
        1e3 * mean,
        mean > MAX_SHIFT or apart[worst] > ONE_SENSOR * MAX_SHIFT,
        f"The forward is for other {check}: {1e3 * mean:.0f} mm from the data's on "
        f"average, and {1e3 * apart[worst]:.0f} mm at {names[worst]}. Compute it from "
        "these data's info.",
    )


def check_shared_position(
    info: mne.Info, others: dict[str, mne.Info], channels: Channels, pos: Array
) -> Finding:
    """Check a head position against those of other inputs with the same forward."""
    own = SensorPositions.of(info)
    shifts = {
        x: SensorPositions.of(others[x]).shift(own, channels, pos) for x in others
    }
    name = max(shifts, key=lambda x: np.nan_to_num(shifts[x]), default="")
    shift = shifts.get(name, np.nan)
    return Finding.of(
        "shared position",
        1e3 * shift,
        shift > MAX_SHIFT,
        f"The head lay {1e3 * shift:.0f} mm from where it did in {name}, so they "
        "cannot share a forward. Pass a list with a forward for each input, made from "
        "its own info.",
    )
