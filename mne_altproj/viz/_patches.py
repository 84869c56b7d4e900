"""Patches on a smoothed cortex, drawn without a 3D back end."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.arrays import Array
from .._prepare.checks import check_type
from .._results.patch_set import PatchSet
from .._results.table import CM2, NAM
from ._style import color, finish, get_axes, plot_courses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each view's hemispheres, and its directions across and up the page in MRI axes.
VIEWS = {
    "Left, lateral": ([0], (0, -1, 0), (0, 0, 1)),
    "Right, lateral": ([1], (0, 1, 0), (0, 0, 1)),
    "From above": ([0, 1], (1, 0, 0), (0, 1, 0)),
    "Left, medial": ([0], (0, 1, 0), (0, 0, 1)),
    "Right, medial": ([1], (0, -1, 0), (0, 0, 1)),
    "From below": ([0, 1], (-1, 0, 0), (0, 1, 0)),
}
# In m. Smoothing over this length opens the sulci.
SMOOTHING = 0.032
GYRUS, SULCUS = 0.88, 0.68


def plot_patches(patches: PatchSet, *, axes: Any = None, show: bool = True) -> "Figure":
    """Plot the patches on the smoothed cortex, and their time courses.

    Parameters
    ----------
    patches : PatchSet
        The fit. Sulci are drawn darker than gyri.
    axes : sequence of matplotlib.axes.Axes | None
        Seven axes: left lateral, right lateral, above, left medial, right medial,
        below, and the time courses.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure.
    """
    from matplotlib.colors import to_rgb

    check_type(patches, PatchSet, "patches")
    grid, faces = patches._record.grid, patches._layout.faces
    fig, (*views, moments) = get_axes(
        axes, "abc;def;ggg", (9, 7.5), width_ratios=(3, 3, 2), height_ratios=(5, 5, 4)
    )
    if axes is None:
        fig.suptitle(patches._summary(), parse_math=False)
    pos = grid.pos @ grid.mri_to_head[:3, :3]
    smooth = _smoothed(pos, faces)
    normals = np.cross(*(smooth[faces[:, 1:]] - smooth[faces[:, :1]]).swapaxes(0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    height = np.vecdot((pos - smooth)[faces].mean(axis=1), normals)
    sunken = height < (np.median(height) if len(height) else 0)
    colors = np.where(sunken, SULCUS, GYRUS)[:, None].repeat(3, axis=1)
    for i, patch in enumerate(patches):
        corners = np.isin(faces, grid.within(patch.label)).sum(axis=1)
        # A patch of a few vertices has no face of its own.
        colors[corners >= (2 if len(patch.label) > 3 else 1)] = to_rgb(color(i))
    for ax, (title, (sides, *plane)) in zip(views, VIEWS.items(), strict=True):
        shown = np.isin(grid.space[faces[:, 0]], sides)
        _draw(ax, smooth[faces[shown]], normals[shown], colors[shown], np.array(plane))
        ax.set_title(title, fontsize="medium")
    times = patches._state()[0]
    courses = [NAM * patch.dipole.amplitude for patch in patches]
    notes = [f"{CM2 * patch.area:.1f} cm², rank {patch.rank}" for patch in patches]
    plot_courses(moments, times, courses, "Net moment (nAm)", notes)
    return finish(fig, show)


def _smoothed(pos: Array, faces: Array) -> Array:
    """Move each vertex to its neighbours' mean, again and again."""
    from scipy import sparse

    if not len(faces):
        return pos
    a, b = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(len(a)), (a, b)), (len(pos), len(pos)))
    links = links + links.T + sparse.eye_array(len(pos))
    mean = sparse.diags_array(1 / links.sum(axis=1)) @ links
    edge = np.median(np.linalg.norm(pos[a] - pos[b], axis=1))
    for _ in range(round((SMOOTHING / edge) ** 2)):
        pos = mean @ pos
    return pos


def _draw(ax: Any, corners: Array, normals: Array, colors: Array, plane: Array) -> None:
    """Paint lit triangles from back to front."""
    from matplotlib.collections import PolyCollection

    toward = np.cross(*plane)
    front = np.flatnonzero(normals @ toward > -0.2)
    order = front[np.argsort(corners[front].mean(axis=1) @ toward)]
    lit = colors[order] * (0.55 + 0.45 * np.abs(normals[order] @ toward))[:, None]
    style = {"facecolors": lit, "edgecolors": lit, "linewidths": 0.3}
    ax.add_collection(
        PolyCollection(list(corners[order] @ plane.T), rasterized=True, **style)
    )
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
