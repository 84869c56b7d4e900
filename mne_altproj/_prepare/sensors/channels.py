"""Which channels are fitted, and what is projected out of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from ..._advice import Advice
from ..._numerics.common.arrays import Array
from ..._numerics.common.whitening import project_out, span
from ..checks import listing
from ..findings import Finding

# Projectors that agree to this are the same one, saved and read again.
SAME_PROJECTOR = 1e-4
# FIF keeps a CTF channel's compensation grade above the coil type's 16 bits.
GRADE_SHIFT = 16
# A few channels may lack a position, and so a lead field. More were named otherwise.
MAX_UNMATCHED = 0.25
DERIVED_EEG = {
    FIFF.FIFFV_COIL_EEG_BIPOLAR: "bipolar",
    FIFF.FIFFV_COIL_EEG_CSD: "current source density",
}


@dataclass(frozen=True)
class Channels:
    """The good MEG and EEG channels that data, forward and covariance share."""

    names: list[str]  # in the gain's order
    types: Array  # "mag", "grad" or "eeg"
    modelled: frozenset[str]  # every channel that forward and covariance allow
    grades: frozenset[int]  # the forward's CTF compensation
    always_removed: Array  # the covariance's projection vectors, and the EEG mean
    removed: Array  # orthonormal rows that span those and the data's own
    lost_types: tuple[str, ...] = ()  # those of the data's that are not fitted at all
    # The data's good channels of the other types, that forward or covariance lack.
    unmatched: tuple[str, ...] = ()
    # What is wrong with each channel or pair that was left out as faulty.
    faults: dict[tuple[str, ...], str] = field(default_factory=dict)
    # The channels and the projector before cleaning was allowed for, if it was.
    uncleaned: "Channels | None" = None

    @classmethod
    def select(
        cls, info: mne.Info, forward: mne.Forward, covs: Sequence[mne.Covariance]
    ) -> Self:
        """Match the channels by name, and log what is left out."""
        rows = forward["sol"]["row_names"]
        modelled = set(rows) - set(forward["info"]["bads"])
        for cov in covs:
            modelled &= set(cov["names"]) - set(cov["bads"])
        forward_chs = forward["info"]["chs"]
        eeg_expected = any(ch["kind"] == FIFF.FIFFV_EEG_CH for ch in forward_chs)
        good = _good_channels(info, modelled, eeg_expected=eeg_expected)
        names = [name for name in rows if name in good and name in modelled]
        if not names:
            raise ValueError(
                "The data, forward and covariance have no good MEG or EEG channel in "
                f"common. The data have {listing(list(good), 3) or 'none'}; the "
                f"forward has {listing(rows, 3)}. Make all three from one recording, "
                "or rename the channels to match."
            )
        types = np.array([_channel_type(good[name]) for name in names])
        _log_dropped(info, names)
        lost = sorted({_channel_type(ch) for ch in good.values()} - set(types))
        used = set(names)
        grades = _grades(ch for ch in forward_chs if ch["ch_name"] in used)
        _check_grades(grades, (good[name] for name in names))
        always = np.vstack(
            [*(projection_vectors(cov["projs"], names) for cov in covs), types == "eeg"]
        ).astype(float)
        removed = span(np.vstack([projection_vectors(info["projs"], names), always]))
        named = set(rows).intersection(*(cov["names"] for cov in covs))
        unmatched = [
            name
            for name, ch in good.items()
            if name not in named and _channel_type(ch) not in lost
        ]
        left_out = tuple(lost), tuple(unmatched)
        return cls(
            names, types, frozenset(modelled), grades, always, removed, *left_out
        )

    def subset(self, kept: Array, why: str) -> Self:
        """Keep the channels of a mask, and log why the others are left out."""
        if kept.all():
            return self
        names = np.compress(kept, self.names).tolist()
        others = listing(np.compress(~kept, self.names).tolist(), 12)
        logger.info(f"    Leaving out channels that {why}: {others}")
        return replace(
            self,
            names=names,
            types=self.types[kept],
            removed=span(self.removed[:, kept]),
            uncleaned=self.uncleaned or self,
        )

    def without(self, vectors: Array) -> Self:
        """Project out what some more rows span, unless that is gone already."""
        sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
        rest = project_out(self.removed, (vectors / np.where(sizes > 0, sizes, 1)).T)
        axes, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        new = sizes > SAME_PROJECTOR
        if not new.any():
            return self
        removed = np.vstack([self.removed, axes.T[new]])
        return replace(self, removed=removed, uncleaned=self.uncleaned or self)

    def without_faults(self, faults: dict[tuple[str, ...], str]) -> Self:
        """Leave out some channels or pairs, and record what is wrong with each."""
        if not faults:
            return self
        faulty = [name for names in faults for name in names]
        sound = self.subset(~np.isin(self.names, faulty), "are faulty")
        return replace(sound, faults=self.faults | faults)

    def check(self) -> list[Finding]:
        """Check that no channel is left out unasked."""
        n_good = len((self.uncleaned or self).names) + len(self.unmatched)
        return [
            Finding.of(
                "channel types",
                len(self.lost_types),
                self.lost_types,
                f"No {' or '.join(self.lost_types)} channel is fitted, because the "
                "forward or the covariance lacks them or marks them bad. If you mean "
                "that, pick the other channels from the data first.",
            ),
            Finding.of(
                "channel names",
                len(self.unmatched),
                len(self.unmatched) > MAX_UNMATCHED * n_good,
                f"{len(self.unmatched)} of the data's {n_good} channels are not "
                "fitted, because the forward or the covariance has none of that name: "
                f"{listing(self.unmatched)}. Rename them to match, or pick the others "
                "from the data first.",
            ),
            self.check_faults(),
        ]

    def check_faults(self) -> Finding:
        """Name the channels that were left out as faulty."""
        each = [f"{' and '.join(x)} ({symptom})" for x, symptom in self.faults.items()]
        return Finding.of(
            "bad channels",
            sum(map(len, self.faults)),
            self.faults,
            Advice.of(
                f"Faulty channels are left out of the fit: {', '.join(each)}. No brain "
                "could have produced what they show, in the data or the covariance.",
                "Look at them, and add them to info['bads'].",
                "Look at them, and add them to the bad channels.",
            ),
        )

    def modalities(self) -> dict[str, Array]:
        """Return which channels are MEG and which EEG, for those that there are."""
        is_eeg = self.types == "eeg"
        return {k: x for k, x in (("meg", ~is_eeg), ("eeg", is_eeg)) if x.any()}

    def n_taken(self, modality: str) -> int:
        """Return the dimensions of a modality that are projected out or left out."""
        members = self.modalities()[modality]
        n_before = (self.uncleaned or self).modalities()[modality].sum()
        projected = np.linalg.matrix_rank(self.removed[:, members], SAME_PROJECTOR)
        return int(n_before - members.sum() + projected)

    def levels(self, variances: Array) -> Array:
        """Return, for each channel, the root of its type's mean variance."""
        levels = np.ones(len(variances))
        for kind in np.unique(self.types):
            mean = variances[self.types == kind].mean()
            if mean > 0:
                levels[self.types == kind] = np.sqrt(mean)
        return levels

    def verify(self, info: mne.Info) -> None:
        """Refuse data that these channels were not selected for."""
        if self.uncleaned:
            return self.uncleaned.verify(info)
        good = _good_channels(info, self.modelled, eeg_expected=False)
        remedy = "Make a new operator from these data's info."
        changed = sorted(self.modelled.intersection(good) ^ set(self.names))
        if changed:
            raise ValueError(
                "The operator was made for other channels or bads; these differ: "
                f"{listing(changed)}. {remedy}"
            )
        _check_grades(self.grades, (good[name] for name in self.names))
        own = projection_vectors(info["projs"], self.names)
        removed = span(np.vstack([own, self.always_removed]))
        apart = np.abs(project_out(self.removed, removed.T)).max(initial=0)
        if len(removed) != len(self.removed) or apart > SAME_PROJECTOR:
            raise ValueError(f"The operator was made for other projectors. {remedy}")


