"""The overview of a dipole fit."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._numerics.common.arrays import Array
from .._units import MM, MS, NAM
from .head import Backdrop, draw_dipoles, draw_head, draw_radii, draw_regions
from .style import color, despine, get_axes, plot_courses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_dipole_fit(
    axes: Any,
    title: str,
    backdrop: Backdrop,
    dipoles: list[mne.Dipole],
    pos_cov: Array,
    radii: Array,
    times: Array,
    gof: Array,
    at_peak: tuple[float, float],
) -> "Figure":
    """Draw dipoles with covariances (n, 3, 3) or 95% radii, and the fit (n_times,)."""
    pos = np.reshape([dipole.pos[0] for dipole in dipoles], (-1, 3))
    courses = np.reshape([dipole.amplitude for dipole in dipoles], (-1, len(times)))
    fig, (*views, moments, fit) = get_axes(
        axes, "aabbcc;ddddee", (10, 6.2), height_ratios=(3, 2.2)
    )
    if axes is None:
        fig.suptitle(title, parse_math=False)
    peaks = [dipole.ori[np.abs(dipole.amplitude).argmax()] for dipole in dipoles]
    ori = np.reshape(peaks, (-1, 3))
    draw_head(views, backdrop, pos)
    draw_dipoles(views, pos, ori)
    notes = []
    if dipoles and all("qlong" in dipole.conf for dipole in dipoles):
        draw_regions(views, pos, pos_cov)
        for i, (dipole, course) in enumerate(zip(dipoles, courses, strict=True)):
            band = NAM * (course + np.outer([-1, 1], dipole.conf["qlong"]))
            moments.fill_between(MS * times, *band, color=color(i), alpha=0.25, lw=0)
            widest = max(dipole.conf[key][0] for key in ("depth", "long", "trans"))
            notes.append(f"±{MM * widest:.1f} mm")
    label = "Amplitude (nAm)" + ", 95% limits" * bool(notes)
    if not notes and np.isfinite(radii).any():
        draw_radii(views, pos, radii)
        notes = ["" if np.isnan(x) else f"within {MM * x:.0f} mm" for x in radii]
    plot_courses(moments, times, NAM * courses, label, notes)
    fit.plot(MS * times, gof, "ko" if len(times) == 1 else "k")
    fit.set(xlabel="Time (ms)", ylabel="Goodness of fit (%)", ylim=(0, 102))
    peak, best = at_peak
    if dipoles:
        fit.set_title(f"{best:.0f}% at the peak, {MS * peak:.0f} ms", fontsize="medium")
    despine(fit)
    if len(times) > 1:
        for ax in (moments, fit):
            ax.set_xlim(MS * times[[0, -1]])
    return fig
