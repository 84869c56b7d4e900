"""The overview of a dipole fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._files import PathLike
from .._prepare.checks import check_type
from .._results.dipole_set import DipoleSet
from .._results.table import MM, NAM
from ._head import draw_dipoles, draw_head, draw_regions, read_mri
from ._style import MS, color, despine, finish, get_axes, plot_courses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_dipole_set(
    dipoles: DipoleSet,
    *,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot the positions, the time courses and the fit over time.

    Refined dipoles are drawn with their confidence limits.

    Parameters
    ----------
    dipoles : DipoleSet
        The fit.
    subjects_dir : path-like | None
        The FreeSurfer folder, to draw MRI slices through the first dipole.
        Without it the source space is drawn.
    axes : sequence of matplotlib.axes.Axes | None
        Five axes: three views, the time courses and the fit.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    check_type(dipoles, DipoleSet, "dipoles")
    record, rows = dipoles._record, dipoles._rows()
    times, courses = dipoles._courses()
    mri = read_mri(record.grid, subjects_dir)
    fig, (*views, moments, fit) = get_axes(
        axes, "aabbcc;ddddee", (10, 6.2), height_ratios=(3, 2.2)
    )
    if axes is None:
        fig.suptitle(dipoles._summary(), parse_math=False)
    peaks = [dipole.ori[np.abs(dipole.amplitude).argmax()] for dipole in dipoles]
    ori = np.reshape(peaks, (-1, 3))
    draw_head(views, record.grid.pos, record.pos[rows], mri)
    draw_dipoles(views, record.pos[rows], ori)
    notes = []
    if dipoles and all("qlong" in dipole.conf for dipole in dipoles):
        draw_regions(views, record.pos[rows], record.pos_cov[rows])
        for i, (dipole, course) in enumerate(zip(dipoles, courses, strict=True)):
            band = NAM * (course + np.outer([-1, 1], dipole.conf["qlong"]))
            moments.fill_between(MS * times, *band, color=color(i), alpha=0.25, lw=0)
            widest = max(dipole.conf[key][0] for key in ("depth", "long", "trans"))
            notes.append(f"±{MM * widest:.1f} mm")
    label = "Amplitude (nAm)" + ", 95% limits" * bool(notes)
    plot_courses(moments, times, NAM * courses, label, notes)
    fit.plot(MS * times, dipoles._gof_by_time(), "ko" if len(times) == 1 else "k")
    fit.set(xlabel="Time (ms)", ylabel="Goodness of fit (%)", ylim=(0, 102))
    peak, best = dipoles._at_peak()
    if dipoles:
        fit.set_title(f"{best:.0f}% at the peak, {MS * peak:.0f} ms", fontsize="medium")
    despine(fit)
    if len(times) > 1:
        for ax in (moments, fit):
            ax.set_xlim(MS * times[[0, -1]])
    return finish(fig, show)
