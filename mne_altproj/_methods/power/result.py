"""The result of a fit of power: dipoles with spectra in place of time courses."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

import mne
import numpy as np

from ..._drawing.head import Backdrop
from ..._drawing.style import finish
from ..._files import PathLike
from ..._numerics.common.arrays import Array
from ..._numerics.common.outliers import overlap_of
from ..._prepare.sources.anatomy import Anatomy
from ..._results.assemble import steady_dipole
from ..._results.checking import check_convergence, check_moments, check_opposed
from ..._results.dipole_set import DipoleSet
from ..._results.record import Spectra
from .drawing import draw_power_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PowerDipoleSet(DipoleSet):
    """The sources whose power changes.

    The record's samples are the topographies of change, which have no time. Each
    dipole has one sample, the root of its change of power.
    """

    _effect = "difference"

    @classmethod
    def of(cls, fit: DipoleSet, spectra: Spectra) -> Self:
        """Give the dipoles of some topographies their power."""
        record = fit._record
        sizes = np.sqrt(np.abs(spectra.power[0] - spectra.power[1]))
        middle = np.array([record.parameters["tmin"] + record.parameters["tmax"]]) / 2
        gof = np.array([fit.gof])
        dipoles = [
            steady_dipole(middle, pos, ori, np.array([size]), gof)
            for pos, ori, size in zip(record.pos, record.ori, sizes, strict=True)
        ]
        owners = np.eye(len(fit)).repeat(3 if record.rotating else 1, axis=1)
        overlap = owners @ overlap_of(record.white, record.courses) @ owners.T
        findings = [
            *record.findings,
            check_convergence(record.converged, has_max_iter=True),
            check_opposed(overlap, record.pos),
            check_moments(sizes),
        ]
        record = replace(record, method="ap_power", spectra=spectra, findings=findings)
        return cls(dipoles, record)

    def plot(
        self,
        *,
        subjects_dir: PathLike | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot the positions, and each source's spectrum in both conditions."""
        record = self._record
        rows = self._rows()
        anatomy = Anatomy.to_draw(record.grid, subjects_dir)
        fig = draw_power_fit(
            axes,
            self._title(),
            Backdrop.of(anatomy),
            self.to_data_frame(subjects_dir=subjects_dir),
            record.response.expected,
            (record.parameters["fmin"], record.parameters["fmax"]),
            self._spectra.freqs,
            self._spectra.density[:, rows],
            self._spectra.power[:, rows],
        )
        return finish(fig, show)

    @property
    def _spectra(self) -> Spectra:
        assert self._record.spectra is not None
        return self._record.spectra

    def _error_bars(self) -> dict[str, Array]:
        data, reference = self._spectra.power[:, self._rows()]
        change = {"power_change_db": 10 * np.log10(data / reference)}
        return change | super()._error_bars()

    def _courses(self) -> tuple[Array, Array]:
        if self:
            return super()._courses()
        return np.zeros(1), np.empty((0, 1))

    def _components(self) -> tuple[Array, Array, Array]:
        record = self._record
        rows = self._field_rows()
        return record.times, rows, record.courses[rows]

    def _over_time(self) -> tuple[Array, Array]:
        return self._courses()[0], np.array([self.gof])

    def _field(self, evoked: mne.Evoked, of: Any) -> NoReturn:
        raise ValueError(
            "A fit of power has no time courses, and so no field over time. Use "
            "extract_source_waveforms for time courses, and plot it without the data."
        )

    def _extent(self) -> list[str]:
        parameters = self._record.parameters
        changes = self._error_bars()["power_change_db"]
        return [
            f"{parameters['fmin']:.3g} to {parameters['fmax']:.3g} Hz",
            f"gof {self.gof:.1f}%",
            f"change {', '.join(f'{x:+.1f}' for x in changes)} dB" if self else "",
        ]
