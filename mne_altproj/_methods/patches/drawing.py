"""Patches on a smoothed cortex, drawn without a 3D back end."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._drawing.style import add_title, color, get_axes, plot_courses
from ..._numerics.common.arrays import Array
from ..._units import NAM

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
GYRUS = 0.88
SULCUS = 0.68
# The strength of a patch's colour on the cortex that it only may cover.
POSSIBLE = 0.35


class Mesh(NamedTuple):
    """A cortex as its source space samples it."""

    pos: Array  # (n, 3), m, along the MRI's axes
    faces: Array  # (m, 3)
    side: Array  # (n,), 0 on the left and 1 on the right


class Cover(NamedTuple):
    """The locations of a patch."""

    likely: Array
    possible: Array


def draw_patches(
    axes: Any,
    title: str,
    mesh: Mesh,
    covers: list[Cover],
    times: Array,
    courses: list[Array],
    notes: list[str],
) -> "Figure":
    """Draw each patch's locations, and its net moment in A·m."""
    from matplotlib.colors import to_rgb

    pos, faces, side = mesh
    fig, (*views, moments) = get_axes(
        axes, "abc;def;ggg", (9, 7.5), width_ratios=(3, 3, 2), height_ratios=(5, 5, 4)
    )
    if axes is None:
        add_title(fig, title)
    smooth = _smoothed(pos, faces)
    normals = np.cross(*(smooth[faces[:, 1:]] - smooth[faces[:, :1]]).swapaxes(0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    height = np.vecdot((pos - smooth)[faces].mean(axis=1), normals)
    sunken = height < (np.median(height) if len(height) else 0)
    colors = np.where(sunken, SULCUS, GYRUS)[:, None].repeat(3, axis=1)
    for i, cover in enumerate(covers):
        pale = _faces_of(cover.possible, faces)
        colors[pale] += POSSIBLE * (to_rgb(color(i)) - colors[pale])
    for i, cover in enumerate(covers):
        colors[_faces_of(cover.likely, faces)] = to_rgb(color(i))
    for ax, (name, (sides, *plane)) in zip(views, VIEWS.items(), strict=True):
        shown = np.isin(side[faces[:, 0]], sides)
        _draw(ax, smooth[faces[shown]], normals[shown], colors[shown], np.array(plane))
        ax.set_title(name, fontsize="medium")
    if any(len(cover.possible) for cover in covers):
        key = "Full colour: the likely extent. Pale: possible."
        views[4].text(
            0.5,
            -0.02,
            key,
            ha="center",
            va="top",
            fontsize="small",
            transform=views[4].transAxes,
        )
    scaled = [NAM * course for course in courses]
    plot_courses(moments, times, scaled, "Net moment (nAm)", notes)
    return fig


def _faces_of(locations: Array, faces: Array) -> Array:
    """Return which faces some locations cover; a few have no face of their own."""
    n_corners = np.isin(faces, locations).sum(axis=1)
    return np.asarray(n_corners >= (2 if len(locations) > 3 else 1))


def _smoothed(pos: Array, faces: Array) -> Array:
    """Move each vertex to its neighbours' mean, again and again."""
    from scipy import sparse

    if not len(faces):
        return pos
    a = faces.ravel()
    b = np.roll(faces, 1, axis=1).ravel()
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
