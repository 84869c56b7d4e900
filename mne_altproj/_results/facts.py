"""What every kind of fit says about itself."""

import copy
import html
from typing import TYPE_CHECKING, Any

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

    @property
    def gof(self) -> float:
        """The percentage of the whitened data's power that the fit explained."""
        return self._record.gof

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

        ``p_value`` is the chance that noise alone gains as much over the row before.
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
        """
        from ..viz import plot_evidence

        return plot_evidence(self, axes=axes, show=show)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} | {self._summary()}>"

    def _repr_html_(self) -> str:
        table = self.to_data_frame().to_html(index=False, float_format="{:.3f}".format)
        title = f"<b>{type(self).__name__}</b>: {html.escape(self._summary())}"
        return f"<p>{title}</p>{table}"

    def _summary(self) -> str:
        record = self._record
        parts = [
            repr(record.comment) if record.comment else "",
            f"{len(self)} {self._nouns[len(self) != 1]} by {record.method}",
            f"{1e3 * record.times[0]:.0f} to {1e3 * record.times[-1]:.0f} ms",
            f"gof {record.gof:.1f}%",
            "" if record.converged else "not converged",
        ]
        return ", ".join(filter(None, parts))
