"""What a fit knows beyond its dipoles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.common.arrays import Array, energies
from .._prepare.findings import Finding
from .._prepare.grid import Grid


@dataclass(frozen=True)
class Record:
    """The facts of one fit, as it was made. Only this folder reads it."""

    method: str
    parameters: dict[str, Any]  # plain values that JSON can hold
    evidence: dict[str, Array]  # columns for each count tried; none if it was given
    findings: list[Finding]
    comment: str
    gof: float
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
