"""Time courses, and the noisy recording of a field."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._docs import fill_doc
from .._logging import log_level
from .._numerics.common.arrays import Array
from .._numerics.common.whitening import project_out
from .._prepare.checks import RandomState, check_count, check_number, check_type
from .._prepare.model import Model
from .._prepare.operator import prepare
from .._prepare.sensors.channels import positions

# The band (Hz) of the sinusoids in Adler, Wax and Pantazis's study.
BAND = (10.0, 30.0)
N_SINUSOIDS = 3
# The root-mean-square moment (A·m) of a source without noise: an evoked response's.
TYPICAL_MOMENT = 20e-9


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated recording and its truth.

    Attributes
    ----------
    evoked : mne.Evoked
        The data, on the channels that can be fitted.
    noise_cov : mne.Covariance
        The covariance of their noise, times ``evoked.nave``.
    dipoles : list of mne.Dipole
        The true sources; for a patch, its centre of mass and total moment.
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        Their signed amplitudes (A·m) on the vertices that they occupy.
    labels : list of mne.Label
        The true patches; empty for dipoles.

    Examples
    --------
    >>> head = datasets.load_template()
    >>> sim = simulation.simulate_dipoles(head.info, head.forward, 2)
    >>> dipoles = apply_ap(sim.evoked, head.forward, sim.noise_cov)
    """

    evoked: mne.Evoked
    noise_cov: mne.Covariance
    dipoles: list[mne.Dipole]
    stc: Any
    labels: list[mne.Label]


@fill_doc
def make_time_courses(
    n_sources: int,
    n_times: int,
    sfreq: float,
    *,
    correlation: float = 0.0,
    random_state: RandomState = None,
) -> Array:
    """Make mixtures of 10 to 30 Hz sinusoids with an exact correlation.

    Parameters
    ----------
    n_sources : int
        The number of time courses.
    n_times : int
        The number of samples; more than ``n_sources`` unless ``correlation`` is 1.
    sfreq : float
        The sampling rate, in Hz.
    correlation : float
        The Pearson correlation of every pair, from 0 to 1.
    $random_state

    Returns
    -------
    courses : array, shape (n_sources, n_times)
        Time courses with mean zero and a root mean square of one. A single
        sample is one.

    Examples
    --------
    >>> simulation.make_time_courses(2, 100, 1000, correlation=0.9).shape
    (2, 100)
    """
    n_sources = check_count(n_sources, "n_sources", minimum=0)
    n_times = check_count(n_times, "n_times")
    correlation = check_number(correlation, "correlation", high=1)
    times = np.arange(n_times) / check_number(sfreq, "sfreq", low=2 * BAND[1])
    rng = np.random.default_rng(random_state)
    n_distinct = min(n_sources, 1) if correlation == 1 else n_sources
    if n_times == 1 and n_distinct <= 1:
        return np.ones((n_sources, 1))
    if n_times <= n_distinct:
        raise ValueError(
            f"{n_sources} time courses with correlation {correlation:g} need more "
            f"than {n_sources} samples. Raise n_times."
        )
    shape = (n_distinct, N_SINUSOIDS, 1)
    cycles = rng.uniform(*BAND, shape) * times + rng.random(shape)
    mixtures = np.sin(2 * np.pi * cycles).sum(axis=1)
    # Orthogonal to a constant and to one another, and then mixed as asked.
    basis = np.linalg.qr(np.c_[np.ones(n_times), mixtures.T])[0].T[1:]
    basis *= rng.choice([-1, 1], (n_distinct, 1)) * np.sqrt(n_times)
    if correlation == 1:
        return np.repeat(basis, n_sources, axis=0)
    wanted = correlation + (1 - correlation) * np.eye(n_sources)
    return np.linalg.cholesky(wanted) @ basis


class Recorder:
    """Sensors and their noise, for fields of any origin."""

    def __init__(
        self, info: mne.Info, forward: mne.Forward, noise_cov: mne.Covariance | None
    ) -> None:
        check_type(info, mne.Info, "info")
        check_type(forward, mne.Forward, "forward")
        if noise_cov is None:
            noise_cov = mne.make_ad_hoc_cov(info, verbose=False)
        self.info = info
        self.noise_cov = noise_cov
        with log_level("warning"):
            self.model: Model = prepare(info, forward, noise_cov, is_sound=True)

    def record(
        self,
        field: Array,
        snr: float,
        lowpass: float | None,
        rng: np.random.Generator,
    ) -> tuple[mne.Evoked, float]:
        """Scale a field to an SNR (dB) and add noise; return the scale too.

        The noise always has the covariance's level, so it is the field that scales.
        """
        if snr == np.inf:
            return self._evoked(TYPICAL_MOMENT * field, 0), TYPICAL_MOMENT
        ratio = 10 ** (check_number(snr, "snr", low=-np.inf) / 20)
        white = self.model.noise.whitener @ field
        size = np.linalg.norm(white)
        scale = float(ratio * np.sqrt(white.size) / size) if size else 0.0
        return self.add_noise(scale * field, lowpass, rng), scale

    def add_noise(
        self, field: Array, lowpass: float | None, rng: np.random.Generator
    ) -> mne.Evoked:
        """Record a field as it is, in noise with the covariance's level."""
        noise = self._unit_noise((self.model.rank, field.shape[1]), lowpass, rng)
        return self._evoked(field, self.model.noise.colorer @ noise)

    def _evoked(self, field: Array, noise: Array | float) -> mne.Evoked:
        channels = self.model.channels
        data = project_out(channels.removed, field) + noise
        rows = positions(channels.names, self.info["ch_names"])
        info = mne.pick_info(self.info, np.sort(rows), verbose=False)
        return mne.EvokedArray(
            data[rows.argsort()], info, comment="simulated", verbose=False
        )

    def _unit_noise(
        self, shape: tuple[int, ...], lowpass: float | None, rng: np.random.Generator
    ) -> Array:
        if lowpass is None:
            return rng.standard_normal(shape)
        from scipy.signal import fftconvolve

        taps = mne.filter.create_filter(
            None, self.info["sfreq"], None, lowpass, verbose=False
        )
        longer = rng.standard_normal((shape[0], shape[1] + len(taps) - 1))
        return fftconvolve(longer, taps[None] / np.linalg.norm(taps), "valid", axes=1)
