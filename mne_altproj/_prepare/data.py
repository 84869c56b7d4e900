"""The data of a fit: an average, the trials behind it, and the window."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import mne
import numpy as np

from .._logging import log_level
from .._numerics.common.arrays import Array
from .._numerics.common.covariance import deviations, excess_sizes
from .checks import check_type, check_window, listing
from .sensors.channels import Channels, positions

Inst: TypeAlias = mne.Evoked | mne.BaseEpochs

# Fewer trials say too little of the noise to stand in for its covariance.
MIN_TRIALS = 5
# Trials that show the data's span: far more samples than channels, and quick to use.
N_SHOWN = 30
# Fewer baseline samples than this say little about the noise.
MIN_BASELINE_SAMPLES = 10
# In s. The usual length of a baseline, for data from which it has been cropped.
USUAL_BASELINE = 0.2
# A 1/f spectrum adds the same variance in each octave that a baseline is too short to
# show. This is that of a factor e, over the variance within the baseline.
DRIFT_EACH_FOLD = 1.3
# In s. The length of an evoked peak, or of a spike.
BRIEF = 0.05


@dataclass(frozen=True)
class Data:
    """What the user passed to be fitted, read once."""

    evoked: mne.Evoked  # all samples; the average, if there are trials
    epochs: mne.BaseEpochs | None  # loaded, without the rejected ones
    inside: slice  # the samples of the window
    asked: dict[str, float]  # tmin and tmax, where they were given
    # The factor that brings the data to a brain's size, if they are a mere topography.
    unit: float = 1.0

    @classmethod
    def of(cls, inst: Any, tmin: Any = None, tmax: Any = None) -> Self:
        """Check the data and the window. Nothing of ``inst`` is changed."""
        if isinstance(inst, cls):  # it has a window of its own
            return inst
        check_type(inst, (mne.Evoked, mne.BaseEpochs), "evoked")
        window = samples_in(inst, tmin, tmax)
        if isinstance(inst, mne.Evoked):
            if not 0 < inst.nave < np.inf:
                raise ValueError(
                    f"evoked.nave is {inst.nave}. Set it to the number of trials."
                )
            return cls(inst, None, *window)
        epochs = loaded(inst)
        if not len(epochs):
            raise ValueError("No epoch is left to fit. See epochs.drop_log for why.")
        with log_level("error"):
            return cls(epochs.average(picks="all"), epochs, *window)

    def within(self, tmin: float | None, tmax: float | None) -> Self:
        """Return the data with another window."""
        inside, asked = samples_in(self.evoked, tmin, tmax)
        return replace(self, inside=inside, asked=asked)

    @property
    def baseline(self) -> Array:
        """Which samples hold noise alone: the stated baseline, or those before zero."""
        times = self.evoked.times
        slack = 0.5 / self.evoked.info["sfreq"]
        stated = self.evoked.baseline
        if stated is not None:
            start = times[0] if stated[0] is None else stated[0]
            end = times[-1] if stated[1] is None else stated[1]
            quiet = np.array((start - slack < times) & (times < end + slack))
            if not quiet[self.inside].all():  # or it is a mean over the response too
                return quiet
        first = self.inside.start or len(times)
        return (times < -slack) & (np.arange(len(times)) < first)

    @property
    def band(self) -> float:
        """The fraction of all frequencies that the low-pass filter leaves."""
        info = self.evoked.info
        band = 2 * info["lowpass"] / info["sfreq"]
        return band if 0 < band < 1 else 1.0

    @property
    def n_brief(self) -> float:
        """The samples that the briefest response lasts; at least two."""
        return max(BRIEF * float(self.evoked.info["sfreq"]), 2)

    @property
    def drift(self) -> float:
        """The variance of the window's offset from the baseline, over the noise's.

        Slow noise moves on after the baseline, as far as the high-pass filter lets it.
        """
        if self.evoked.baseline is None:
            return 0.0
        times = self.evoked.times
        quiet = self.evoked.times[self.baseline]
        first = -USUAL_BASELINE
        last = 0.0
        if len(quiet) >= MIN_BASELINE_SAMPLES:
            first, last = quiet[[0, -1]]
        middle = times[self.inside].mean()
        distance = max(middle - last, first - middle, 0)
        highpass = self.evoked.info["highpass"]
        if highpass:
            distance = min(distance, 0.5 / highpass)
        return float(DRIFT_EACH_FOLD * np.log1p(distance / (last - first)))

    def response_sizes(self, channels: Channels) -> Array:
        """Return how much larger than the mean each trial's response is, (n,)."""
        assert self.epochs is not None
        average = self.average(channels)
        used = np.array(average.any(axis=0))
        weights = channels.levels(np.mean(average**2, axis=1)) ** -2.0
        trials = self.trials(channels, slice(None) if used.all() else used)
        return excess_sizes(trials, self.epochs.events[:, 2], weights)

    def average(self, channels: Channels) -> Array:
        """Return all samples on the fitted channels, shape (n_channels, n_times).

        Samples outside the window that are not finite come back as zero.
        """
        data = self.evoked.data[positions(channels.names, self.evoked.ch_names)]
        if np.iscomplexobj(data):
            raise ValueError("The data are complex. Fit the real signal.")
        broken = np.flatnonzero(~np.isfinite(data[:, self.inside]).all(axis=1))
        if len(broken):
            raise ValueError(
                "The data have NaN or infinity in channel "
                f"{listing([channels.names[i] for i in broken])}. Mark it bad, or "
                "choose a window without those samples."
            )
        return np.where(np.isfinite(data).all(axis=0), data, 0.0)

    def trials(
        self, channels: Channels, samples: slice | Array, most: int | None = None
    ) -> Array:
        """Return the trials, shape (n_trials, n_channels, n_samples)."""
        assert self.epochs is not None
        rows = positions(channels.names, self.epochs.ch_names)
        return self.epochs.get_data(copy=False)[:most, :, samples][:, rows]

    def finite_trials(self, channels: Channels) -> Array:
        """Return the trials, or the average as one, shape (n, n_all_channels, n_used).

        Samples are left out where the fitted channels are not finite, or all zero.
        """
        is_used = np.array(self.average(channels).any(axis=0))
        trials = self.evoked.data[None]
        if self.epochs is not None:
            trials = self.epochs.get_data(copy=False)
        return trials if is_used.all() or not is_used.any() else trials[..., is_used]

    def deviations(self, channels: Channels, samples: slice | Array) -> Array:
        """Return the trials less the mean of their own event."""
        assert self.epochs is not None
        return deviations(self.trials(channels, samples), self.epochs.events[:, 2])


def measurement_info(data: Data | mne.Info) -> mne.Info:
    """Return the info of some data, or the info that stands in for them."""
    return data.evoked.info if isinstance(data, Data) else data


def loaded(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Return epochs without the rejected ones, which reading drops from the object."""
    if epochs.preload:
        return epochs
    with log_level("error"):
        return epochs.copy().load_data()


def samples_in(
    inst: Inst | mne.io.BaseRaw, tmin: Any, tmax: Any
) -> tuple[slice, dict[str, float]]:
    """Return the samples that ``crop`` would keep, and the ends that were given."""
    times = inst.times
    sfreq = inst.info["sfreq"]
    given = zip(("tmin", "tmax"), check_window(tmin, tmax), strict=True)
    asked = {name: t for name, t in given if t is not None}
    ends = asked.get("tmin", times[0]), asked.get("tmax", times[-1])
    first, last = (round(t * sfreq) - round(times[0] * sfreq) for t in ends)
    if not 0 <= first <= last < len(times):
        raise ValueError(
            f"The data run from {times[0]:g} to {times[-1]:g} s. Choose tmin and tmax, "
            "in s, within that."
        )
    return slice(first, last + 1), asked
