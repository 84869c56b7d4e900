"""The noise model: a whitener, and checks that it suits the data."""

from dataclasses import dataclass, replace
from typing import Self

import mne
import numpy as np
from mne.utils import logger

from ..._advice import Advice
from ..._numerics.common.arrays import Array
from ..._numerics.common.own_covariance import uncertainty
from ..._numerics.common.whitening import principal_axes, project_out
from ..._numerics.search.significance import Background
from ..checks import check_count, listing
from ..data import MIN_TRIALS
from ..findings import Finding
from ..sensors.channels import Channels, positions
from .own import OwnCovariance

Rank = str | dict[str, int] | None

# Below this many independent samples for each dimension, whitening magnifies noise
# along the topographies by more than a third.
MIN_SAMPLES_EACH = 4.0
# A covariance that says it is regularized does as well with this many times fewer.
REGULARIZED_WORTH = 3.0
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
    own: OwnCovariance | None  # the covariance, if the fitted data gave it
    n_samples: float  # the independent samples behind it; infinite if that is no limit
    truncated: bool  # whether the user asked for less than its rank
    refused: str  # why the rank that was asked for is not used, if it is not
    is_eeg: Array  # (n_channels,)
    given: Array  # the covariance as it came, without the projector
    band: float  # the fraction of all frequencies that the filters pass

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
            cov = mne.make_ad_hoc_cov(info, verbose=False)
        given = picked_covariance(cov, channels, "noise_cov")
        matrix = project_out(channels.removed, project_out(channels.removed, given).T)
        scale = channels.levels(matrix.diagonal())
        matrix /= np.outer(scale, scale)
        asked = _asked_ranks(rank, info, channels, cov)
        variances = np.empty(0)
        axes = np.empty((0, len(matrix)))
        truncated = False
        refused = ""
        for modality, members in channels.modalities().items():
            values, vectors = _axes(matrix[np.ix_(members, members)], modality)
            found = len(values)
            wanted = asked.get(modality, len(values))
            # A diagonal covariance has no subspace to reduce the rank to.
            kept = found if cov["diag"] else min(found, wanted)
            truncated |= kept < found
            if wanted > found + channels.n_taken(modality) and isinstance(rank, dict):
                refused = Advice.of(
                    f"The covariance has {modality.upper()} rank {found}, so that is "
                    f"used in place of {wanted}.",
                    "Leave rank=None to have it estimated.",
                    "",
                )
            logger.info(f"    Whitening {modality.upper()} in rank {kept}")
            block = np.zeros((kept, len(matrix)))
            block[:, members] = vectors[:kept]
            variances = np.r_[variances, values[:kept]]
            axes = np.vstack([axes, block])
        whitener = axes / np.sqrt(variances)[:, None] / scale
        whitener = project_out(channels.removed, whitener.T).T
        own = cov if isinstance(cov, OwnCovariance) else None
        n_samples = np.inf
        band = band_of(info)
        if own is not None:
            n_samples = cov["nfree"]
        elif np.count_nonzero(cov.data) > len(cov.data) and cov["nfree"] > 0:
            n_samples = cov["nfree"] * band
            if cov.get("method") not in (None, "empirical"):
                n_samples *= REGULARIZED_WORTH
        facts = measured, own, n_samples, truncated, refused, channels.types == "eeg"
        return cls(whitener, axes, variances, scale, *facts, given, band)

    @property
    def inflation(self) -> float:
        """How much more noise a topography sees than a sample covariance says."""
        return 1 / max(1 - len(self.whitener) / self.n_samples, 1 / MAX_INFLATION)

    def lacks_samples(self, n: float) -> bool:
        """Return whether this is a sample covariance of no more than n samples."""
        return self.own is None and self.n_samples <= n

    def background(self, variance: float, white: Array) -> Background:
        """Describe the noise of whitened data, given its variance in each sample."""
        energy = variance * white.shape[1]
        if self.own is not None:
            return Background(energy, uncertainty=uncertainty(self.n_samples))
        return Background(energy, self.inflation)

    @property
    def colorer(self) -> Array:
        """The matrix that turns white noise into this noise, (n_channels, rank)."""
        return self.scale[:, None] * self.axes.T * np.sqrt(self.variances)

    @property
    def projection(self) -> Array:
        """The whitener without its weights, (rank, n_channels): sensors count alike."""
        return np.sqrt(self.variances)[:, None] * self.whitener

    def reshaped(self, cov: Array) -> Self:
        """Return other noise in the same subspace, given along ``projection``."""
        variances, turn = np.linalg.eigh(cov)
        whitener = turn.T @ self.projection / np.sqrt(variances)[:, None]
        return replace(
            self, whitener=whitener, axes=turn.T @ self.axes, variances=variances
        )

    def without(self, lost: Array) -> Self:
        """Leave out some directions, given as orthonormal rows along ``axes``."""
        kept = project_out(lost, np.eye(len(self.axes)))
        variances = np.empty(0)
        turns = np.empty((0, len(kept)))
        eeg = np.array(self.axes[:, self.is_eeg].any(axis=1))
        for own in filter(np.any, (~eeg, eeg)):
            values, vectors = np.linalg.eigh((kept * self.variances * own) @ kept)
            n = round(kept.diagonal()[own].sum())
            variances = np.r_[variances, values[::-1][:n]]
            turns = np.vstack([turns, vectors.T[::-1][:n] * own])
        whitener = turns * np.sqrt(self.variances / variances[:, None]) @ self.whitener
        logger.info(f"    The data lack {len(lost)} of the covariance's dimensions")
        return replace(
            self, whitener=whitener, axes=turns @ self.axes, variances=variances
        )

    def check(self) -> list[Finding]:
        """Check the covariance on its own."""
        each = self.n_samples / len(self.whitener)
        too_few = self.lacks_samples(MIN_SAMPLES_EACH * len(self.whitener))
        advice: str = Advice.of(
            f"The noise covariance has too few independent samples: worth about "
            f"{self.n_samples:.0f}, for {len(self.whitener)} dimensions. Noise can "
            "then pass for sources, and weak ones are missed. Compute it from more "
            "data,",
            "or with method='shrunk'. A fit of epochs can also do without it.",
            "or with shrinkage, or from the epochs (--noise-cov epochs).",
        )
        if self.own is not None and self.own.n_too_few:
            too_few = True
            advice = (
                f"It takes {MIN_TRIALS} epochs to show the noise, and there are "
                f"{self.own.n_too_few}. So it is estimated from their average's "
                "baseline, and weak sources are missed. Pass more, or a noise_cov."
            )
        return [
            Finding.of(
                "covariance given",
                self.measured,
                not self.measured,
                Advice.of(
                    "No noise covariance was given, and neither trials nor a baseline "
                    "show the noise. So MNE's ad hoc noise levels are used, and there "
                    "is no chi-square and no confidence interval. For a better fit,",
                    "pass one from mne.compute_covariance or compute_raw_covariance. "
                    "Without an operator, an average needs none if you keep 200 ms "
                    "before the response.",
                    "keep 200 ms before the response, or supply a covariance or the "
                    "epochs.",
                ),
            ),
            Finding.of("covariance samples", each, too_few, advice),
            self.check_rank(),
        ]

    def check_rank(self) -> Finding:
        """Check that the rank is the one that the user asked for."""
        rank = len(self.whitener)
        return Finding.of("covariance rank", rank, self.refused, self.refused)


def band_of(info: mne.Info) -> float:
    """Return the fraction of all frequencies that the filters pass."""
    band = 2 * (info["lowpass"] - info["highpass"]) / info["sfreq"]
    return float(band) if 0 < band < 1 else 1.0


def projected_covariance(cov: mne.Covariance, channels: Channels, name: str) -> Array:
    """Return a covariance on the fitted channels, with the projector applied."""
    half = project_out(channels.removed, picked_covariance(cov, channels, name))
    return project_out(channels.removed, half.T)


def picked_covariance(cov: mne.Covariance, channels: Channels, name: str) -> Array:
    """Return a covariance on the fitted channels."""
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
    return matrix.astype(float)


def _axes(matrix: Array, modality: str) -> tuple[Array, Array]:
    try:
        variances, axes = principal_axes(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The noise covariance has negative variances, so it is not a covariance. "
            "Compute it again."
        ) from None
    if not len(variances):
        raise ValueError(
            f"The noise covariance is zero on the {modality.upper()} channels, once "
            "projectors and the average reference are applied. Give another, or drop "
            "them."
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
