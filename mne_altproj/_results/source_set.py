"""What every kind of fit says about itself."""

import copy
import html
from typing import TYPE_CHECKING, Any

import numpy as np
from mne.utils import logger

from .._drawing.evidence import draw_evidence
from .._drawing.style import finish
from .._numerics.common.arrays import Array, energies
from .._prepare.findings import Finding, announce
from .._prepare.grid import Grid
from .record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Facts:
    """The properties and the printed forms of a list of fitted sources."""

    _record: Record
    _nouns: tuple[str, str]
    if TYPE_CHECKING:

        def __len__(self) -> int: ...

        def to_data_frame(self) -> "DataFrame": ...

        def _state(self) -> tuple[Array, Array, Array]: ...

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

    def _failed(self) -> list[Finding]:
        return [finding for finding in self._record.findings if not finding.passed]

    def _announce(self) -> None:
        logger.info(f"Fitted {self}")
        announce(self._record.findings)

    @property
    def n_iter(self) -> int:
        """The number of sweeps over all dipoles that the search made."""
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
        """The fit and the test at each count that was tried, if the count was found.

        ``p_value`` bounds the probability that noise and model error raise the
        likelihood as much over the row before. ``p_dipolar`` is the p-value of the rise
        in the least-squares fit, against any residual of that spectrum. The table
        describes the search, and does not follow later changes to the list.
        """
        import pandas as pd

        evidence = self._record.evidence
        return pd.DataFrame(evidence, copy=True) if evidence else None

    def plot_evidence(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot the fit and the test at each count that was tried.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes | None
            Two axes: the fit and the test.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fig = dipoles.plot_evidence()
        """
        if not self._record.evidence:
            raise ValueError(
                "This fit was given its count, so it has no evidence. Fit with 'auto'."
            )
        return finish(draw_evidence(axes, self._record.evidence), show)

    def __repr__(self) -> str:
        failed = ", ".join(finding.check for finding in self._failed())
        note = f", failed checks: {failed}" if failed else ""
        return f"<{type(self).__name__} | {self._summary()}{note}>"

    def _repr_html_(self) -> str:
        table = self.to_data_frame().to_html(index=False, float_format="{:.3f}".format)
        title = f"<b>{type(self).__name__}</b>: {html.escape(self._summary())}"
        notes = (
            f"<p><b>Warning:</b> {html.escape(x.advice)}</p>" for x in self._failed()
        )
        return f"<p>{title}</p>{''.join(notes)}{table}"

    def _error_bars(self) -> str:
        return ""

    def _summary(self) -> str:
        record = self._record
        try:
            times, radii = self._state()[0], self._error_bars()
        except ValueError:  # a repr must not fail
            return f"{len(self)} {self._nouns[len(self) != 1]}, changed since the fit"
        parts = [
            repr(record.comment) if record.comment else "",
            f"{len(self)} {self._nouns[len(self) != 1]} by {record.method}",
            " to ".join(dict.fromkeys(f"{1e3 * t:.0f}" for t in times[[0, -1]]))
            + " ms",
            f"gof {self.gof:.1f}%",
            f"{self._at_peak()[1]:.0f}% at the peak" if len(self) else "",
            radii,
            "" if record.converged else "not converged",
        ]
        return ", ".join(filter(None, parts))
