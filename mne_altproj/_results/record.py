"""What a fit knows beyond its dipoles, and the fields that follow from that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np

from .._logging import log_level
from .._numerics.common.arrays import Array, energies
from .._numerics.common.whitening import project_out
from .._prepare.checks import listing
from .._prepare.findings import Finding
from .._prepare.sensors.channels import positions
from .._prepare.sources.grid import Grid

# Times that agree to this fraction of a sample are the same, saved and read again.
SAME_TIME = 0.01
# So are residual variances that agree to this fraction, or to this many percent.
SAME_VARIANCE = 1e-5
ROUNDING = 1e-9


@dataclass(frozen=True)
class Response:
    """What is known of the response as a whole; NaN or empty where nothing is."""

    p_value: float = np.nan  # of "only noise"
    widespread_fraction: float = np.nan
    # (n_locations,), the expected number of sources, over the whole source space.
    expected: Array = field(default_factory=lambda: np.empty(0, np.float32))


@dataclass(frozen=True)
class Spectra:
    """The waveforms of a fit of power: first in the data, and then in the reference."""

    power: Array  # (2, n_dipoles), in the band, in (A·m)²
    freqs: Array  # Hz; empty for covariances
    density: Array  # (2, n_dipoles, n_freqs), in (A·m)²/Hz


@dataclass(frozen=True)
class Record:
    """The facts of one fit, as it was made. Only this folder reads it."""

    method: str
    parameters: dict[str, Any]  # plain values that JSON can hold
    evidence: dict[str, Array]  # a row for each model order, if that was estimated
    findings: list[Finding]
    comment: str
    gof: float
    residual_variance: dict[str, float]  # in percent, by channel type
    response: Response
    n_iter: int
    converged: bool
    times: Array
    sfreq: float
    gof_by_time: Array
    residual: (
        Array  # (rank, n_times), whitened: the noise of the average has variance 1
    )
    ch_names: list[str]
    removed: Array  # (n_vectors, n_channels), orthonormal rows of the projector
    grid: Grid  # the whole source space
    searched: Array  # its locations within the label
    # One row for each dipole, in the order in which they were returned:
    pos: Array
    ori: Array
    white: Array  # (n_dipoles, rank), as the residual is whitened; NaN if not known
    courses: Array  # (n_dipoles, n_times), A·m, as they were fitted
    location: Array  # the nearest location of the grid
    fields: Array  # (n_dipoles, n_channels), projected, for a moment of 1 A·m
    scores: Array  # (n_dipoles, n_searched); no columns if there is no map
    pos_cov: Array  # (n_dipoles, 3, 3), m², of each position; NaN if it is not known
    radius: Array  # (n_dipoles,), m, that holds the source 95 times in 100; or NaN
    probability: Array  # (n_dipoles,), that the source exists; or NaN
    # (len(fields), n_channels), from any data to the time courses. It is not saved.
    unmixing: Array | None = None
    spectra: Spectra | None = None  # of a fit of power, whose samples are no times

    def courses_in(self, evoked: mne.Evoked) -> Array:
        """Return the time courses at all samples of the data that were fitted."""
        assert self.unmixing is not None
        return self.unmixing @ evoked.data[positions(self.ch_names, evoked.ch_names)]

    @property
    def rotating(self) -> bool:
        """Whether `white`, `courses` and `fields` have rows for x, y and z instead."""
        return len(self.fields) > len(self.pos)


@dataclass(frozen=True)
class Layout:
    """Where the patches of a fit lie. The record's dipoles are their parts."""

    patch: Array  # (n_parts,), the patch that each part belongs to
    # One entry for each location of each part:
    part: Array
    location: Array
    area: Array  # m²
    normal: Array  # (n_entries, 3), head frame
    faces: Array  # (n_faces, 3), triangles of the grid's locations, for plots
    # One row for each patch; NaN where it is not known:
    area_interval: Array  # (n_patches, 2), m², of 95%
    radius: Array  # m, that holds the true centre 95 times in 100
    probability: Array
    possible: Array  # (n, 2): a patch, and a location that it may cover
    kept: Array | None = None  # the patches in the list, in order; None for all


def residual_with(
    record: Record, rows: Array, times: Array, courses: Array
) -> tuple[Array, Array]:
    """Return the whitened residual and the data's power, for some dipoles and times.

    ``rows`` are the dipoles' rows in the record, and ``courses`` their amplitudes.
    """
    samples = np.searchsorted((record.times[:-1] + record.times[1:]) / 2, times)
    change = record.courses[:, samples].copy()
    np.subtract.at(change, rows, courses)
    changed = np.array(change.any(axis=1))
    residual = record.residual[:, samples]
    if np.isnan(record.white).any():  # format version 1 has the fit at each sample
        unexplained = (1 - record.gof_by_time[samples] / 100).clip(np.finfo(float).eps)
        power = energies(residual) / unexplained
    else:
        power = energies(record.white.T @ record.courses[:, samples] + residual)
    residual += record.white[changed].T @ change[changed]
    return residual, power


def is_fit_of(record: Record, evoked: mne.Evoked) -> bool:
    """Return whether the sources leave just as much of some data as of their own."""
    field = record.fields.T @ record.courses
    try:
        data = on_fitted_channels(evoked, record, record.times, lambda x: x)
    except ValueError:
        return False
    rows = positions(record.ch_names, data.ch_names)
    types = np.array(data.get_channel_types())[rows]
    found = residual_variances(types, data.data[rows], field)
    stated = [record.residual_variance.get(kind, np.nan) for kind in found]
    return np.allclose(list(found.values()), stated, rtol=SAME_VARIANCE, atol=ROUNDING)


def residual_variances(types: Array, data: Array, field: Array) -> dict[str, float]:
    """Return the percentage of each channel type's unweighted power that is left."""
    power = energies(data.T)
    left = energies((data - field).T)
    percentages = {}
    for kind in dict.fromkeys(types.tolist()):
        own = types == kind
        percentages[kind] = float(100 * left[own].sum() / (power[own].sum() or np.nan))
    return percentages


def on_fitted_channels(
    evoked: mne.Evoked, record: Record, times: Array, values: Callable[[Array], Array]
) -> mne.Evoked:
    """Copy ``evoked`` on the fitted channels and times, with other values.

    ``values`` maps the projected data, in the record's channel order, to new ones.
    """
    fitted = set(record.ch_names)
    missing = sorted(fitted - set(evoked.ch_names))
    if missing:
        raise ValueError(
            f"evoked lacks fitted channels: {listing(missing)}. Pass the fitted data."
        )
    first = np.abs(evoked.times - times[0]).argmin()
    own = evoked.times[first : first + len(times)]
    if len(own) < len(times) or np.abs(own - times).max() > SAME_TIME / record.sfreq:
        raise ValueError(
            f"evoked lacks the fitted samples ({times[0]:g} to {times[-1]:g} s at "
            f"{record.sfreq:g} Hz). Pass the fitted data."
        )
    with log_level("error"):
        out = evoked.copy().crop(own[0], own[-1])
        out.pick([name for name in evoked.ch_names if name in fitted])
        rows = positions(record.ch_names, out.ch_names)
        data = np.empty(out.data.shape)
        data[rows] = values(project_out(record.removed, out.data[rows]))
        out.apply_proj()  # marks the projectors active
    out.data = data
    return out
