"""What all plots share. Matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._units import MS

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7"),
    *("#E69F00", "#56B4E9", "#F0E442", "#000000"),
)
# The characters that fit above the time courses. A legend's key takes a dozen.
LEGEND_WIDTH = 110
# The characters of a title that fit in an inch.
TITLE_DENSITY = 13


def color(source: int) -> str:
    """Return the colour that a source has in every panel."""
    return COLORS[source % len(COLORS)]


def get_axes(
    axes: Any, mosaic: str, size: tuple[float, float], **options: Any
) -> tuple[Any, Sequence[Any]]:
    """Return the caller's axes, or new ones in the mosaic's alphabetical order.

    Given an empty figure in place of axes, lay the mosaic out in that.
    """
    import matplotlib.pyplot as plt

    names = sorted(set(mosaic) - set(";."))
    if axes is None or isinstance(axes, plt.Figure):
        fig = axes or plt.figure()
        fig.set(size_inches=size, layout_engine="constrained")
        panels = fig.subplot_mosaic(mosaic, **options)
        return fig, [panels[name] for name in names]
    axes = list(np.ravel(axes))
    if len(axes) != len(names) or not all(isinstance(ax, plt.Axes) for ax in axes):
        raise ValueError(f"axes must be {len(names)} Matplotlib axes, or None.")
    return axes[0].figure, axes


def add_title(fig: Any, title: str) -> None:
    """Put some lines of plain text above a figure, wrapped to its width."""
    width = round(TITLE_DENSITY * fig.get_figwidth())
    lines = [textwrap.fill(line, width) for line in title.splitlines()]
    fig.suptitle("\n".join(lines), parse_math=False, fontsize="medium")


def plot_courses(
    ax: Any, times: Any, courses: Any, ylabel: str, notes: Sequence[str] = ()
) -> None:
    """Draw one numbered line for each source."""
    marker = "o" if len(times) == 1 else None
    ax.axhline(0, color="0.8", linewidth=0.8)
    for i, course in enumerate(courses):
        label = f"{i + 1}: {notes[i]}" if notes and notes[i] else str(i + 1)
        ax.plot(MS * times, course, color=color(i), marker=marker, label=label)
    if len(courses):
        legend_above(ax, ncols=n_columns(notes))
    else:
        ax.text(0.5, 0.5, "No source", ha="center", transform=ax.transAxes)
    ax.set(xlabel="Time (ms)", ylabel=ylabel)
    ax.margins(x=0.05 if marker else 0)
    despine(ax)


def n_columns(labels: Sequence[str]) -> int:
    """Return the columns that a legend has room for."""
    return max(1, LEGEND_WIDTH // (max(map(len, labels), default=0) + 12))


def legend_above(ax: Any, **options: Any) -> None:
    """Put the legend where it covers nothing, with its text as it is."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    legend = ax.legend(fontsize="small", frameon=False, **place, **options)
    for text in legend.get_texts():
        text.set_parse_math(False)


def despine(*axes: Any) -> None:
    """Remove the top and right edges of some axes."""
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)


def finish(fig: Any, show: bool) -> Any:
    """Show the figure if that is asked for and possible."""
    import matplotlib.pyplot as plt

    canvas = type(fig.canvas)
    if show and (
        canvas.required_interactive_framework or "inline" in plt.get_backend()
    ):
        plt.show()
    return fig
