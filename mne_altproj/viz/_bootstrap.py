"""The spread of a bootstrap."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._files import PathLike
from .._prepare.checks import check_type
from .._results.bootstrap import LEVEL, DipoleBootstrap
from .._results.table import MM
from ._head import VIEWS, draw_dipoles, draw_head, read_mri
from ._style import color, despine, finish, get_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The area (pt²) of a location that every resample hits, and of one hit at least.
FULL_MARK, LEAST_MARK = 250, 8
# In m. The distance axis spans a usual grid step even if no resample moved.
LEAST_RANGE = 0.005


def plot_bootstrap(
    bootstrap: DipoleBootstrap,
    *,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot where the resamples put each source, and how many sources they have.

    Parameters
    ----------
    bootstrap : DipoleBootstrap
        The bootstrap. A mark's area shows how often its location was hit.
    subjects_dir : path-like | None
        As in :func:`plot_dipole_set`.
    axes : sequence of matplotlib.axes.Axes | None
        Five axes: three views, the distances and the counts.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type(bootstrap, DipoleBootstrap, "bootstrap")
    record, n = bootstrap.dipoles._record, len(bootstrap.counts)
    mri = read_mri(record.grid, subjects_dir)
    fig, (*views, spread, counts) = get_axes(
        axes, "aabbcc;ddddee", (10, 6.2), height_ratios=(3, 2.2)
    )
    draw_head(views, record.grid.pos, record.pos, mri)
    apart = np.linalg.norm(bootstrap.pos - record.pos, axis=2)
    far = 1.1 * MM * np.nanmax(apart, initial=LEAST_RANGE)
    for i, pos in enumerate(bootstrap.pos.swapaxes(0, 1)):
        pos = pos[~np.isnan(pos[:, 0])]
        spots, hits = np.unique(pos, axis=0, return_counts=True)
        sizes = LEAST_MARK + FULL_MARK * hits / n
        for ax, (_, *plane) in zip(views, VIEWS, strict=True):
            ax.scatter(*MM * spots.T[plane], sizes, color=color(i), alpha=0.6, lw=0)
        apart = MM * np.sort(np.linalg.norm(pos - record.pos[i], axis=1))
        label = f"{i + 1}: recurs in {bootstrap.recurrence[i]:.0%}"
        shares = 100 * np.arange(len(apart) + 1) / n
        spread.step(
            [0, *apart, far],
            [*shares, shares[-1]],
            where="post",
            color=color(i),
            label=label,
        )
    draw_dipoles(views, record.pos, record.ori)
    spread.axhline(100 * LEVEL, color="k", linestyle=":", linewidth=0.8)
    spread.set(xlabel="Distance from the average's dipole (mm)", ylim=(0, 102))
    spread.set(ylabel="Resamples within it (%)")
    if len(record.pos):
        spread.legend(title="Source", fontsize="small", loc="lower right")
    found, times = np.unique(bootstrap.counts, return_counts=True)
    counts.bar(found, 100 * times / n, color="0.5")
    counts.set(xlabel="Number of sources", ylabel="Resamples (%)", xticks=found)
    counts.set_xlim(found[0] - 1, found[-1] + 1)
    despine(spread, counts)
    return finish(fig, show)
