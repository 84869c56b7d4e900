"""The result of a bootstrap over epochs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._docs import fill_doc
from ..._drawing.head import Backdrop
from ..._drawing.style import finish
from ..._files import PathLike
from ..._numerics.common.arrays import Array, match
from ..._prepare.sources.anatomy import Anatomy
from ..._prepare.sources.grid import Estimate
from ..._results.dipole_set import DipoleSet
from ..._units import MM
from .drawing import draw_bootstrap

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The fraction of a source's partners that its spread encloses.
LEVEL = 0.95


class DipoleBootstrap:
    """How the dipoles of an average vary when its epochs are resampled.

    :func:`bootstrap_ap` returns it; it is not made by hand. The dipoles of each
    resample are paired one to one with those of the average.

    Attributes
    ----------
    dipoles : DipoleSet
        The fit to the average of all epochs.
    pos : array, shape (n_resamples, n_dipoles, 3)
        The position of each dipole's partner (m, head frame); NaN where it has none.
    counts : array, shape (n_resamples,)
        The number of dipoles in each resample.
    spread : array, shape (n_dipoles,)
        The distance (m) from each dipole within which 95 percent of its partners
        lie. In a volume that includes the dipole's own distance from its best place
        off the grid. On a cortex it is zero if no partner leaves the dipole's vertex.
    recurrence : array, shape (n_dipoles,)
        The fraction of the resamples in which each dipole has a partner within
        ``max_distance``.

    Examples
    --------
    >>> spread_mm = 1e3 * bootstrap.spread
    """

    def __init__(
        self,
        dipoles: DipoleSet,
        found: list[Array],
        pos: list[Array],
        max_distance: float,
    ) -> None:
        record = dipoles._record
        self.dipoles = dipoles
        self._found = found
        self.counts = np.array([len(index) for index in found])
        self.pos = np.full((len(found), len(dipoles), 3), np.nan)
        for row, own in zip(self.pos, pos, strict=True):
            partner = match(record.pos, own)[0]
            row[partner >= 0] = own[partner[partner >= 0]]
        apart = np.linalg.norm(self.pos - record.pos, axis=2)
        self.recurrence = np.mean(apart <= max_distance, axis=0)
        self.spread = np.array([_quantile(x[~np.isnan(x)]) for x in apart.T])

    def to_stc(self) -> Estimate:
        """Return how often each location held a dipole.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            Data of shape (n_locations, 1): the fraction of the resamples. It counts the
            dipoles without a partner too.

        Examples
        --------
        >>> largest_share = bootstrap.to_stc().data.max()
        """
        grid = self.dipoles._record.grid
        hits = np.bincount(np.concatenate(self._found), minlength=len(grid.pos))
        fractions = hits[:, None] / len(self._found)
        return grid.estimate(fractions, columns=["Fraction of the resamples"])

    @fill_doc
    def to_data_frame(
        self, *, subject: str | None = None, subjects_dir: PathLike | None = None
    ) -> "DataFrame":
        """Return the table of the dipoles, with their spread and recurrence.

        Parameters
        ----------
        $anatomy

        Returns
        -------
        table : pandas.DataFrame
            One row for each dipole.

        Examples
        --------
        >>> table = bootstrap.to_data_frame()[["spread_mm", "recurrence_percent"]]
        """
        table = self.dipoles.to_data_frame(subject=subject, subjects_dir=subjects_dir)
        rows = self.dipoles._rows()
        return table.assign(
            spread_mm=MM * self.spread[rows],
            recurrence_percent=100 * self.recurrence[rows],
        )

    @fill_doc
    def plot(
        self,
        *,
        subjects_dir: PathLike | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot every resample's dipoles, and how far they lie from the average's.

        Parameters
        ----------
        $plot_bootstrap

        Examples
        --------
        >>> fig = bootstrap.plot()
        """
        record = self.dipoles._record
        backdrop = Backdrop.of(Anatomy.to_draw(record.grid, subjects_dir))
        resamples = self.pos, self.recurrence, self.counts
        fig = draw_bootstrap(axes, backdrop, record.pos, record.ori, *resamples, LEVEL)
        return finish(fig, show)

    def __repr__(self) -> str:
        each = [
            f"{MM * spread:.0f} mm in {fraction:.0%}"
            for spread, fraction in zip(self.spread, self.recurrence, strict=True)
        ]
        return (
            f"<DipoleBootstrap | {len(self.counts)} resamples, spread and recurrence: "
            f"{', '.join(each) or 'no dipole'}>"
        )


def _quantile(distances: Array) -> float:
    if not len(distances):
        return np.nan
    return float(np.quantile(distances, LEVEL, method="higher"))
