"""Checks that data, forward and covariance belong together."""

import copy
from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.transforms import apply_trans

from .._numerics.common.arrays import Array, energies
from .channels import Channels
from .findings import Finding
from .noise import Noise

# Sensors that lie this far (m) from the forward's, on average, misplace sources by
# more than a usual grid step. One electrode may be this many times farther.
MAX_SHIFT, ONE_ELECTRODE = 5e-3, 4
# Matching data have nothing outside the covariance's subspace but rounding.
MAX_POWER_OUTSIDE = 0.05
# In A·m. A typical channel never shows a moment beyond these, but in other units.
MOMENTS = (1e-13, 1e-5)
UNITS = {"eeg": "V", "mag": "T", "grad": "T/m"}


@dataclass(frozen=True)
class Placement:
    """Where a forward's sensors were."""

    device: mne.transforms.Transform | None
    electrodes: dict[str, Array]

    @classmethod
    def of(cls, info: mne.Info) -> Self:
        """Copy the positions from measurement info."""
        eeg = mne.io.constants.FIFF.FIFFV_EEG_CH
        return cls(
            copy.deepcopy(info.get("dev_head_t")),
            {
                c["ch_name"]: c["loc"][:3].copy()
                for c in info["chs"]
                if c["kind"] == eeg
            },
        )

    def shift(self, other: Self, channels: Channels, pos: Array) -> float:
        """Return how far (m) sources at ``pos`` move under the other's MEG sensors."""
        if not (other.device and self.device and "meg" in channels.modalities()):
            return np.nan
        move = other.device["trans"] @ np.linalg.inv(self.device["trans"])
        some = pos[:: max(1, len(pos) // 100)]
        return float(np.linalg.norm(apply_trans(move, some) - some, axis=1).mean())

    def compare(self, info: mne.Info, channels: Channels, pos: Array) -> list[Finding]:
        """Check the data's sensors against these, for sources at ``pos``."""
        shift = self.shift(theirs := self.of(info), channels, pos)
        apart = {
            name: np.linalg.norm(theirs.electrodes[name] - self.electrodes[name])
            for name in channels.names
            if name in self.electrodes and np.nan_to_num(theirs.electrodes[name]).any()
        }
        worst = max(apart, key=apart.__getitem__, default="")
        mean = np.mean(list(apart.values())) if apart else np.nan
        return [
            Finding.of(
                "head position",
                1e3 * shift,
                shift > MAX_SHIFT,
                f"The forward is for a head position {1e3 * shift:.0f} mm from the "
                "data's. Compute it from these data's info.",
            ),
            Finding.of(
                "electrode positions",
                1e3 * mean,
                mean > MAX_SHIFT or apart.get(worst, 0) > ONE_ELECTRODE * MAX_SHIFT,
                f"The forward is for other electrode positions: {1e3 * mean:.0f} mm "
                f"from the data's on average, and {1e3 * apart.get(worst, 0):.0f} mm "
                f"at {worst}. Compute it from these data's info.",
            ),
        ]


def check_subspace(noise: Noise, projected: Array) -> Finding:
    """Check that projected data lie where the covariance has noise."""
    inside = energies((noise.axes / noise.scale) @ projected).sum()
    outside = 1 - inside / (energies(projected.T) @ noise.scale**-2)
    return Finding.of(
        "covariance subspace",
        outside,
        outside > MAX_POWER_OUTSIDE,
        f"The noise covariance does not match the data: {outside:.0%} of their "
        "power lies outside its subspace and is not fitted. Likely causes are "
        "Maxwell filtering, ICA or interpolation applied to the covariance "
        "alone, too few samples in it, or too low a rank.",
    )


def check_units(channels: Channels, projected: Array, fields: Array) -> Finding:
    """Compare each channel type's size with that of unit fields (n, n_channels)."""
    moments = {}
    for kind in np.unique(channels.types):
        rows = channels.types == kind
        own = fields[:, rows].astype(float)
        unit = np.sqrt(np.mean(np.where(np.isfinite(own), own, 0) ** 2))
        size = np.median(np.sqrt(energies(projected.T)[rows] / projected.shape[1]))
        moments[kind] = size / unit if unit and size else np.sqrt(np.prod(MOMENTS))
    kind = max(moments, key=lambda k: abs(np.log(moments[k] ** 2 / np.prod(MOMENTS))))
    return Finding.of(
        "units",
        1e9 * moments[kind],
        not MOMENTS[0] < moments[kind] < MOMENTS[1],
        f"The {kind} data are as large as the field of {1e9 * moments[kind]:.2g} nAm, "
        f"so their unit is not {UNITS[kind]}. Scale data and covariance to SI units: "
        "µV by 1e-6, and fT by 1e-15.",
    )


def check_shared_position(
    info: mne.Info, others: dict[str, mne.Info], channels: Channels, pos: Array
) -> Finding:
    """Check a head position against those of other inputs with the same forward."""
    own = Placement.of(info)
    shifts = {x: Placement.of(others[x]).shift(own, channels, pos) for x in others}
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
