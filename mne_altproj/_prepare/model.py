"""Everything that a fit needs and that does not depend on the data."""

import copy
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import mne
import numpy as np
from mne.transforms import apply_trans

from .._numerics.arrays import Array
from .._numerics.dictionary import Candidates, Dictionary, Principal, WhitenedGain
from .._numerics.solve import Sample
from .._numerics.whitening import project_out
from .channels import Channels, positions
from .checks import check_option, listing, warn
from .data import Data
from .grid import Grid, Labels, to_head
from .noise import MIN_BASELINE_SAMPLES, Noise, Rank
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

    sample: Sample  # whitened for the noise of one trial
    times: Array
    sfreq: float
    nave: float
    comment: str
    asked: dict[str, float]  # tmin and tmax, where they were given

    @property
    def white(self) -> Array:
        """The whitened data, shape (rank, n_times)."""
        return self.sample.white


class Model:
    """The channels, noise, locations and whitened gain that every method shares."""

    def __init__(
        self,
        info: mne.Info,
        forward: mne.Forward,
        channels: Channels,
        noise_cov: mne.Covariance | None,
        rank: Rank,
    ) -> None:
        self.channels = channels
        self.noise = Noise.estimate(info, channels, noise_cov, rank)
        #: Whether free dipoles do without their faintest direction.
        self.reduce_rank: bool | str = "auto"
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

    @property
    def faint(self) -> bool | str:
        """What ``reduce_rank`` means here; "auto" is for free dipoles in MEG."""
        applies = self.gain.shape[1] > 1 and "eeg" not in self.channels.types
        return self.reduce_rank if applies or self.reduce_rank is True else False

    @property
    def candidates(self) -> Candidates:
        """The whitened lead field, without directions that are always dropped."""
        k = self.gain.shape[1]
        return Principal(self.gain, k - 1) if self.faint is True else self.gain

    def with_rank(self, reduce_rank: Any) -> Self:
        """Return the model under another ``reduce_rank``; "auto" keeps its own."""
        check_option(reduce_rank, ["auto", True, False], "reduce_rank")
        if reduce_rank == "auto":
            return self
        if reduce_rank and self.gain.shape[1] == 1:
            raise ValueError("reduce_rank needs a forward with free orientation.")
        model = self._copy()
        model.reduce_rank = bool(reduce_rank)
        return model

    def _copy(self) -> Self:
        """Return a copy that shares the cache."""
        model = object.__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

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
        model = self._copy()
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

    def window(self, data: Data) -> Window:
        """Check and whiten an average, and the trials behind it."""
        self.locate(data.evoked.info)
        evoked, average = data.evoked, data.average(self.channels)
        white = self._whiten(average[None, :, data.inside])[0]
        baseline = self.noise.whitener @ average[:, data.baseline]
        projected = project_out(self.channels.removed, average[:, data.inside])
        before = self.noise.whitener @ average[:, evoked.times < 0]
        self.noise.check_match(projected, before, evoked.nave)
        noise = 1 / evoked.nave if self.noise.measured else np.inf
        if baseline.shape[1] >= MIN_BASELINE_SAMPLES:
            # The median ignores a few samples that carry signal.
            noise = float(np.median(np.mean(baseline**2, axis=0))) or noise
        trials = None
        if data.epochs is not None:
            trials = self.noise.whitener @ data.trials(self.channels, data.inside)
        return Window(
            Sample(white, self.noise.background(noise, white), trials),
            evoked.times[data.inside].copy(),
            float(evoked.info["sfreq"]),
            float(evoked.nave),
            evoked.comment or "",
            data.asked,
        )

    def windows(self, data: Data) -> list[Window]:
        """Check and whiten each trial."""
        assert data.epochs is not None
        white = self._whiten(data.trials(self.channels, data.inside))
        mean = self.window(data)
        names = {code: name for name, code in data.epochs.event_id.items()}
        noise = 1.0 if self.noise.measured else np.inf
        return [
            replace(
                mean,
                sample=Sample(trial, self.noise.background(noise, trial)),
                nave=1.0,
                comment=names.get(code, ""),
            )
            for trial, code in zip(white, data.epochs.events[:, 2], strict=True)
        ]

    def _whiten(self, trials: Array) -> Array:
        """Whiten data of shape (n_trials, n_channels, n_times), unless one is empty."""
        projected = project_out(self.channels.removed, trials)
        left, size = (np.abs(x).max(axis=(1, 2)) for x in (projected, trials))
        if len(empty := np.flatnonzero(left <= PROJECTED_AWAY * size)):
            which = f" of epoch {empty[0]}" if len(trials) > 1 else ""
            raise ValueError(
                f"The data{which} are all zero once projectors and the average "
                "reference are applied. Check the time window and the channels."
            )
        return self.noise.whitener @ projected

    def _build_dictionary(self) -> Dictionary:
        dictionary = Dictionary.of_dipoles(self.gain, self.grid.pos)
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
