"""Two conditions that are given as recordings: their band, windows and samples."""

import math
from dataclasses import dataclass
from typing import Any, Self

import mne
import numpy as np

from ..._numerics.common.arrays import Array
from ..._parallel import ticking
from ..._prepare.checks import check_window
from ..._prepare.data import loaded, samples_in
from ..._prepare.sensors.channels import positions
from .conditions import Conditions, checked_band, shared_info, shared_names
from .numerics.permutation import shuffled, swapped
from .numerics.spectrum import (
    band_terms,
    common_length,
    covariance_of,
    densities,
    terms_in,
)
from .pieces import Pieces, Recording

# A window of fewer cycles than this cannot tell a band from what lies below it.
MIN_CYCLES = 3
# In s. The pieces of a continuous recording, unless those cycles take longer.
PIECE = 2.0
# Fewer epochs have too few arrangements for a p-value of 0.01: in each of two
# conditions, and in pairs.
MIN_EPOCHS = 6
MIN_PAIRS = 10
# In Hz. Spectra are kept up to this, or to twice the band's upper end.
SHOWN = 40.0


@dataclass(frozen=True)
class Recordings(Conditions):
    """The data and the reference, with the pieces that they were cut into."""

    pieces: tuple[Pieces, Pieces]
    terms: Array  # (n_pieces, n_channels, n_terms), of both in turn
    is_paired: bool

    @classmethod
    def of(cls, data: Recording, reference: Any, band: Any, window: Any) -> Self:
        """Check the user's arguments, and read the band."""
        data = _loaded(data)
        if isinstance(reference, Recording):
            reference = _loaded(reference)
            windows = [_samples(x, *window) for x in (data, reference)]
        else:
            windows = _two_windows(data, window, reference)
            reference = data
        insts = data, reference
        sfreq = _shared_rate(data.info, reference.info)
        info = shared_info(data.info, reference.info)
        names = shared_names(info, data.ch_names, reference.ch_names)
        shared_names(reference.info, data.ch_names, reference.ch_names)  # or has more

        lengths = [
            x.stop - x.start
            for inst, x in zip(insts, windows, strict=True)
            if isinstance(inst, mne.BaseEpochs)
        ]
        band = _band(band, data.info, reference.info, min(lengths, default=0) / sfreq)
        length = _piece_length(lengths, band[0], sfreq)
        first, second = map(Pieces.of, insts, windows, [length] * 2)
        is_paired = _are_paired(data, reference, windows)
        _check_enough(first, second, is_paired)

        terms = _read_band([first, second], names, terms_in(band, length, sfreq))
        each = np.split(terms, [len(first.units)])
        counts = [len(own) * own.shape[2] for own in each]
        covs = [
            mne.Covariance(covariance_of(own), names, [], x.info["projs"], n, verbose=0)
            for own, x, n in zip(each, insts, counts, strict=True)
        ]
        times = data.times[[windows[0].start, windows[0].stop - 1]]
        return cls(
            info=info,
            infos=(data.info, reference.info),
            covs=(covs[0], covs[1]),
            band=band,
            window=(float(times[0]), float(times[1])),
            pieces=(first, second),
            terms=terms,
            is_paired=is_paired,
        )

    @property
    def null(self) -> str:
        """How chance is judged."""
        return "paired permutation" if self.is_paired else "permutation"

    def terms_through(self, filters: Array, names: list[str]) -> Array:
        """Return the band through filters (m, n_names), as (n_pieces, m, n_terms)."""
        padded = np.zeros((len(filters), self.terms.shape[1]))
        padded[:, positions(names, self.covs[0]["names"])] = filters
        return padded @ self.terms

    def arrangements(self) -> Array:
        """Return which pieces are the data's: in truth, and in each permutation."""
        first, second = self.pieces
        if self.is_paired:
            return swapped(len(first.inst), len(first.starts), len(second.starts))
        units = np.r_[first.units, first.units[-1] + 1 + second.units]
        return shuffled(units, np.arange(len(units)) < len(first.units))

    def spectra(self, filters: Array, names: list[str]) -> tuple[Array, Array]:
        """Return frequencies, and the filters' mean densities (2, n, n_freqs)."""
        sfreq = self.info["sfreq"]
        freqs = np.fft.rfftfreq(self.pieces[0].length, 1 / sfreq)
        highest = min(max(SHOWN, 2 * self.band[1]), self.info["lowpass"])
        is_shown = (freqs > 0) & (freqs <= max(highest, self.band[1]))
        means = [
            sum(densities(filters @ x, sfreq).sum(axis=0) for x in own.read(names))
            / len(own.units)
            for own in self.pieces
        ]
        return freqs[is_shown], np.array(means)[..., is_shown]


def _loaded(inst: Recording) -> Recording:
    return loaded(inst) if isinstance(inst, mne.BaseEpochs) else inst


def _samples(inst: Recording, tmin: Any, tmax: Any) -> slice:
    return samples_in(inst, tmin, tmax)[0]


