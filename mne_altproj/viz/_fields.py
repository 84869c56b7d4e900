"""The measured field beside the modelled one."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._docs import fill_doc
from .._drawing.style import despine, finish, get_axes, legend_above
from .._logging import log_level
from .._methods.patches.result import PatchSet
from .._prepare.checks import check_type
from .._prepare.data import Data, Inst
from .._results.dipole_set import DipoleSet
from .._units import MS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each channel type's unit and its scale, in the order in which one is chosen.
UNITS = {"mag": ("fT", 1e15), "eeg": ("µV", 1e6), "grad": ("fT/cm", 1e13)}
# Whitened noise stays within this 95% of the time.
NOISE_BAND = 1.96


@fill_doc
def plot_fields(
    fit: DipoleSet | PatchSet,
    evoked: Inst,
    *,
    ch_type: str | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot the measured and the modelled field, and the whitened residual.

    Parameters
    ----------
    fit : DipoleSet | PatchSet
        The fit.
    evoked : mne.Evoked | mne.Epochs
        The data that were fitted, cropped or not.
    ch_type : "mag" | "eeg" | "grad" | None
        The sensors to draw; by default the first of these that was fitted. The
        whitened residual is that of all sensors.
    axes : sequence of matplotlib.axes.Axes | None
        Five axes: maps of the measured, modelled and residual field at the peak,
        then the fields and the whitened residual over time.
    $figure

    Examples
    --------
    >>> fig = viz.plot_fields(dipoles, evoked)
    """
    check_type(fit, (DipoleSet, PatchSet), "fit")
    evoked = Data.of(evoked).evoked
    model = fit.predict(evoked)
    rest = fit._residual(evoked)
    kinds = [kind for kind in UNITS if kind in model]
    if ch_type not in (None, *kinds):
        raise ValueError(f"ch_type must be a fitted type, {kinds}, not {ch_type!r}.")
    kind = ch_type or kinds[0]
    unit, scale = UNITS[kind]
    picks = np.flatnonzero(np.array(model.get_channel_types()) == kind)
    modelled = scale * model.data[picks]
    left = scale * rest.data[picks]
    fields = {"Measured": modelled + left, "Modelled": modelled, "Residual": left}
    fig, (*maps, traces, white) = get_axes(axes, "aabbcc;dddeee", (10, 6.2))
    peak = int(np.linalg.norm(fields["Measured"], axis=0).argmax())
    at_peak = {name: field[:, peak] for name, field in fields.items()}
    info = mne.pick_info(model.info, picks, verbose=False)
    _draw_maps(maps, at_peak, info, unit, f"at {MS * model.times[peak]:.0f} ms")

    style = {"linewidth": 0.6, "marker": "." if len(model.times) == 1 else None}
    for name, shade in (("Measured", "0.7"), ("Modelled", "k")):
        lines = traces.plot(MS * model.times, fields[name].T, color=shade, **style)
        lines[0].set_label(name)
    traces.set(xlabel="Time (ms)", ylabel=f"Field at each {kind} sensor ({unit})")
    times, residual, _ = fit._state()
    times = MS * times
    white.plot(times, residual.T, color="0.7", **style)
    white.plot(
        times, np.sqrt(np.mean(residual**2, axis=0)), "k", label="RMS (noise: 1)"
    )
    white.axhline(NOISE_BAND, color="k", linestyle=":", label="95% of noise")
    white.axhline(-NOISE_BAND, color="k", linestyle=":")
    white.set(xlabel="Time (ms)", ylabel="Whitened residual (noise SD)")
    for ax in (traces, white):
        legend_above(ax, ncols=2)
        ax.margins(x=0 if len(times) > 1 else 0.05)
    despine(traces, white)
    return finish(fig, show)


def _draw_maps(
    axes: list[Any], fields: dict[str, Any], info: mne.Info, unit: str, when: str
) -> None:
    top = np.abs(fields["Measured"]).max()
    # Pairs of planar gradiometers are drawn as their root mean square.
    signed = "grad" not in info.get_channel_types()
    scale = {"vlim": (-top * signed, top), "cmap": "RdBu_r" if signed else "Reds"}
    for ax, (name, field) in zip(axes, fields.items(), strict=True):
        ax.set_title(f"{name} {when}", fontsize="medium")
        try:
            with log_level("error"):
                image = mne.viz.plot_topomap(field, info, axes=ax, show=False, **scale)[
                    0
                ]
        except (ValueError, RuntimeError):  # such as sensors that share one place
            ax.set_axis_off()
            ax.text(0.5, 0.5, "These sensors have no map", ha="center")
        else:
            if name == "Residual":
                ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.8)
