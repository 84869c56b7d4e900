"""The spread of a bootstrap."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._drawing.head import VIEWS, Backdrop, draw_head
from ..._drawing.sources import draw_dipoles
from ..._drawing.style import color, despine, get_axes, legend_above
from ..._numerics.common.arrays import Array
from ..._units import MM

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The area (pt²) of a location that every resample hits, and of one hit at least.
FULL_MARK = 250
LEAST_MARK = 8
# In m. The distance axis spans a usual grid step even if no resample moved.
LEAST_RANGE = 0.005


def draw_bootstrap(
    axes: Any,
    backdrop: Backdrop,
    centres: Array,
    ori: Array,
    partners: Array,
    recurrence: Array,
    sizes: Array,
    level: float,
) -> "Figure":
    """Draw dipoles (m, 3), their partners (n, m, 3), and each resample's size (n,)."""
    n = len(sizes)
    fig, (*views, spread, counts) = get_axes(
        axes, "aabbcc;ddddee", (10, 6.2), height_ratios=(3, 2.2)
    )
    draw_head(views, backdrop, centres)
    apart = np.linalg.norm(partners - centres, axis=2)
    far = 1.1 * MM * np.nanmax(apart, initial=LEAST_RANGE)
    for i, pos in enumerate(partners.swapaxes(0, 1)):
        pos = pos[~np.isnan(pos[:, 0])]
        spots, hits = np.unique(pos, axis=0, return_counts=True)
        spots = backdrop.placed(spots)
        marks = LEAST_MARK + FULL_MARK * hits / n
        for ax, (_, *plane) in zip(views, VIEWS, strict=True):
            ax.scatter(*spots.T[plane], marks, color=color(i), alpha=0.6, lw=0)
        apart = MM * np.sort(np.linalg.norm(pos - centres[i], axis=1))
        label = f"{i + 1}: recurs in {recurrence[i]:.0%}"
        fractions = 100 * np.arange(len(apart) + 1) / n
        spread.step(
            [0, *apart, far],
            [*fractions, fractions[-1]],
            where="post",
            color=color(i),
            label=label,
        )
    draw_dipoles(views, backdrop, centres, ori)
    spread.axhline(100 * level, color="k", linestyle=":", linewidth=0.8)
    spread.set(xlabel="Distance from the average's dipole (mm)", ylim=(0, 102))
    spread.set(ylabel="Resamples within it (%)")
    if len(centres):
        legend_above(spread, ncols=4)
    found, times = np.unique(sizes, return_counts=True)
    counts.bar(found, 100 * times / n, color="0.5")
    counts.set(xlabel="Number of sources", ylabel="Resamples (%)", xticks=found)
    counts.set_xlim(found[0] - 1, found[-1] + 1)
    despine(spread, counts)
    return fig
