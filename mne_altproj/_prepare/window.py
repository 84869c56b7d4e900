"""The whitened data of one fit, and what was found in checking them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.solver.task import Sample
from .findings import Finding


@dataclass(frozen=True)
class Window:
    """The data of one fit."""

    sample: Sample  # whitened for the noise of one trial
    measured: Array  # (n_channels, n_times), projected but not whitened
    times: Array
    sfreq: float
    nave: float
    comment: str
    asked: dict[str, float]  # tmin and tmax, where they were given
    # (rank, n), whitened for the average's noise; no columns if there are too few.
    baseline: Array
    corrected: bool  # whether the data say that they are baseline-corrected
    findings: list[Finding]
    counts_trials: bool = False  # whether `nave` is counted, and not the user's word
    unit: float = 1.0  # as in Data

    @classmethod
    def of_sample(cls, sample: Sample, sfreq: float, colorer: Array) -> Self:
        """Return whitened data that no one recording is behind."""
        n_times = sample.white.shape[1]
        return cls(
            sample,
            colorer @ sample.white,
            np.arange(n_times) / sfreq,
            sfreq,
            nave=1.0,
            comment="",
            asked={},
            baseline=sample.white[:, :0],
            corrected=True,
            findings=[],
        )

    @property
    def white(self) -> Array:
        """The whitened data, shape (rank, n_times)."""
        return self.sample.white
