"""Two conditions that are given as bare covariances or cross-spectra."""

from dataclasses import dataclass
from typing import Any, Self

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from ..._numerics.common.arrays import Array
from ..._prepare.checks import check_type
from ..._prepare.noise.covariance import band_of
from ..._prepare.sensors.channels import positions
from .conditions import Conditions, checked_band, shared_names
from .numerics.gaussian import independent_samples

# Fewer independent samples than this show no topography.
MIN_SAMPLES = 12
# In Hz. Frequencies that agree to this are the same.
SAME_FREQUENCY = 1e-6


@dataclass(frozen=True)
class Matrices(Conditions):
    """Conditions without their epochs, whose samples are taken to be Gaussian."""

    cross_spectra: tuple[CrossSpectralDensity, ...]  # none for covariances

    @classmethod
    def of_covariances(
        cls, data: mne.Covariance, reference: Any, info: Any, band: Any
    ) -> Self:
        """Check two covariances."""
        check_type(reference, mne.Covariance, "With a Covariance as data, reference")
        if any(end is not None for end in band):
            raise ValueError(
                "A covariance has no frequencies. Filter the data before you compute "
                "it, and omit fmin and fmax. Or pass the epochs themselves."
            )
        if data["diag"] or reference["diag"]:
            raise ValueError(
                "A diagonal covariance holds no field pattern. Compute both with "
                "mne.compute_covariance."
            )
        info = _with_bads(info, [*data["bads"], *reference["bads"]])
        names = shared_names(info, data["names"], reference["names"])
        first, second = (
            _on(names, x.data, x["names"], x["projs"], x["nfree"] * band_of(info))
            for x in (data, reference)
        )
        _check_whole(info, first, second)
        passed = float(info["highpass"]), float(info["lowpass"])
        return cls(info, (info, info), (first, second), passed, (0.0, 0.0), ())

    @classmethod
    def of_cross_spectra(
        cls, data: CrossSpectralDensity, reference: Any, info: Any, band: Any
    ) -> Self:
        """Check two cross-spectra, and sum their real parts over a band."""
        name = "With a CrossSpectralDensity as data, reference"
        check_type(reference, CrossSpectralDensity, name)
        info = _with_bads(info, [])
        names = shared_names(info, data.ch_names, reference.ch_names)
        band = _band_of(data, reference, checked_band(band, info["sfreq"]))
        durations = [_duration(x, info["sfreq"]) for x in (data, reference)]
        # Their number of samples is not stated, so only its ratio is of use.
        counts = np.array(durations) / min(durations) * len(names) ** 2
        first, second = (
            _on(names, _band_power(x, band), x.ch_names, x.projs, n)
            for x, n in zip((data, reference), counts, strict=True)
        )
        window = float(data.tmin or 0), float(data.tmax or 0)
        covs = first, second
        return cls(info, (info, info), covs, band, window, (data, reference))

    @property
    def null(self) -> str:
        """How chance is judged."""
        return "gaussian"

    def counts(self, ratios: Array) -> tuple[float, float]:
        """Return the independent samples: as stated, or fewer by the scatter."""
        stated = self.covs[0]["nfree"], self.covs[1]["nfree"]
        counts = independent_samples(
            ratios, stated, np.inf if self.cross_spectra else 1
        )
        if min(counts) < MIN_SAMPLES:
            raise ValueError(
                f"One condition is worth {min(counts):.0f} independent samples, which "
                "are too few to tell a change from chance. Compute it from more data, "
                "or pass the epochs themselves."
            )
        return counts

    def spectra(self, filters: Array, names: list[str]) -> tuple[Array, Array]:
        """Return the data's frequencies, and the filters' densities at them."""
        if not self.cross_spectra:
            return np.empty(0), np.empty((2, len(filters), 0))
        freqs = _centres(self.cross_spectra[0])
        spectra = np.empty((2, len(filters), len(freqs)))
        for spectrum, csd in zip(spectra, self.cross_spectra, strict=True):
            rows = np.ix_(*[positions(names, csd.ch_names)] * 2)
            own = [
                np.vecdot(filters @ csd.get_data(index=i).real[rows], filters)
                for i in range(len(csd))
            ]
            for row, values in zip(spectrum, np.transpose(own), strict=True):
                row[:] = np.interp(freqs, _centres(csd), values, np.nan, np.nan)
        return freqs, spectra


