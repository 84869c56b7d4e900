"""The sources of many fits on one brain, and which fits have which cluster."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._drawing.head import VIEWS, Backdrop, draw_head
from ..._drawing.sources import draw_dipoles
from ..._drawing.style import COLORS, add_title, color, despine, get_axes
from ..._numerics.common.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The colour of sources in no cluster, and of clusters beyond the palette.
GREY = "0.6"


def draw_clusters(
    axes: Any, backdrop: Backdrop, table: "DataFrame", pos: Array, n_fits: int
) -> "Figure":
    """Draw the table of ``cluster_dipoles``, at positions (n, 3) in the backdrop."""
    from matplotlib.ticker import MaxNLocator

    labels = table["cluster"].to_numpy()
    n_clusters = int(labels.max(initial=0))
    n_drawn = min(n_clusters, len(COLORS))
    members = [labels == 1 + i for i in range(n_drawn)]
    lanes = np.where((labels > 0) & (labels <= n_drawn), labels - 1, n_drawn)
    colors = [color(lane) if lane < n_drawn else GREY for lane in lanes]
    height = 0.8 + 0.3 * (n_drawn + 1)  # inches
    fig, (*views, raster) = get_axes(
        axes, "abc;ddd", (10, 3.9 + height), height_ratios=(3, height - 0.4)
    )
    if axes is None:
        counts = (len(table), "source"), (n_fits, "fit"), (n_clusters, "cluster")
        title = "{} of {}, in {}".format(*(_counted(*x) for x in counts))
        add_title(fig, title)

    centres = np.reshape([pos[own].mean(axis=0) for own in members], (-1, 3))
    ori = table[[f"ori_{axis}_head" for axis in "xyz"]].to_numpy(float)
    draw_head(views, backdrop, np.vstack([centres, pos]))
    for ax, (_, *plane) in zip(views, VIEWS, strict=True):
        ax.scatter(*backdrop.placed(pos).T[plane], s=16, c=colors, alpha=0.5, lw=0)
    ways = np.reshape([_main_axis(ori[own]) for own in members], (-1, 3))
    draw_dipoles(views, backdrop, centres, ways)

    names = [f"{1 + i}: {_named(table[own])}" for i, own in enumerate(members)]
    n_others = int(np.sum(lanes == n_drawn))
    if n_others:
        names.append(f"Others: {_counted(n_others, 'source')}")
    raster.scatter(table["fit"], lanes, s=16, c=colors, lw=0)
    raster.set_yticks(range(len(names)), names, fontsize="small", parse_math=False)
    raster.set(xlabel="Fit", xlim=(-0.5, n_fits - 0.5))
    raster.set_ylim(max(len(names), 1) - 0.5, -0.5)
    raster.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    despine(raster)
    return fig


def _counted(n: int, noun: str) -> str:
    return f"{n} {noun}" if n == 1 else f"{n} {noun}s"


def _named(rows: "DataFrame") -> str:
    """Describe a cluster by its commonest region and its size."""
    regions = Counter(rows["region"].dropna() if "region" in rows else [])
    parts = [name for name, _ in regions.most_common(1)]
    return ", ".join([*parts, _counted(len(rows), "fit")])


def _main_axis(ori: Array) -> Array:
    """Return the axis that orientations (n, 3) share, the way that most point."""
    axis = np.linalg.eigh(ori.T @ ori)[1][:, -1]
    return np.array(axis if np.sum(ori @ axis) >= 0 else -axis)