def _two_windows(data: Recording, window: Any, reference: Any) -> list[slice]:
    """Return the samples of the data's window and the reference's, in each epoch."""
    if not (isinstance(data, mne.BaseEpochs) and np.shape(reference) == (2,)):
        raise TypeError(
            "With a recording as data, reference must be Epochs or Raw too. With "
            "Epochs it may also be a window (tmin, tmax) of the same ones."
        )
    try:
        quiet = _samples(data, *reference)
    except (TypeError, ValueError) as error:
        raise type(error)(f"With the window of reference: {error}") from None
    tmin, tmax = check_window(*window)
    own = _samples(data, tmin, tmax)
    first = own.start
    stop = own.stop
    # An open end stops at the reference, on the side that leaves more.
    is_after = stop - quiet.stop >= quiet.start - first
    if is_after and (tmin is None or first == quiet.stop - 1):
        first = max(first, quiet.stop)
    if not is_after and (tmax is None or stop == quiet.start + 1):
        stop = min(stop, quiet.start)
    if first >= stop or (first < quiet.stop and quiet.start < stop):
        raise ValueError(
            f"The window of reference, {tuple(reference)} s, overlaps that of tmin and "
            "tmax. Choose two that do not."
        )
    return [slice(first, stop), quiet]


def _shared_rate(data: mne.Info, reference: mne.Info) -> float:
    if not math.isclose(data["sfreq"], reference["sfreq"], rel_tol=1e-6):
        raise ValueError(
            f"data is sampled at {data['sfreq']:g} Hz, and reference at "
            f"{reference['sfreq']:g} Hz. Resample both to one rate."
        )
    return float(data["sfreq"])


def _band(
    asked: Any, data: mne.Info, reference: mne.Info, duration: float
) -> tuple[float, float]:
    """Return the band in Hz. An open end goes as far as windows and filters allow."""
    fmin, fmax = checked_band(asked, data["sfreq"])
    highpasses = sorted(info["highpass"] for info in (data, reference))
    lowpasses = sorted(info["lowpass"] for info in (data, reference))
    lowest = highpasses[1]
    highest = lowpasses[0]
    fmax = highest if fmax is None else fmax
    if fmin is None:
        fmin = min(max(lowest, MIN_CYCLES / (duration or PIECE)), fmax)
    passed = f"{lowest:g} to {highest:g} Hz"
    if fmin > highest or fmax < lowest:
        raise ValueError(
            f"The data are filtered to {passed}, so they hold nothing from {fmin:g} to "
            f"{fmax:g} Hz. Choose fmin and fmax within that, or filter less."
        )
    differs_below = fmin < lowest and not math.isclose(*highpasses, rel_tol=1e-6)
    differs_above = fmax > highest and not math.isclose(*lowpasses, rel_tol=1e-6)
    if differs_below or differs_above:
        raise ValueError(
            "data and reference are filtered differently within the band. Filter both "
            f"alike, or keep fmin and fmax within {passed}."
        )
    return fmin, fmax


def _piece_length(lengths: list[int], fmin: float, sfreq: float) -> int:
    """Return the pieces' length, given those of the epochs' windows."""
    if not fmin:
        raise ValueError("No window holds a cycle of 0 Hz. Raise fmin, or omit it.")
    least = round(MIN_CYCLES * sfreq / fmin)
    if not lengths:
        return max(round(PIECE * sfreq), least)
    shortest = min(lengths)
    if shortest < least:
        raise ValueError(
            f"A window of {shortest / sfreq:.3g} s holds {fmin * shortest / sfreq:.1f} "
            f"cycles of {fmin:g} Hz, and it takes {MIN_CYCLES}. Make the windows of "
            f"data and reference at least {least / sfreq:.3g} s long, or raise fmin."
        )
    return common_length(shortest, max(lengths), least)


def _are_paired(data: Recording, reference: Recording, windows: list[slice]) -> bool:
    """Return whether two windows are of the same trials, as of two cropped copies."""
    if not all(isinstance(x, mne.BaseEpochs) for x in (data, reference)):
        return False
    are_apart = data.times[windows[0].start] != reference.times[windows[1].start]
    return bool(are_apart) and np.array_equal(data.events, reference.events)


def _check_enough(data: Pieces, reference: Pieces, is_paired: bool) -> None:
    least = MIN_PAIRS if is_paired else MIN_EPOCHS
    for name, pieces in (("data", data), ("reference", reference)):
        n = len(np.unique(pieces.units))
        noun = "epochs"
        if isinstance(pieces.inst, mne.io.BaseRaw):
            seconds = pieces.length / pieces.inst.info["sfreq"]
            noun = f"segments of {seconds:.3g} s that are not annotated as bad"
        if n < least:
            raise ValueError(
                f"{name} has {n} {noun}, which are too few to tell a change from "
                f"chance. Pass at least {least}."
            )


def _read_band(conditions: list[Pieces], names: list[str], terms: Array) -> Array:
    """Return all pieces' samples of a band, shape (n_pieces, n_channels, n_terms)."""
    n_pieces = sum(len(own.units) for own in conditions)
    samples = np.empty((n_pieces, len(names), len(terms)))
    n_read = 0
    with ticking("Reading the band") as tick:
        for pieces in (x for own in conditions for x in own.read(names)):
            samples[n_read : n_read + len(pieces)] = band_terms(pieces, terms)
            n_read += len(pieces)
            tick()
    return samples