def _with_bads(info: Any, bads: list[str]) -> mne.Info:
    if info is None:
        raise ValueError(
            "A covariance or a cross-spectrum does not describe its sensors. Pass the "
            "info of the data that it is from, as info=."
        )
    check_type(info, mne.Info, "info")
    info = info.copy()
    info["bads"] = [x for x in info["ch_names"] if x in (*info["bads"], *bads)]
    return info


def _check_whole(info: mne.Info, *covs: mne.Covariance) -> None:
    """Refuse covariances in which one source's MEG and EEG would pass for two."""
    is_eeg = np.array(info.get_channel_types(covs[0]["names"])) == "eeg"
    between = [cov.data[is_eeg][:, ~is_eeg] for cov in covs]
    if any(block.size and not block.any() for block in between):
        raise ValueError(
            "A covariance has no terms between MEG and EEG, as after regularization, "
            "so it holds no field of both. Compute both with method='empirical', or "
            "pass the info of one kind of sensor."
        )


def _on(
    names: list[str], matrix: Array, own: list[str], projs: Any, n_samples: float
) -> mne.Covariance:
    """Return a matrix as the covariance of some of its channels."""
    rows = positions(names, own)
    picked = matrix[np.ix_(rows, rows)]
    return mne.Covariance(picked, names, [], projs, max(n_samples, 1), verbose=False)


def _centres(csd: CrossSpectralDensity) -> Array:
    """Return the frequencies; a mean over several stands at their middle."""
    return np.array([np.mean(x) for x in csd.frequencies])


def _duration(csd: CrossSpectralDensity, sfreq: float) -> float:
    is_stated = csd.tmin is not None and csd.tmax is not None
    return float(csd.tmax - csd.tmin + 1 / sfreq if is_stated else 1)


def _band_of(
    data: CrossSpectralDensity, reference: CrossSpectralDensity, asked: Any
) -> tuple[float, float]:
    """Return the ends of the band, in which both have the same frequencies."""
    fmin = asked[0] or 0
    fmax = asked[1] or np.inf
    ours, theirs = (
        np.hstack([[], *(x.frequencies[i] for i in _inside(x, (fmin, fmax)))])
        for x in (data, reference)
    )
    if not len(ours):
        freqs = _centres(data)
        raise ValueError(
            f"The cross-spectrum runs from {freqs[0]:g} to {freqs[-1]:g} Hz, with no "
            "frequency from fmin to fmax. Widen the band."
        )
    if len(ours) != len(theirs) or np.abs(ours - theirs).max() > SAME_FREQUENCY:
        raise ValueError(
            "data and reference have different frequencies in the band, so their power "
            "would differ anyway. Compute both alike, from windows of one length. Or "
            "pass the epochs themselves."
        )
    return float(ours.min()), float(ours.max())


def _inside(csd: CrossSpectralDensity, band: tuple[float, float]) -> Array:
    freqs = _centres(csd)
    is_above = freqs > band[0] - SAME_FREQUENCY
    return np.flatnonzero(is_above & (freqs < band[1] + SAME_FREQUENCY))


def _band_power(csd: CrossSpectralDensity, band: tuple[float, float]) -> Array:
    """Return the covariance of a band, whose lags the real part holds too."""
    inside = _inside(csd, band)
    n_freqs = sum(np.size(csd.frequencies[i]) for i in inside)
    step = (band[1] - band[0]) / (n_freqs - 1) if n_freqs > 1 else 1.0
    density = np.mean([csd.get_data(index=i).real for i in inside], axis=0)
    return np.asarray(n_freqs * step * density)
