"""Two conditions whose power is compared, in whatever form they were given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..._logging import log_level
from ..._numerics.common.arrays import Array
from ..._prepare.checks import check_number, listing


@dataclass(frozen=True)
class Conditions(ABC):
    """The data and the reference. Each pair is in that order."""

    info: mne.Info  # with the bad channels and the projectors of both
    infos: tuple[mne.Info, mne.Info]
    covs: tuple[mne.Covariance, mne.Covariance]  # of the band, on the same channels
    band: tuple[float, float]  # Hz
    window: tuple[float, float]  # s, of the data; zero if it is not known

    @property
    @abstractmethod
    def null(self) -> str:
        """How chance is judged."""

    @abstractmethod
    def spectra(self, filters: Array, names: list[str]) -> tuple[Array, Array]:
        """Return frequencies, and the filters' spectral densities (2, n, n_freqs)."""

    @cached_property
    def pooled(self) -> mne.Covariance:
        """The covariance of both together."""
        counts = [cov["nfree"] for cov in self.covs]
        matrix = np.average([cov.data for cov in self.covs], axis=0, weights=counts)
        return mne.Covariance(matrix, self.covs[0]["names"], [], [], 0, verbose=False)


def checked_band(band: Any, sfreq: float) -> tuple[float | None, float | None]:
    """Return a band's ends in Hz, of which either may be open."""
    fmin, fmax = band
    ends = {
        name: check_number(value, f"{name}, in Hz,")
        for name, value in (("fmin", fmin), ("fmax", fmax))
        if value is not None
    }
    for name, value in ends.items():
        if value > sfreq / 2:
            raise ValueError(
                f"{name} ({value:g} Hz) is above the Nyquist frequency, {sfreq / 2:g} "
                "Hz. Lower it, or use data with a higher sampling rate."
            )
    if ends.get("fmin", 0) > ends.get("fmax", np.inf):
        raise ValueError(f"fmin ({fmin:g} Hz) is above fmax ({fmax:g} Hz). Swap them.")
    return ends.get("fmin"), ends.get("fmax")


def shared_info(data: mne.Info, reference: mne.Info) -> mne.Info:
    """Return the data's info, with the reference's bad channels and projectors too."""
    with log_level("error"):
        holder = mne.EvokedArray(np.zeros((data["nchan"], 1)), data)
        holder.add_proj(reference["projs"])
    info = holder.info
    more = set(reference["bads"]) - set(data["bads"])
    info["bads"] += [name for name in info["ch_names"] if name in more]
    return info


def shared_names(
    info: mne.Info, data: Sequence[str], reference: Sequence[str]
) -> list[str]:
    """Return the good MEG and EEG channels, which both conditions must have."""
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=False)
    good = [info["ch_names"][i] for i in picks]
    different = [name for name in good if (name in data) != (name in reference)]
    if different:
        raise ValueError(
            f"data and reference have different channels: only one has "
            f"{listing(different)}. Pick the same from both, as mne.equalize_channels "
            "does."
        )
    names = [name for name in good if name in data]
    if not names:
        raise ValueError(
            "The conditions have no good MEG or EEG channel that info names. Check the "
            "channels' types and names."
        )
    return names
