"""Dipoles and their error bars, on the three views."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.search.significance import CHI2_95
from .._units import MM
from .head import VIEWS, Backdrop
from .style import color

ARROW_MM = 20
# A number has room this far from all else, and is tried at these multiples of that.
ROOM_MM = 13.0
REACHES = (1, 1.7, 2.4)
# In pt. A mark that would hide an earlier one is smaller by the factor.
MARK = 8.0
SMALLER = 0.6


def draw_dipoles(
    axes: Sequence[Any], backdrop: Backdrop, pos: Array, ori: Array
) -> None:
    """Draw numbered dipoles, each with a line along its orientation."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=3.2, foreground="white")]
    ways = ori @ backdrop.linear.T
    ways *= ARROW_MM / np.linalg.norm(ways, axis=1, keepdims=True).clip(1e-9)
    starts = backdrop.placed(pos)
    for ax, (_, *plane) in zip(axes, VIEWS, strict=True):
        at = starts[:, plane]
        way = ways[:, plane]
        for i, spot in enumerate(_spots(at, way)):
            n_below = np.sum(np.linalg.norm(at[:i] - at[i], axis=1) < ROOM_MM / 4)
            line = np.transpose([at[i], at[i] + way[i]])
            ax.plot(*line, color=color(i), linewidth=2, path_effects=halo)
            mark = {"ms": MARK * SMALLER**n_below, "mec": "w", "mew": 0.6, "zorder": 4}
            ax.plot(*at[i], "o", color=color(i), **mark)
            ax.plot(*np.transpose([at[i], spot]), color=color(i), linewidth=0.6)
            box = {"boxstyle": "circle,pad=0.15", "fc": "w", "ec": color(i), "lw": 0.8}
            ax.text(*spot, str(i + 1), ha="center", va="center", size=8, bbox=box)


def _spots(at: Array, way: Array) -> list[Array]:
    """Return the nearest place for each number that is clear of lines and numbers."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = ROOM_MM * np.c_[np.cos(angles), np.sin(angles)]
    taken = np.vstack([at + step * way for step in np.linspace(0, 1, 5)])
    spots = []
    for centre in at:
        for reach in REACHES:
            tried = centre + reach * 1.01 * ring
            room = np.linalg.norm(tried[:, None] - taken, axis=2).min(axis=1)
            if room.max() >= ROOM_MM:
                break
        # Of those with room, the one that is farthest from the rest.
        crowd = np.sum(1 / (1 + np.sum((tried[:, None] - taken) ** 2, axis=2)), axis=1)
        spots.append(tried[np.lexsort([crowd, -room.clip(max=ROOM_MM)])[0]])
        taken = np.vstack([taken, spots[-1]])
    return spots


def draw_radii(
    axes: Sequence[Any], backdrop: Backdrop, pos: Array, radii: Array
) -> None:
    """Draw the ball that holds each source 95 times in 100, where it is known."""
    from matplotlib.patches import Circle

    at = backdrop.placed(pos)
    sizes = MM * radii * np.cbrt(np.linalg.det(backdrop.linear))
    for ax, (_, *plane) in zip(axes, VIEWS, strict=True):
        for i in np.flatnonzero(np.isfinite(radii)).tolist():
            style: dict[str, Any] = {
                "fill": False,
                "ec": color(i),
                "lw": 0.9,
                "zorder": 2,
            }
            ax.add_patch(Circle(tuple(at[i, plane]), sizes[i], **style))


def draw_ellipsoids(
    axes: Sequence[Any], backdrop: Backdrop, pos: Array, cov: Array
) -> None:
    """Draw the shadow of each position's 95% ellipsoid, for covariances (n, 3, 3)."""
    angles = np.linspace(0, 2 * np.pi, 80)
    circle = MM * np.sqrt(CHI2_95) * np.array([np.cos(angles), np.sin(angles)])
    at = backdrop.placed(pos)
    cov = backdrop.linear @ cov @ backdrop.linear.T
    for ax, (_, *plane) in zip(axes, VIEWS, strict=True):
        for i in np.flatnonzero(np.isfinite(cov).all(axis=(1, 2))).tolist():
            variances, ways = np.linalg.eigh(cov[i][np.ix_(plane, plane)])
            ring = at[i, plane, None] + ways * np.sqrt(variances.clip(0)) @ circle
            ax.fill(*ring, fc=(color(i), 0.4), ec=color(i), lw=0.6)
