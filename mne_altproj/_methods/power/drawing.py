"""The overview of a fit of power."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._drawing.head import Backdrop, draw_head
from ..._drawing.probability import draw_probability
from ..._drawing.sources import draw_dipoles, draw_radii
from ..._drawing.style import (
    add_title,
    color,
    despine,
    get_axes,
    legend_above,
    n_columns,
)
from ..._numerics.common.arrays import Array
from ..._units import MM, NAM

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def draw_power_fit(
    axes: Any,
    title: str,
    backdrop: Backdrop,
    table: "DataFrame",
    expected: Array,
    band: tuple[float, float],
    freqs: Array,
    density: Array,
    power: Array,
) -> "Figure":
    """Draw a table's dipoles, their spectra (2, n, n_freqs) and their power (2, n)."""
    fig, (*views, spectra, change) = get_axes(
        axes, "aabbcc;ddddee", (10, 6.6), height_ratios=(3, 2.4)
    )
    if axes is None:
        add_title(fig, title)
    pos = table[[f"{axis}_head_mm" for axis in "xyz"]].to_numpy(float) / MM
    ori = table[[f"ori_{axis}_head" for axis in "xyz"]].to_numpy(float)
    draw_head(views, backdrop, pos)
    draw_probability(views, backdrop, expected)
    draw_radii(views, backdrop, pos, table["radius_95_mm"].to_numpy(float) / MM)
    draw_dipoles(views, backdrop, pos, ori)

    labels = [_label(row) for row in table.to_dict("records")]
    if len(freqs) > 1:
        _draw_spectra(spectra, band, freqs, density, labels)
    else:
        _draw_power(spectra, power, labels)
    if labels:
        legend_above(spectra, ncols=n_columns(labels))
    else:
        spectra.text(0.5, 0.5, "No source", ha="center", transform=spectra.transAxes)
    _draw_changes(change, band, table["power_change_db"].to_numpy(float))
    despine(spectra, change)
    return fig


def _label(row: dict[Any, Any]) -> str:
    probability = row["probability"]
    radius = row["radius_95_mm"]
    notes = [
        row.get("region", ""),
        "" if np.isnan(probability) else f"probability {probability:.2f}",
        "" if np.isnan(radius) else f"95% radius {radius:.0f} mm",
    ]
    return ": ".join(filter(None, [str(row["source"]), ", ".join(filter(None, notes))]))


def _draw_spectra(
    ax: Any, band: tuple[float, float], freqs: Array, density: Array, labels: list[str]
) -> None:
    ax.axvspan(*band, color="0.92", linewidth=0)
    for i, (data, reference) in enumerate(NAM**2 * density.swapaxes(0, 1)):
        ax.semilogy(freqs, data, color=color(i), label=labels[i])
        ax.semilogy(freqs, reference, "--", color=color(i), linewidth=1)
    ax.set(
        xlabel="Frequency (Hz); solid: data, dashed: reference",
        ylabel="Power density (nAm²/Hz)",
        xlim=freqs[[0, -1]],
    )


def _draw_power(ax: Any, power: Array, labels: list[str]) -> None:
    """Draw the band's power alone, which is all that a covariance has."""
    for i, (data, reference) in enumerate(NAM**2 * power.T):
        ax.semilogy([0, 1], [reference, data], "o-", color=color(i), label=labels[i])
    ax.set_xticks([0, 1], ["Reference", "Data"])
    ax.set(ylabel="Power (nAm²)", xlim=(-0.5, 1.5))


def _draw_changes(ax: Any, band: tuple[float, float], changes: Array) -> None:
    numbers = 1 + np.arange(len(changes))
    colors = [color(i) for i in range(len(changes))]
    ax.axhline(0, color="0.5", linewidth=0.8)
    bars = ax.bar(numbers, changes, 0.6, color=colors or None)
    ax.bar_label(bars, fmt="{:+.1f}", padding=2, fontsize="small")
    ax.margins(y=0.12)
    ax.set_xticks(numbers)
    ax.set(xlabel="Source", ylabel="Change of power (dB)")
    ax.set_title(f"{band[0]:.3g} to {band[1]:.3g} Hz", fontsize="medium")
