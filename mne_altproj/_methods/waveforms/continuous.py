"""Continuous recordings, without the stretches that are annotated as bad."""

import mne
import numpy as np

# The samples of a recording that show its rank, its units and its faulty channels, and
# the pieces all over it that they come from.
N_SHOWN = 5000
N_PIECES = 10


def sample_of(raw: mne.io.BaseRaw) -> mne.Evoked:
    """Return good samples from all over a recording, which stand for all of it."""
    length = N_SHOWN // N_PIECES
    starts = np.random.default_rng(0).permutation(range(0, raw.n_times, length))
    pieces = []
    n_samples = 0
    for start in starts:
        stop = min(start + length, raw.n_times)
        options = {"reject_by_annotation": "omit", "verbose": False}
        pieces.append(raw.get_data("all", start, stop, **options))
        n_samples += pieces[-1].shape[1]
        if n_samples >= N_SHOWN:
            break
    if not n_samples:
        raise ValueError(
            "The whole recording is annotated as bad. Remove some of those annotations."
        )
    return mne.EvokedArray(np.hstack(pieces), raw.info, verbose=False)
