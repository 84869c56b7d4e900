"""One condition's sources across subjects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import mne
import numpy as np

from .._results.table import MM
from ..datasets._fsaverage import read_inner_skull, read_trans
from ._head import VIEWS, draw_head
from ._style import COLORS, MS, color, despine, get_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def plot_group(table: "DataFrame", counts: Sequence[int]) -> "Figure":
    """Plot a group table's positions and peaks, and the count of each fit."""
    from matplotlib.figure import Figure

    fig, (*views, peaks, found) = get_axes(
        Figure(), "aabbcc;ddddee", (10, 6.2), height_ratios=(3, 2.2)
    )
    in_mni = "x_mni_mm" in table and table["x_mni_mm"].notna().all()
    names = [f"{axis}_{'mni' if in_mni else 'head'}_mm" for axis in "xyz"]
    skull = read_inner_skull()["rr"]
    if not in_mni:
        skull = mne.transforms.apply_trans(np.linalg.inv(read_trans()["trans"]), skull)
    frame = "MNI coordinates" if in_mni else "Each subject's own head frame"
    fig.suptitle(f"{frame}, over a template's inner skull", fontsize="medium")
    draw_head(views, skull, table[names].to_numpy(float) / MM)
    subjects = table.groupby("participant_id")
    few = 0 < len(subjects) <= len(COLORS)
    for i, (subject, rows) in enumerate(subjects):
        style = {"color": color(i if few else 0), "edgecolor": "w", "label": subject}
        for ax, (_, *plane) in zip(views, VIEWS, strict=True):
            ax.scatter(*rows[names].to_numpy().T[plane], **style)
        peaks.scatter(
            MS * rows["peak_time_s"], rows["peak_amplitude_nAm"].abs(), **style
        )
    if few:
        peaks.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    peaks.set(xlabel="Peak time (ms)", ylabel="Peak amplitude (nAm)", ylim=(0, None))
    numbers, times = np.unique(counts, return_counts=True)
    found.bar(numbers, times, color="0.5")
    found.set(xlabel="Number of sources", ylabel="Fits", xticks=numbers)
    found.set_xlim(numbers[0] - 1, numbers[-1] + 1)
    found.yaxis.get_major_locator().set_params(integer=True)
    despine(peaks, found)
    return fig
