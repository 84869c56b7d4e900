"""Three views of the head, in the head frame."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mne.transforms import apply_trans

from .._numerics.common.arrays import Array
from .._numerics.refinement.limits import CHI2_95
from .._units import MM
from .style import color

# Each view's name, and the head axes that run across and up it.
VIEWS = (("From above", 0, 1), ("From behind", 0, 2), ("From the right", 1, 2))
AXIS_LABELS = ("x, to the right (mm)", "y, to the front (mm)", "z, upward (mm)")
# The marks at the low and high end of the head's x and y axes.
SIDES = (("L", "R"), ("Back", "Nose"))
# A source space that is narrower or shorter than this (mm) is no whole brain.
# A usual brain's ellipsoid, with this centre and these radii, is drawn around it.
WHOLE_MM, BRAIN_CENTRE, BRAIN_RADII = 85, (0, 10, 50), (68, 86, 60)
NOSE_MM = 9
MARGIN_MM = 20
ARROW_MM = 18
# More background points than this add nothing that can be seen.
MAX_POINTS = 12_000


class Backdrop(NamedTuple):
    """What is drawn behind sources."""

    points: Array  # (n, 3), m, that fill the brain
    mri: tuple[Array, Array] | None = None  # an image, and the move from mm to voxels


def draw_head(axes: Sequence[Any], backdrop: Backdrop, shown: Array) -> None:
    """Draw the backdrop's points, or its MRI's slices through ``shown[0]``."""
    points, mri = backdrop
    brain = _brain(MM * points)
    everything = np.vstack([brain, MM * shown])
    low, high = everything.min(axis=0), everything.max(axis=0)
    half = (high - low).max() / 2 + MARGIN_MM
    limits = (low + high)[:, None] / 2 + [-half, half]
    dots = MM * points[:: 1 + len(points) // MAX_POINTS]
    centre = MM * (shown[0] if len(shown) else points.mean(axis=0))
    for ax, (title, across, up) in zip(axes, VIEWS, strict=True):
        if mri is None:
            size = np.clip(40_000 / max(len(dots), 1), 3, 20)
            ax.scatter(
                *dots.T[[across, up]], size, "0.6", alpha=0.15, lw=0, rasterized=True
            )
        else:
            depth = 3 - across - up
            _draw_slice(ax, *mri, centre, limits, across, up)
            through = " through source 1" * bool(len(shown))
            title += f"\nMRI{through}, at {'xyz'[depth]} = {centre[depth]:.0f}"
        # The whole brain's outline would not match a slice off its middle.
        if mri is None:
            _draw_outline(ax, brain, across, up, "0.45")
        _draw_sides(ax, across, "0.45" if mri is None else "w")
        ax.set_title(title, fontsize="medium")
        ax.set(xlim=limits[across], ylim=limits[up], aspect="equal")
        ax.set(xlabel=AXIS_LABELS[across], ylabel=AXIS_LABELS[up])


def _brain(points: Array) -> Array:
    """Return points (mm) that fill the brain, even if the source space is a part."""
    if np.ptp(points, axis=0)[:2].min() > WHOLE_MM:
        return points
    ways = np.random.default_rng(0).normal(size=(2000, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    return np.vstack([points, BRAIN_CENTRE + BRAIN_RADII * ways])


def _draw_outline(ax: Any, brain: Array, across: int, up: int, shade: str) -> None:
    """Draw the brain's outline, with the nose."""
    from matplotlib.patches import Polygon
    from scipy.spatial import ConvexHull

    flat = brain[:, [across, up]]
    ring = flat[ConvexHull(flat, qhull_options="QJ").vertices]
    ax.add_patch(Polygon(ring, fill=False, color=shade, linewidth=1))
    if 1 in (across, up):
        front = np.array([across, up]) == 1
        base = flat[flat @ front > (flat @ front).max() - NOSE_MM / 3].mean(axis=0)
        corners = np.outer([0, 1, 0], front) + np.outer([-0.7, 0, 0.7], ~front)
        ax.add_patch(Polygon(base + NOSE_MM * (corners + front / 6), color=shade))


def _draw_sides(ax: Any, across: int, shade: str) -> None:
    style = {"transform": ax.transAxes, "color": shade, "fontsize": "small"}
    ax.text(0.02, 0.97, SIDES[across][0], ha="left", va="top", **style)
    ax.text(0.98, 0.97, SIDES[across][1], ha="right", va="top", **style)


def draw_dipoles(axes: Sequence[Any], pos: Array, ori: Array) -> None:
    """Draw numbered dipoles, each with a line along its orientation."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=3.5, foreground="white")]
    for ax, (_, *plane) in zip(axes, VIEWS, strict=True):
        for i, (at, way) in enumerate(zip(MM * pos, ori, strict=True)):
            line = np.array([at, at + ARROW_MM * way]).T[plane]
            ax.plot(*line, "-o", color=color(i), markevery=[0], path_effects=halo)
            offset = np.where(way[plane] > 0, -8, 8)
            ax.annotate(
                str(i + 1),
                at[plane],
                offset,
                textcoords="offset points",
                ha="center",
                va="center",
                path_effects=halo,
            )


def draw_radii(axes: Sequence[Any], pos: Array, radii: Array) -> None:
    """Draw the circle that holds each source 95 times in 100, where it is known."""
    from matplotlib.patches import Circle

    for ax, (_, *plane) in zip(axes, VIEWS, strict=True):
        for i in np.flatnonzero(np.isfinite(radii)).tolist():
            style = {"facecolor": (color(i), 0.2), "edgecolor": color(i)}
            ax.add_patch(Circle(tuple(MM * pos[i, plane]), MM * radii[i], **style))


def draw_regions(axes: Sequence[Any], pos: Array, cov: Array) -> None:
    """Draw the shadow of each position's 95% ellipsoid."""
    angles = np.linspace(0, 2 * np.pi)
    circle = np.sqrt(CHI2_95) * np.array([np.cos(angles), np.sin(angles)])
    for ax, (_, *plane) in zip(axes, VIEWS, strict=True):
        for i, (at, matrix) in enumerate(zip(pos, cov, strict=True)):
            variances, ways = np.linalg.eigh(matrix[np.ix_(plane, plane)])
            ring = at[plane, None] + ways * np.sqrt(variances.clip(0)) @ circle
            ax.fill(*MM * ring, color=color(i), alpha=0.35)


def _draw_slice(
    ax: Any,
    volume: Array,
    to_voxels: Array,
    centre: Array,
    limits: Array,
    across: int,
    up: int,
) -> None:
    from scipy.ndimage import map_coordinates

    xs, ys = np.meshgrid(np.arange(*limits[across]), np.arange(*limits[up]))
    points = np.tile(centre, (xs.size, 1))
    points[:, across], points[:, up] = xs.ravel(), ys.ravel()
    values = map_coordinates(volume, apply_trans(to_voxels, points).T, order=1)
    extent = (xs.min() - 0.5, xs.max() + 0.5, ys.min() - 0.5, ys.max() + 0.5)
    ax.imshow(values.reshape(xs.shape), "gray", origin="lower", extent=extent)
