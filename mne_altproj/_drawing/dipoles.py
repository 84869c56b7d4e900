"""The overview of a dipole fit."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._numerics.common.arrays import Array
from .._units import MM, MS, NAM
from .head import Backdrop, draw_head
from .probability import draw_probability
from .sources import draw_dipoles, draw_ellipsoids, draw_radii
from .style import add_title, color, despine, get_axes, plot_courses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_dipole_fit(
    axes: Any,
    title: str,
    backdrop: Backdrop,
    dipoles: list[mne.Dipole],
    regions: list[str] | None,
    pos_cov: Array,
    radii: Array,
    probabilities: Array,
    expected: Array,
    times: Array,
    gof: Array,
    at_peak: tuple[float, float],
) -> "Figure":
    """Draw dipoles with covariances (n, 3, 3) and 95% radii, and the fit (n_times,).

    ``expected`` is the number of sources at each point of the backdrop, or is empty.
    """
    pos = np.reshape([dipole.pos[0] for dipole in dipoles], (-1, 3))
    courses = np.reshape([dipole.amplitude for dipole in dipoles], (-1, len(times)))
    fig, (*views, moments, fit) = get_axes(
        axes, "aabbcc;ddddee", (10, 6.2), height_ratios=(3, 2.2)
    )
    if axes is None:
        add_title(fig, title)
    peaks = [dipole.ori[np.abs(dipole.amplitude).argmax()] for dipole in dipoles]
    ori = np.reshape(peaks, (-1, 3))
    draw_head(views, backdrop, pos)
    draw_probability(views, backdrop, expected)
    draw_radii(views, backdrop, pos, radii)
    notes = [regions or [""] * len(dipoles)]
    notes.append(["" if np.isnan(x) else f"probability {x:.2f}" for x in probabilities])
    notes.append(["" if np.isnan(x) else f"95% radius {MM * x:.0f} mm" for x in radii])
    label = "Amplitude (nAm)"
    if dipoles and all("qlong" in dipole.conf for dipole in dipoles):
        draw_ellipsoids(views, backdrop, pos, pos_cov)
        for i, (dipole, course) in enumerate(zip(dipoles, courses, strict=True)):
            band = NAM * (course + np.outer([-1, 1], dipole.conf["qlong"]))
            moments.fill_between(MS * times, *band, color=color(i), alpha=0.25, lw=0)
        widths = [
            [d.conf[key][0] for key in ("depth", "long", "trans")] for d in dipoles
        ]
        notes.append([f"CI ±{MM * max(x):.1f} mm" for x in widths])
        label += ", 95% CI"
    draw_dipoles(views, backdrop, pos, ori)
    joined = [", ".join(filter(None, parts)) for parts in zip(*notes, strict=True)]
    plot_courses(moments, times, NAM * courses, label, joined)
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
