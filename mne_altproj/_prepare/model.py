"""Everything that a fit needs and that does not depend on the data."""

import copy
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import mne
import numpy as np
from mne.transforms import apply_trans

from .._numerics.arrays import Array
from .._numerics.dictionary import Dictionary, WhitenedGain
from .._numerics.whitening import project_out
from .channels import Channels, positions
from .checks import listing, warn
from .grid import Grid, Labels, to_head
from .noise import Noise, Rank
from .surfaces import read_surfaces

T = TypeVar("T")

# A forward for a head this far from the data's (m) misplaces sources by more than
# a usual grid step.
MAX_HEAD_SHIFT = 5e-3
# Data that keep less than this share of their size were all in the projectors.
PROJECTED_AWAY = 1e-12


@dataclass(frozen=True)
class Window:
    """The data of one fit."""

    white: Array  # (rank, n_times), whitened for the noise of one trial
    times: Array
    sfreq: float
    nave: float
    comment: str


class Model:
    """The channels, noise, locations and whitened gain that every method shares."""

    def __init__(
        self,
        info: mne.Info,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None,
        rank: Rank,
        other_covs: Sequence[mne.Covariance] = (),
    ) -> None:
        covs = [cov for cov in (noise_cov, *other_covs) if cov is not None]
        self.channels = Channels.select(info, forward, covs)
        self.noise = Noise.estimate(info, self.channels, noise_cov, rank)
        self.grid = Grid.from_forward(forward)
        n = len(self.grid.pos)
        # The gain is taken as it stands: converting it would drop a user's edits.
        gain = np.asarray(forward["sol"]["data"])
        self.gain = WhitenedGain(
            gain=gain.reshape(len(gain), n, -1),
            rows=positions(self.channels.names, forward["sol"]["row_names"]),
            locations=np.arange(n),
            whitener=self.noise.whitener,
        )
        #: The head-frame direction of each gain column, shape (n, k, 3).
        self.axes = to_head(forward, forward["source_nn"], move=False).reshape(n, -1, 3)
        self.surfaces = read_surfaces(forward)
        #: The model before a label restricted it, if one did.
        self.whole: Model | None = None
        self._device = copy.deepcopy(forward["info"].get("dev_head_t"))
        self._cache: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": dict(self._cache), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def rank(self) -> int:
        """The number of whitened dimensions."""
        return len(self.noise.whitener)

    @property
    def dictionary(self) -> Dictionary:
        """The dipole candidates."""
        return self.cached("dipoles", self._build_dictionary)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something once, however many threads ask for it."""
        with self._lock:
            if key not in self._cache:
                self._cache[key] = build()
            return self._cache[key]

    def restricted(self, label: Labels) -> Self:
        """Return the model for the locations within a label."""
        if label is None:
            return self
        index = self.grid.within(label)
        model = copy.copy(self)
        model.grid, model.gain = self.grid.subset(index), self.gain.subset(index)
        model.axes, model.whole = self.axes[index], self.whole or self
        model._cache = {}
        if "dipoles" in self._cache:
            model._cache["dipoles"] = self.dictionary.subset(index)
        return model

    def locate(self, info: mne.Info) -> Array:
        """Check that data suit the model, and return the rows that it fits."""
        rows = self.channels.locate(info)
        device = info["dev_head_t"]
        if device and self._device and (self.channels.types != "eeg").any():
            move = device["trans"] @ np.linalg.inv(self._device["trans"])
            centre = self.grid.pos[:: max(1, len(self.grid.pos) // 100)]
            shift = np.linalg.norm(apply_trans(move, centre) - centre, axis=1).mean()
            if shift > MAX_HEAD_SHIFT:
                warn(
                    f"The forward is for a head position {1e3 * shift:.0f} mm from "
                    "the data's. Compute it from these data's info."
                )
        return rows

    def window(self, evoked: mne.Evoked) -> Window:
        """Check and whiten an evoked response."""
        if not 0 < evoked.nave < np.inf:
            raise ValueError(
                f"evoked.nave is {evoked.nave}. Set it to the number of trials."
            )
        data = evoked.data[self.locate(evoked.info)]
        white = self.whiten(data[None], evoked.times, evoked.nave)[0]
        return Window(
            white,
            evoked.times.copy(),
            float(evoked.info["sfreq"]),
            float(evoked.nave),
            evoked.comment or "",
        )

    def windows(self, epochs: mne.BaseEpochs) -> list[Window]:
        """Check and whiten each epoch."""
        rows = self.locate(epochs.info)
        if not epochs.preload:  # reading drops rejected epochs from the object
            epochs = epochs.copy().drop_bad(verbose=False)
        if not len(epochs):
            raise ValueError("No epoch is left to fit. See epochs.drop_log for why.")
        times, sfreq = epochs.times.copy(), float(epochs.info["sfreq"])
        white = self.whiten(epochs.get_data(rows, verbose=False), times, 1.0)
        conditions = {code: name for name, code in epochs.event_id.items()}
        return [
            Window(trial, times, sfreq, 1.0, conditions.get(code, ""))
            for trial, code in zip(white, epochs.events[:, 2], strict=True)
        ]

    def whiten(self, trials: Array, times: Array, nave: float) -> Array:
        """Check and whiten data of shape (n_trials, n_channels, n_times)."""
        if np.iscomplexobj(trials):
            raise ValueError("The data are complex. Fit the real signal.")
        broken = np.flatnonzero(~np.isfinite(trials).all(axis=(0, 2)))
        if len(broken):
            raise ValueError(
                "The data have NaN or infinity in channel "
                f"{listing([self.channels.names[i] for i in broken])}. Add it to "
                "info['bads'], or crop those samples away."
            )
        projected = project_out(self.channels.removed, trials)
        left, size = (np.abs(x).max(axis=(1, 2)) for x in (projected, trials))
        if len(empty := np.flatnonzero(left <= PROJECTED_AWAY * size)):
            which = f" of epoch {empty[0]}" if len(trials) > 1 else ""
            raise ValueError(
                f"The data{which} are all zero once projectors and the average "
                "reference are applied. Check the time window and the channels."
            )
        white = self.noise.whitener @ projected
        self.noise.check_match(
            np.hstack(list(projected)), np.hstack(list(white[..., times < 0])), nave
        )
        return white

    def _build_dictionary(self) -> Dictionary:
        dictionary = Dictionary.build(self.gain)
        self.check_usable(dictionary.usable)
        return dictionary

    def check_usable(self, usable: Array) -> None:
        """Refuse a gain with no field anywhere, and log the locations without one."""
        dead = np.flatnonzero(~usable)
        if len(dead) == len(usable):
            finite = np.isfinite(self.gain.fields(dead[:1])).all(axis=(0, 1))
            names = [self.channels.names[i] for i in np.flatnonzero(~finite)]
            cause = f"not finite in channel {listing(names)}" if names else "zero"
            raise ValueError(
                f"The forward's gain is {cause}. Check the sensor positions and the "
                "head model, or mark such channels bad."
            )
        if len(dead):
            mne.utils.logger.info(f"    Skipping {len(dead)} locations with no field")
