"""The result of a joint fit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._docs import fill_doc
from .._drawing.dipoles import draw_dipole_fit
from .._drawing.head import Backdrop
from .._drawing.style import finish
from .._files import PathLike
from .._numerics.common.arrays import Array
from .._prepare.data import Data
from .._prepare.findings import Finding
from .._prepare.model import Model
from .._prepare.sources.anatomy import Anatomy
from .._prepare.sources.estimates import source_names
from .._prepare.sources.grid import Estimate, Grid, VectorEstimate
from .hdf5 import write_fit
from .record import Record, Response
from .source_set import SourceSet
from .table import columns, error_bars

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class Origin:
    """How some dipoles were fitted."""

    method: str
    parameters: dict[str, Any]
    is_known: Array  # (n_dipoles,), which were given and not sought
    radius: Array  # (n_dipoles,), m
    probability: Array  # (n_dipoles,)
    response: Response
    ch_names: list[str]
    removed: Array  # (n_vectors, n_channels), orthonormal rows of the projector
    grid: Grid
    findings: list[Finding]

    @property
    def is_ad_hoc(self) -> bool:
        """Whether they were fitted under ad hoc noise levels."""
        return any(
            x.check == "covariance given" and not x.passed for x in self.findings
        )

    def with_ica(self, model: Model, data: Data) -> Model:
        """Return a model that follows the ICA of their fit, if that had one."""
        if not self.parameters.get("ica"):
            return model
        return model.projecting(self.ch_names, self.removed).adapted_to(data, None)


class DipoleSet(SourceSet[mne.Dipole]):
    """The dipoles of one joint fit, as a list of :class:`mne.Dipole`.

    The fitting functions and :func:`read_dipole_set` return it; it is not made by
    hand. Dipoles come strongest first, by root-mean-square moment. Each has one
    position (m, head frame), one orientation and a signed time course (A·m).

    Notes
    -----
    With fixed orientation, a dipole points along the forward's normal. With free
    orientation, it points so that its largest amplitude is positive. With
    ``rotating=True`` its orientation changes, its amplitude is the moment's size, and
    tables and plots give the orientation at its peak.

    Each dipole's ``gof`` is the fit of the *whole model* at each sample, as a
    percentage of the whitened data's power, so it is the same for all dipoles.
    Overlapping fields have no unique split.

    ``gof``, tables, plots, estimates and files follow the list if you slice, reorder,
    remove or crop its dipoles; nothing is fitted again. ``evidence``, ``checks``,
    :meth:`score_map` and each dipole's own ``gof`` describe the fit as it was made.

    Examples
    --------
    >>> strongest_mm = 1e3 * dipoles[0].pos[0]
    >>> bool(dipoles.checks["passed"].all())
    True
    """

    _nouns = "dipole", "dipoles"

    def __init__(self, dipoles: Iterable[mne.Dipole], record: Record) -> None:
        super().__init__(dipoles)
        self._record = record

    def to_stc(
        self, vector: bool = False, *, full: bool = False
    ) -> Estimate | VectorEstimate:
        """Return the time courses as a source estimate.

        Parameters
        ----------
        vector : bool
            If true, give moments in the head frame. Otherwise give the signed
            amplitude along each dipole's own orientation, which is the cortical
            normal only if the forward was fixed.
        full : bool
            If true, cover the whole source space, with zeros between the dipoles.
            Morphing needs that, and so does drawing an estimate that was saved and
            read again. Its own ``plot`` and ``as_volume`` work either way.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            The class that suits the source space, or its vector form, in A·m. A
            dipole off the grid is put on the nearest vertex.

        Examples
        --------
        >>> image = dipoles.to_stc().as_volume(forward["src"])
        """
        rows = self._rows()
        times, courses = self._courses()
        if vector:
            courses = self._moments()
        used, slots = np.unique(self._record.location[rows], return_inverse=True)
        if full:
            slots = used[slots]
            used = np.arange(len(self._record.grid.pos))
        data = np.zeros((len(used), *courses.shape[1:]))
        np.add.at(data, slots, courses)
        timing = times[0], 1 / self._record.sfreq
        return self._record.grid.estimate(data, *timing, at=used)

    def score_map(self) -> Estimate:
        """Return the fit as each dipole moves and the others stay.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            Data of shape (n_locations, n_dipoles); column k belongs to dipole k.
            Values are the whole model's fit in percent, exact at the dipole and
            within 0.1 elsewhere. Where least squares would peak at another place than
            the dipole's, the map has the posterior's shape on that scale.
            From :func:`apply_rrmai` they are its index.

        Examples
        --------
        >>> first_map = dipoles.score_map().data[:, 0]
        """
        scores = self._record.scores
        if not scores.shape[1]:
            raise ValueError(
                f"A fit by {self.method!r} has no score map. Take it from the fit "
                "that searched the grid."
            )
        maps = scores[self._rows()].T.astype(float)
        searched = self._record.searched
        names = source_names(len(self))
        return self._record.grid.estimate(maps, at=searched, columns=names)

    @fill_doc
    def to_data_frame(
        self, *, subject: str | None = None, subjects_dir: PathLike | None = None
    ) -> "DataFrame":
        """Return a table with one row for each dipole.

        Parameters
        ----------
        $anatomy

        Returns
        -------
        table : pandas.DataFrame
            Column names end in their frame and unit, such as ``x_head_mm``.
            ``probability`` is the posterior probability of a source within 30 mm of
            that place. If the source exists, it lies within ``radius_95_mm`` 95 times
            in 100, in a sound head model. Both are NaN where they are not estimated:
            for ``known`` dipoles, least squares, :func:`apply_rap`, and files of
            earlier releases. A fit of power also has ``power_change_db``.

        Examples
        --------
        >>> table = dipoles.to_data_frame()[["x_head_mm", "peak_amplitude_nAm"]]
        """
        import pandas as pd

        record = self._record
        rows = self._rows()
        where = record.location[rows], subject, subjects_dir
        return pd.DataFrame(columns(self, record, self.gof, *where, self._error_bars()))

    @fill_doc
    def plot(
        self,
        *,
        subjects_dir: PathLike | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot the positions on the probability map, the time courses and the fit.

        A fit of power has each source's spectra and change in place of the last two.

        Parameters
        ----------
        $plot_dipoles

        Examples
        --------
        >>> fig = dipoles.plot()
        """
        record = self._record
        rows = self._rows()
        times, gof = self._over_time()
        anatomy = Anatomy.to_draw(record.grid, subjects_dir)
        fig = draw_dipole_fit(
            axes,
            self._title(),
            Backdrop.of(anatomy),
            list(self),
            anatomy.regions(record.pos[rows]),
            record.pos_cov[rows],
            record.radius[rows],
            record.probability[rows],
            record.response.expected,
            times,
            gof,
            self._at_peak(),
        )
        return finish(fig, show)

    def _write(self, fname: PathLike, overwrite: bool) -> None:
        self._rows()  # refuses dipoles of another fit
        write_fit(fname, "dipole", self, self._record, None, overwrite=overwrite)

    @property
    def _dipoles(self) -> list[mne.Dipole]:
        return list(self)

    def _amplitudes_in(self, evoked: mne.Evoked) -> Array:
        """Return each dipole's amplitude at all samples of the fitted data."""
        courses = self._record.courses_in(evoked)
        if self._record.rotating:
            courses = np.linalg.norm(courses.reshape(-1, 3, len(evoked.times)), axis=1)
        return courses[self._rows()]

    def _filters(self) -> Array:
        """Return the filters of each dipole's waveforms, (n, 1 or 3, n_channels)."""
        record = self._record
        assert record.unmixing is not None
        shape = len(record.pos), 3 if record.rotating else 1, len(record.ch_names)
        return record.unmixing.reshape(shape)[self._rows()]

    def _error_bars(self) -> dict[str, Array]:
        record = self._record
        rows = self._rows()
        return error_bars(record.radius[rows], record.probability[rows])

    def _origin(self) -> Origin:
        """Return what a fit that starts from these dipoles takes over."""
        record = self._record
        rows = self._rows()
        is_known = rows < record.parameters.get("n_known", 0)
        return Origin(
            record.method,
            self.parameters,
            is_known,
            record.radius[rows],
            record.probability[rows],
            record.response,
            record.ch_names,
            record.removed,
            record.grid,
            record.findings,
        )

    def _also_checked(self, *findings: Finding, **parameters: Any) -> "DipoleSet":
        """Return the fit with more or newer checks, and more parameters."""
        names = {finding.check for finding in findings}
        kept = [finding for finding in self._findings if finding.check not in names]
        record = replace(
            self._record,
            findings=[*kept, *findings],
            parameters=self._record.parameters | parameters,
        )
        return DipoleSet(self, record)

    def _with_p_value(self, p_value: float) -> "DipoleSet":
        """Return the fit with the p-value of another test for a response."""
        response = replace(self._record.response, p_value=p_value)
        return DipoleSet(self, replace(self._record, response=response))

    def _moments(self) -> Array:
        """Return the moments in the head frame, shape (n_dipoles, 3, n_times)."""
        n_times = len(self._courses()[0])
        return np.reshape([d.ori.T * d.amplitude for d in self], (-1, 3, n_times))

    def _components(self) -> tuple[Array, Array, Array]:
        """Return the times, the rows of the record's fields, and their time courses."""
        rows = self._field_rows()
        times, courses = self._courses()
        if self._record.rotating:
            courses = self._moments().reshape(-1, len(times))
        return times, rows, courses

    def _field_rows(self) -> Array:
        """Return the dipoles' rows of the record's fields; a rotating one has three."""
        rows = self._rows()
        if self._record.rotating:
            return (3 * rows[:, None] + np.arange(3)).ravel()
        return rows

    def _rows(self) -> Array:
        """Return each dipole's row in the record: users may have changed the list."""
        fitted = np.hstack([self._record.pos, self._record.ori])
        n = 3 if self._record.rotating else 6
        rows = [
            np.flatnonzero((fitted == np.r_[d.pos[0], d.ori[0]])[:, :n].all(axis=1))
            for d in self
        ]
        if not all(map(len, rows)):
            raise ValueError(
                "This set holds a dipole that is not from its fit. Keep a plain list "
                "of such dipoles, or fit them together."
            )
        return np.array([row[0] for row in rows], int)

    def _courses(self) -> tuple[Array, Array]:
        """Return the times, and the amplitudes with shape (n_dipoles, n_times)."""
        times = self[0].times if self else self._record.times
        if not all(np.array_equal(dipole.times, times) for dipole in self):
            raise ValueError("The dipoles have different times. Crop them all alike.")
        return times, np.array([d.amplitude for d in self]).reshape(-1, len(times))
