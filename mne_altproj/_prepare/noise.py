"""The noise model: a whitener, and checks that it suits the data."""

from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.utils import logger

from .._numerics.arrays import Array
from .._numerics.significance import Background
from .._numerics.whitening import principal_axes, project_out
from .channels import Channels, positions
from .checks import check_count, listing, warn

Rank = str | dict[str, int] | None

# Matching data have nothing outside the covariance's subspace but rounding.
MAX_POWER_OUTSIDE = 0.05
# A short, low-passed baseline can be off by a factor of two by chance alone.
MAX_BASELINE_FACTOR = 5.0
# Fewer baseline samples than this say little about the noise level.
MIN_BASELINE_SAMPLES = 10
# A covariance with hardly more samples than channels has been regularized, or is of no
# use. Either way, its inflation is taken no higher than this.
MAX_INFLATION = 4.0


@dataclass(frozen=True)
class Noise:
    """Single-trial noise on the fitted channels."""

    whitener: Array  # (rank, n_channels); includes the projector
    axes: Array  # the subspace that it keeps: orthonormal rows, in units of `scale`
    variances: Array  # along those axes
    scale: Array  # each channel type's noise level
    measured: bool  # false for ad hoc levels
    n_samples: float  # the independent samples behind it; infinite if that is no limit

    @classmethod
    def estimate(
        cls, info: mne.Info, channels: Channels, cov: mne.Covariance | None, rank: Rank
    ) -> Self:
        """Make the whitener, with MEG and EEG as separate blocks as in MNE.

        ``mne.cov.compute_whitener`` is not used because it takes the rounding in a
        saved covariance for signal, and needs an EEG reference projector.
        """
        measured = cov is not None
        if cov is None:
            warn(
                "No noise covariance was given, so MNE's ad hoc noise levels are used "
                "and no chi-square or confidence limits can be given. Pass one from "
                "mne.compute_covariance for a better fit."
            )
            cov = mne.make_ad_hoc_cov(info, verbose=False)
        matrix = projected_covariance(cov, channels, "noise_cov")
        scale = channels.levels(matrix.diagonal())
        matrix /= np.outer(scale, scale)
        asked = _asked_ranks(rank, info, channels, cov)
        variances, axes = np.empty(0), np.empty((0, len(matrix)))
        for modality, members in channels.modalities().items():
            values, vectors = _axes(matrix[np.ix_(members, members)], modality)
            kept = _kept(modality, len(values), asked.get(modality), cov["diag"], rank)
            logger.info(f"    Whitening {modality.upper()} in rank {kept}")
            block = np.zeros((kept, len(matrix)))
            block[:, members] = vectors[:kept]
            variances, axes = np.r_[variances, values[:kept]], np.vstack([axes, block])
        whitener = axes / np.sqrt(variances)[:, None] / scale
        whitener = project_out(channels.removed, whitener.T).T
        n_samples = np.inf
        if not cov["diag"] and cov["nfree"] > 0:
            band = min(1, 2 * (info["lowpass"] - info["highpass"]) / info["sfreq"])
            n_samples = cov["nfree"] * (band if band > 0 else 1)
        return cls(whitener, axes, variances, scale, measured, n_samples)

    @property
    def inflation(self) -> float:
        """How much more noise a topography sees than the covariance says."""
        return 1 / max(1 - len(self.whitener) / self.n_samples, 1 / MAX_INFLATION)

    def background(self, variance: float, white: Array) -> Background:
        """Describe the noise of whitened data, given its variance in each sample."""
        return Background(variance * white.shape[1], self.inflation)

    @property
    def colorer(self) -> Array:
        """The matrix that turns white noise into this noise, (n_channels, rank)."""
        return self.scale[:, None] * self.axes.T * np.sqrt(self.variances)

    def check_match(self, projected: Array, baseline: Array, nave: float) -> None:
        """Warn if projected data, or their whitened baseline, have other noise."""
        scaled = projected / self.scale[:, None]
        outside = 1 - np.sum((self.axes @ scaled) ** 2) / np.sum(scaled**2)
        if outside > MAX_POWER_OUTSIDE:
            warn(
                f"The noise covariance does not match the data: {outside:.0%} of their "
                "power lies outside its subspace and is not fitted. Likely causes are "
                "Maxwell filtering, ICA or interpolation applied to the covariance "
                "alone, too few samples in it, or too low a rank."
            )
        if self.measured and baseline.shape[1] >= MIN_BASELINE_SAMPLES:
            # The median ignores a few components that carry signal.
            level = nave * np.median(np.mean(baseline**2, axis=1))
            if level and not 1 / MAX_BASELINE_FACTOR < level < MAX_BASELINE_FACTOR:
                warn(
                    "The noise covariance does not match the data: the whitened "
                    f"baseline has variance {level:.2g}, not 1. Likely causes are "
                    "another filter or baseline correction, a wrong nave, or a "
                    "covariance from another recording."
                )