def positions(names: Sequence[str], among: Sequence[str]) -> Array:
    """Return where each name stands among others."""
    position = {name: i for i, name in enumerate(among)}
    return np.array([position[name] for name in names], int)


def _channel_type(ch: dict[str, Any]) -> str:
    if ch["kind"] == FIFF.FIFFV_EEG_CH:
        return "eeg"
    return "grad" if ch["unit"] == FIFF.FIFF_UNIT_T_M else "mag"


def _good_channels(
    info: mne.Info, modelled: Iterable[str], *, eeg_expected: bool
) -> dict[str, dict[str, Any]]:
    """Return the good MEG and EEG channels; refuse EEG that no forward models."""
    bads = set(info["bads"])
    modelled = set(modelled)
    good = {
        ch["ch_name"]: ch
        for ch in info["chs"]
        if ch["kind"] in (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_EEG_CH)
        and ch["ch_name"] not in bads
    }
    eeg = {name for name, ch in good.items() if ch["kind"] == FIFF.FIFFV_EEG_CH}
    derived = {name for name in eeg if good[name]["coil_type"] in DERIVED_EEG}
    if derived & modelled or (derived and eeg_expected and not eeg & modelled):
        name = min(derived & modelled or derived)
        raise ValueError(
            f"Channel {name} holds {DERIVED_EEG[good[name]['coil_type']]} EEG, which "
            "a forward does not model. Fit the potentials from before that step, "
            "against any common reference."
        )
    return good


def _log_dropped(info: mne.Info, names: list[str]) -> None:
    used = set(names)
    dropped = [name for name in info["ch_names"] if name not in used]
    logger.info(f"Fitting {len(names)} of {len(info['ch_names'])} channels")
    if dropped:
        logger.info(f"    Bad, not shared or not MEG or EEG: {listing(dropped, 12)}")


def _grades(chs: Iterable[dict[str, Any]]) -> frozenset[int]:
    meg = (ch for ch in chs if ch["kind"] == FIFF.FIFFV_MEG_CH)
    return frozenset(int(ch["coil_type"]) >> GRADE_SHIFT for ch in meg)


def _check_grades(forward: frozenset[int], chs: Iterable[dict[str, Any]]) -> None:
    data = _grades(chs)
    if data != forward:
        raise ValueError(
            f"The compensation grades differ: {sorted(data)} in the data and "
            f"{sorted(forward)} in the forward. Use apply_gradient_compensation on "
            "the data, or compute the forward from these data's info."
        )


def projection_vectors(projs: Sequence[mne.Projection], names: Sequence[str]) -> Array:
    """Return the projection vectors, active or not, on the given channels."""
    rows = [np.empty((0, len(names)))]
    for proj in projs:
        column = {name: i for i, name in enumerate(proj["data"]["col_names"])}
        padded = np.pad(np.atleast_2d(proj["data"]["data"]), ((0, 0), (0, 1)))
        rows.append(padded[:, [column.get(name, -1) for name in names]])
    return np.vstack(rows)
