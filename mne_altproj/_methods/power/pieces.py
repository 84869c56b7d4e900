"""Epochs and continuous recordings, cut into pieces of one length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import mne
import numpy as np

from ..._numerics.common.arrays import Array, chunks
from ..._prepare.checks import listing
from ..._prepare.sensors.channels import positions

Recording: TypeAlias = mne.BaseEpochs | mne.io.BaseRaw

# Neighbouring pieces of a continuous recording are alike. So they are permuted in this
# many blocks at most, which grow with the recording.
MAX_BLOCKS = 30


@dataclass(frozen=True)
class Pieces:
    """Where the pieces of one condition lie. They are read a few at a time."""

    inst: Recording
    length: int  # in samples
    starts: Array  # the first sample of each, within every epoch or in the recording

    @classmethod
    def of(cls, inst: Recording, window: slice, length: int) -> Self:
        """Cut a window of each epoch, or the good stretches of a recording."""
        if isinstance(inst, mne.BaseEpochs):
            stretches = [(window.start, window.stop)]
        else:
            stretches = _good_stretches(inst, window)
        starts = [_starts(first, stop, length) for first, stop in stretches]
        return cls(inst, length, np.concatenate([np.empty(0, int), *starts]))

    @property
    def units(self) -> Array:
        """The epoch or block that each piece belongs to, from zero."""
        n = len(self.starts)
        if isinstance(self.inst, mne.BaseEpochs):
            return np.arange(len(self.inst)).repeat(n)
        return np.arange(n) * min(n, MAX_BLOCKS) // max(n, 1)

    def read(self, names: Sequence[str]) -> Iterator[Array]:
        """Yield all pieces on some channels, each time (n, n_channels, length)."""
        for pieces in self._read(positions(names, self.inst.ch_names)):
            if np.iscomplexobj(pieces):
                raise ValueError("The data are complex. Fit the real signal.")
            broken = np.flatnonzero(~np.isfinite(pieces).all(axis=(0, 2)))
            if len(broken):
                raise ValueError(
                    "The data have NaN or infinity in channel "
                    f"{listing([names[i] for i in broken.tolist()])}. Mark it bad, "
                    "or drop those epochs or annotate those stretches as bad."
                )
            yield pieces.astype(float, copy=False)

    def _read(self, rows: Array) -> Iterator[Array]:
        if isinstance(self.inst, mne.io.BaseRaw):
            for start in self.starts:
                stop = start + self.length
                yield self.inst.get_data(rows, start, stop, verbose=False)[None]
            return
        trials = self.inst.get_data(copy=False)
        samples = slice(self.starts[0], self.starts[-1] + self.length)
        for part in chunks(len(trials), trials[0].size):
            own = trials[part, rows, samples]
            own = own.reshape(len(own), len(rows), -1, self.length).swapaxes(1, 2)
            yield own.reshape(-1, len(rows), self.length)


def _starts(first: int, stop: int, length: int) -> Array:
    """Return the first samples of pieces that fill the middle of a stretch."""
    n_pieces, n_left = divmod(stop - first, length)
    return first + n_left // 2 + length * np.arange(n_pieces)


def _good_stretches(raw: mne.io.BaseRaw, window: slice) -> list[tuple[int, int]]:
    """Return the ends of the stretches that no bad annotation and no join breaks."""
    annotations = raw.annotations
    texts = [text.lower() for text in annotations.description]
    is_bad = np.array([text.startswith(("bad", "edge")) for text in texts], bool)
    onsets = annotations.onset[is_bad] - raw.first_time
    ends = np.c_[onsets, onsets + annotations.duration[is_bad]]
    stretches = []
    first = window.start
    for start, stop in sorted(np.round(ends * raw.info["sfreq"]).astype(int).tolist()):
        stretches.append((first, min(start, window.stop)))
        first = max(first, stop)
    stretches.append((first, window.stop))
    return [(first, stop) for first, stop in stretches if stop > first]