def projected_covariance(cov: mne.Covariance, channels: Channels, name: str) -> Array:
    """Return a covariance on the fitted channels, with the projector applied."""
    rows = positions(channels.names, cov["names"])
    matrix = np.diag(cov.data[rows]) if cov["diag"] else cov.data[np.ix_(rows, rows)]
    if np.iscomplexobj(matrix):
        raise ValueError(f"{name} is complex. Compute it from real signals.")
    broken = ~np.isfinite(matrix)
    if broken.any():
        worst = np.flatnonzero(broken.sum(axis=1) == broken.sum(axis=1).max())
        raise ValueError(
            f"{name} has NaN or infinity in channel "
            f"{listing([channels.names[i] for i in worst])}. Mark it bad."
        )
    half = project_out(channels.removed, matrix.astype(float))
    return project_out(channels.removed, half.T)


def _axes(matrix: Array, modality: str) -> tuple[Array, Array]:
    try:
        variances, axes = principal_axes(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "noise_cov has negative variances, so it is not a covariance. "
            "Compute it with mne.compute_covariance."
        ) from None
    if not len(variances):
        raise ValueError(
            f"noise_cov is zero on the {modality.upper()} channels, once projectors "
            "and the average reference are applied. Give another, or drop them."
        )
    return variances, axes


def _asked_ranks(
    rank: Rank, info: mne.Info, channels: Channels, cov: mne.Covariance
) -> dict[str, int]:
    """Return the rank that the user asks for, by modality."""
    if rank is None or rank == "full":
        return {}
    if rank == "info":
        picked = mne.pick_info(info, positions(channels.names, info["ch_names"]))
        rank = mne.compute_rank(cov, rank="info", info=picked, verbose=False)
    if not isinstance(rank, dict) or not set(rank) <= {"meg", "mag", "grad", "eeg"}:
        raise ValueError(
            "rank must be None, 'info', 'full' or a dict such as "
            f"{{'meg': 70, 'eeg': 58}}, not {rank!r}."
        )
    asked = {key: check_count(value, f"rank[{key!r}]") for key, value in rank.items()}
    present = [kind for kind in ("mag", "grad") if kind in channels.types]
    if "meg" not in asked and any(kind in asked for kind in present):
        asked["meg"] = sum(
            asked.get(kind, list(channels.types).count(kind)) for kind in present
        )
    return asked


def _kept(
    modality: str, found: int, asked: int | None, diagonal: bool, rank: Rank
) -> int:
    """Return the rank to whiten in; it is never above the covariance's own."""
    if asked is None:
        return found
    if asked > found and isinstance(rank, dict):
        warn(
            f"The covariance has {modality.upper()} rank {found}, so that is used in "
            f"place of {asked}. Leave rank=None to have it estimated."
        )
    if asked < found and diagonal:
        logger.info("    A diagonal covariance has no subspace to reduce the rank to")
        return found
    return min(asked, found)
