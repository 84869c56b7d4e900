"""What every kind of fit does alike."""

import copy
import html
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import mne
import numpy as np
from mne.utils import logger

from .._docs import fill_doc
from .._drawing.evidence import draw_evidence
from .._drawing.style import finish
from .._files import PathLike
from .._numerics.common.arrays import Array, energies
from .._numerics.search.significance import ALPHA
from .._prepare.data import Data, Inst
from .._prepare.findings import Finding, announce
from .._prepare.sources.grid import Estimate, Grid
from .dip import write_mne_dipoles
from .record import Record, is_fit_of, on_fitted_channels, residual_with

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


Source = TypeVar("Source")

# Above this widespread fraction, focal sources are a poor summary of a response.
BROAD = 1 / 3
# A smaller p-value comes from far in the tail of a model, and its digits mean nothing.
MIN_SHOWN_P = 1e-4


class SourceSet(list[Source]):
    """A list of fitted sources, which follows the user's changes to it."""

    _record: Record
    _nouns: tuple[str, str]
    _effect = "response"  # what the p-value is of

    if TYPE_CHECKING:

        @property
        def _dipoles(self) -> list[mne.Dipole]: ...
        def _components(self) -> tuple[Array, Array, Array]: ...
        def _error_bars(self) -> dict[str, Array]: ...
        def _write(self, fname: PathLike, overwrite: bool) -> None: ...
        def to_data_frame(self) -> "DataFrame": ...

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return self._with(found) if isinstance(index, slice) else found

    def _with(self, sources: list[Source]) -> Self:
        other = copy.copy(self)
        other[:] = sources
        return other

    def copy(self) -> Self:
        """Return a copy whose sources can be changed on their own.

        Returns
        -------
        fit : DipoleSet | PatchSet
            The copy.

        Examples
        --------
        >>> early = dipoles.copy()
        >>> for dipole in early:
        ...     _ = dipole.crop(0.05, 0.1)
        """
        return self._with(copy.deepcopy(list(self)))

    def predict(self, evoked: Inst) -> mne.Evoked:
        """Return the field that the sources make.

        Parameters
        ----------
        evoked : mne.Evoked | mne.Epochs
            The data that were fitted, cropped or not. Its values are not used.

        Returns
        -------
        predicted : mne.Evoked
            The field on the fitted channels and samples, with all projectors
            applied and EEG on the average reference.

        Notes
        -----
        Prefer this to :func:`mne.make_forward_dipole`, whose estimate is wrong for
        several dipoles with time courses.

        Examples
        --------
        >>> modelled = dipoles.predict(evoked)
        """
        return self._field(Data.of(evoked).evoked, lambda _, field: field)

    def _residual(self, evoked: mne.Evoked) -> mne.Evoked:
        """Return the projected data less the sources' field."""
        return self._field(evoked, np.subtract)

    def _field(
        self, evoked: mne.Evoked, of: Callable[[Array, Array], Array]
    ) -> mne.Evoked:
        times, rows, courses = self._components()
        field = self._record.fields[rows].T @ courses
        return on_fitted_channels(evoked, self._record, times, lambda x: of(x, field))

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save the fit, in the format that the file's suffix names.

        Parameters
        ----------
        fname : path-like
            A name that ends in ``.dip`` or ``.bdip`` gets MNE's format, for
            :func:`mne.read_dipole`: a row for each sample and dipole, and nothing else.
            A patch is then its equivalent dipole. Any other name gets everything in
            HDF5: by convention ``-dip.h5`` for :func:`read_dipole_set`, and
            ``-patch.h5`` for :func:`read_patch_set`.
        overwrite : bool
            Whether to replace an existing file.

        Examples
        --------
        >>> dipoles.save("auditory-dip.h5", overwrite=True)
        """
        if Path(fname).suffix in (".dip", ".bdip"):
            gof = self._over_time()[1]
            write_mne_dipoles(fname, self._dipoles, gof, overwrite=overwrite)
        else:
            self._write(fname, overwrite)

    def _state(self) -> tuple[Array, Array, Array]:
        """Return the times, the whitened residual and the data's power at each."""
        times, rows, courses = self._components()
        return times, *residual_with(self._record, rows, times, courses)

    @property
    def gof(self) -> float:
        """The percentage of the whitened data's power that these sources explain.

        It follows the list: it is that of the sources and samples that are left.
        """
        _, explained, power = self._explained()
        return float(100 * explained.sum() / (power.sum() or 1)) if len(self) else 0.0

    def _explained(self) -> tuple[Array, Array, Array]:
        """Return the times, and at each the explained power and the data's."""
        times, residual, power = self._state()
        return times, power - energies(residual), power

    def _over_time(self) -> tuple[Array, Array]:
        """Return the times, and the goodness of fit at each in percent."""
        times, explained, power = self._explained()
        return times, 100 * explained / np.where(power, power, 1)

    def _at_peak(self) -> tuple[float, float]:
        """Return when the modelled field is strongest, and the fit at that time."""
        times, explained, power = self._explained()
        peak = np.argmax(np.nan_to_num(explained))
        return float(times[peak]), float(100 * explained[peak] / (power[peak] or 1))

    @property
    def p_response(self) -> float:
        """The p-value of "this window holds only noise".

        Above 0.01, a fit that estimates its number of sources has none. It is NaN if
        nothing shows the noise's level. In a fit of power, it is that of "the two
        conditions do not differ".
        """
        return self._record.response.p_value

    @property
    def widespread_fraction(self) -> float:
        """The part of the response that no focal source explains, from 0 to 1.

        It is a share of the energy at the sensors, without the noise. It is NaN if
        there is no response, or if the posterior was not sampled.
        """
        return self._record.response.widespread_fraction

    @property
    def residual_variance(self) -> dict[str, float]:
        """The percentage of the unweighted power that the fit left, by channel type.

        The keys are among ``"mag"``, ``"grad"`` and ``"eeg"``. EEG is on the average
        reference. Unlike ``gof``, it does not follow later changes to the list.
        """
        return dict(self._record.residual_variance)

    def probability_map(self) -> Estimate:
        """Return the expected number of sources at each location.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            Data of shape (n_locations, 1), over the whole source space. Its sum over a
            region is the expected number of sources there, reported or not, so it shows
            the other explanations of the data too. It is zero without a response, and
            NaN for a fit that has no posterior of places.

        Examples
        --------
        >>> n_expected = dipoles.probability_map().data.sum()
        """
        grid = self._grid
        expected = self._record.response.expected
        data = np.full((len(grid.pos), 1), np.nan)
        if len(expected):
            data[:, 0] = expected
        return grid.estimate(data, columns=["Expected number of sources"])

    @property
    def checks(self) -> "DataFrame":
        """The checks of the fit as it was made, passed or not.

        The columns are ``check``, ``value``, ``passed`` and ``advice``.
        """
        import pandas as pd

        rows = [(x.check, x.value, x.passed, x.advice) for x in self._record.findings]
        table = pd.DataFrame(rows, columns=["check", "value", "passed", "advice"])
        return table.astype({"value": float, "passed": bool})

    @property
    def _findings(self) -> list[Finding]:
        return self._record.findings

    @property
    def _grid(self) -> Grid:
        """The whole source space."""
        return self._record.grid

    @property
    def _comment(self) -> str:
        return self._record.comment

    def _is_of(self, evoked: mne.Evoked) -> bool:
        """Return whether these are the data that were fitted."""
        return is_fit_of(self._record, evoked)

    def _failed(self) -> list[Finding]:
        return [finding for finding in self._record.findings if not finding.passed]

    def _announce(self) -> None:
        logger.info(f"Fitted {self}")
        announce(self._record.findings)

    @property
    def n_iter(self) -> int:
        """The number of iterations over all dipoles that the search made."""
        return self._record.n_iter

    @property
    def converged(self) -> bool:
        """Whether the search ended by itself, before ``max_iter``."""
        return self._record.converged

    @property
    def method(self) -> str:
        """The name of the method that made the fit."""
        return self._record.method

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings that the method used, as a new dict."""
        return copy.deepcopy(self._record.parameters)

    @property
    def evidence(self) -> "DataFrame | None":
        """The fit and the test at each number of sources, if that was estimated.

        Each row adds the next source, whose posterior ``probability`` decides whether
        it is ``accepted``. ``p_value`` bounds the probability that noise and model
        error raise the likelihood as much over the row before; for the first source it
        is ``p_response``. ``p_dipolar`` is the p-value of the rise in the least-squares
        fit, against any residual of that spectrum. The table does not follow later
        changes to the list.
        """
        import pandas as pd

        evidence = self._record.evidence
        return pd.DataFrame(evidence, copy=True) if evidence else None

    @fill_doc
    def plot_evidence(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot the fit and the test at each number of sources that was tried.

        Parameters
        ----------
        $plot_evidence

        Examples
        --------
        >>> fig = dipoles.plot_evidence()
        """
        if not self._record.evidence:
            raise ValueError(
                "This fit was given its number of sources, so it has no evidence. Fit "
                "with 'auto'."
            )
        return finish(draw_evidence(axes, self._record.evidence), show)

    def __repr__(self) -> str:
        failed = ", ".join(finding.check for finding in self._failed())
        note = f", failed checks: {failed}" if failed else ""
        text = ", ".join(filter(None, [self._summary(), self._verdict()]))
        return f"<{type(self).__name__} | {text}{note}>"

    def _repr_html_(self) -> str:
        table = self.to_data_frame().to_html(index=False, float_format="{:.3f}".format)
        text = html.escape(self._title()).replace("\n", "<br>")
        title = f"<b>{type(self).__name__}</b>: {text}"
        notes = (
            f"<p><b>Warning:</b> {html.escape(x.advice)}</p>" for x in self._failed()
        )
        return f"<p>{title}</p>{''.join(notes)}{table}"

    def _title(self) -> str:
        """Return the summary, and on a second line what is known of the response."""
        return "\n".join(filter(None, [self._summary(), self._verdict()]))

    def _verdict(self) -> str:
        """Describe the response as a whole."""
        p_value = self.p_response
        fraction = self.widespread_fraction
        parts = []
        if p_value > ALPHA:
            parts.append(f"no {self._effect} (p = {p_value:.2g})")
        elif p_value < MIN_SHOWN_P:
            parts.append(f"{self._effect} p < {MIN_SHOWN_P:g}")
        elif not np.isnan(p_value):
            parts.append(f"{self._effect} p = {p_value:.2g}")
        variances = self.residual_variance.items()
        listed = ", ".join(f"{x:.0f}% {kind}" for kind, x in variances if x >= 0)
        if listed and len(self):
            parts.append(f"residual variance {listed}")
        if fraction > BROAD:
            parts.append(
                f"{fraction:.0%} widespread: a broad {self._effect}, for a "
                "distributed method such as eLORETA"
            )
        elif not np.isnan(fraction):
            parts.append(f"{fraction:.0%} widespread")
        return ", ".join(parts)

    def _extent(self) -> list[str]:
        """Say what was fitted, and how well."""
        ends = self._state()[0][[0, -1]]
        return [
            " to ".join(dict.fromkeys(f"{1e3 * t:.0f}" for t in ends)) + " ms",
            f"gof {self.gof:.1f}%",
            f"{self._at_peak()[1]:.0f}% at the peak" if len(self) else "",
        ]

    def _summary(self) -> str:
        record = self._record
        try:
            extent = self._extent()
            bars = self._error_bars()
        except ValueError:  # a repr must not fail
            return f"{len(self)} {self._nouns[len(self) != 1]}, changed since the fit"
        parts = [
            repr(record.comment) if record.comment else "",
            f"{len(self)} {self._nouns[len(self) != 1]} by {record.method}",
            *extent,
            _listed("probability {}", bars["probability"], ".2f"),
            _listed("95% radius {} mm", bars["radius_95_mm"], ".0f"),
            "" if record.converged else "not converged",
        ]
        return ", ".join(filter(None, parts))


def _listed(text: str, values: Array, spec: str) -> str:
    """Put a list of values in a text, unless none is known."""
    each = ("n/a" if np.isnan(x) else format(x, spec) for x in values)
    return text.format(", ".join(each)) if np.isfinite(values).any() else ""
