"""A group's sources, and the waveforms of each cluster."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._drawing.head import VIEWS, Backdrop, draw_head
from ..._drawing.style import color, despine, get_axes, n_columns
from ..._prepare.sources.anatomy import TO_MNI152
from ..._units import MM, MS

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The conditions of a cluster differ in their line, and in how light its colour is.
LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
DARKEST = 0.45
LIGHTEST = 1.45
# The panels in a row, and the most that are drawn.
N_ACROSS = 3
MAX_PANELS = 9
# In inches. A line of the legend.
LINE = 0.21
# The characters that fit in a line of a title, across the figure, and of the legend.
TITLE_WIDTH = 78
LABEL_WIDTH = 90


def draw_group(
    axes: Any, sources: "DataFrame", waveforms: "DataFrame", conditions: list[str]
) -> "Figure":
    """Draw some conditions of the group's tables of measures and of waveforms."""
    from matplotlib.lines import Line2D

    found = sources.groupby("cluster")["participant_id"].nunique()
    n = sources["participant_id"].nunique()
    shared = found[found >= min(n, 2)].sort_values(ascending=False, kind="stable")
    colors = {name: color(i) for i, name in enumerate(shared.index[:MAX_PANELS])}
    sources = sources[sources["condition"].isin(conditions)]
    waveforms = waveforms[waveforms["condition"].isin(conditions)]
    names = [name for name in colors if (sources["cluster"] == name).any()]
    across = int(np.clip(len(names), 1, N_ACROSS))
    cells = "defghijkl"[: len(names)] + "." * (-len(names) % across)
    rows = [cells[i : i + across] for i in range(0, len(cells), across)]
    mosaic = ["aabbcc", *("".join(x * (6 // across) for x in row) for row in rows)]
    fig, panels = get_axes(
        axes,
        ";".join(mosaic),
        (10, 3.9 + 2.4 * len(rows)),
        height_ratios=[3] + [2] * len(rows),
    )
    _draw_sources(panels[:3], sources, colors)
    for ax, name in zip(panels[3:], names, strict=True):
        own = waveforms[waveforms["cluster"] == name]
        for i, condition in enumerate(conditions):
            style = _style(colors[name], i, len(conditions))
            _draw_mean(ax, own[own["condition"] == condition], style)
        _shade_window(ax, own)
        title = f"{name} (n = {own['participant_id'].nunique()})"
        title = textwrap.fill(title, TITLE_WIDTH // across)
        ax.set_title(title, fontsize="medium", parse_math=False)
        ax.plot(0.03, 1.06, "o", c=colors[name], transform=ax.transAxes, clip_on=False)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set(xlabel="Time (ms)", ylabel="Amplitude (nAm), 95% CI", xmargin=0)
        despine(ax)
    labels = [textwrap.fill(" ".join(x.split()), LABEL_WIDTH) for x in conditions]
    styles = [_style("0.4", i, len(labels)) for i in range(len(labels))]
    keys = [(Line2D([], [], **x), y) for x, y in zip(styles, labels, strict=True)]
    keys = keys if names else []
    for is_shown, label, face in (
        (not sources["cluster"].isin(colors).all(), "Other sources", "0.6"),
        (sources["failed_checks"].notna().any(), "Failed a check", "w"),
    ):
        dot = Line2D([], [], ls="", marker="o", color="0.6", mfc=face)
        keys += [(dot, label)] * int(is_shown)
    if keys:
        ncols = min(len(keys), 4, n_columns([label for _, label in keys]))
        n_lines = (len(keys) - 1) // ncols + sum(x.count("\n") for x in labels)
        fig.set_figheight(fig.get_figheight() + LINE * n_lines)
        place = {"loc": "outside lower center", "ncols": ncols}
        legend = fig.legend(*zip(*keys, strict=True), frameon=False, **place)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return fig


def _shade_window(ax: Any, rows: "DataFrame") -> None:
    """Mark the times that were fitted, if others are drawn too."""
    if "in_window" in rows and not rows["in_window"].all():
        times = MS * rows.loc[rows["in_window"] == 1, "time_s"]
        ax.axvspan(times.min(), times.max(), color="0.94", zorder=-1)


def _style(base: str, i: int, n: int) -> dict[str, Any]:
    """Return the line of one of n conditions, each of which has its own shade."""
    from matplotlib.colors import to_rgb

    shades = 1.0, *np.linspace(DARKEST, LIGHTEST, n - 1)
    rgb = np.array(to_rgb(base))
    shade = shades[i]
    shaded = rgb * shade if shade <= 1 else rgb + (1 - rgb) * (shade - 1)
    return {"color": tuple(shaded), "linestyle": LINES[i % len(LINES)]}


def _draw_sources(views: Any, sources: "DataFrame", colors: dict[str, str]) -> None:
    in_mni = "x_mni_mm" in sources and sources["x_mni_mm"].notna().all()
    columns = [f"{axis}_{'mni' if in_mni else 'head'}_mm" for axis in "xyz"]
    pos = sources[columns].to_numpy(float) / MM
    backdrop = Backdrop(
        np.array([[0, 0, 0.05]]), to_glass=TO_MNI152 if in_mni else None
    )
    draw_head(views, backdrop, pos)
    edges = [colors.get(name, "0.6") for name in sources["cluster"]]
    faces = np.where(sources["failed_checks"].isna(), edges, "w").tolist()
    for ax, (_, *plane) in zip(views, VIEWS, strict=True):
        ax.scatter(*backdrop.placed(pos).T[plane], s=22, fc=faces, ec=edges)


def _draw_mean(ax: Any, rows: "DataFrame", style: dict[str, Any]) -> None:
    """Draw the participants' mean, with its confidence interval from Student's t."""
    from scipy.stats import t

    if rows["amplitude_nAm"].isna().all():
        return
    each = rows.pivot_table("amplitude_nAm", "time_s", "participant_id")
    each = each.interpolate("index", limit_area="inside")  # sampling rates may differ
    times = MS * each.index.to_numpy()
    mean = each.mean(axis=1)
    half = t.ppf(0.975, each.count(axis=1) - 1) * each.sem(axis=1)
    ax.fill_between(times, mean - half, mean + half, fc=style["color"], alpha=0.2)
    ax.plot(times, mean, marker="o" if len(times) == 1 else None, **style)
