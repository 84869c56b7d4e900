"""The probability map, behind the sources on the three views."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._numerics.common.arrays import Array
from .head import VIEWS, Backdrop

# In mm. A pixel, and the least blur, which hides the steps of a usual grid.
PIXEL = 2.0
BLUR = 4.0
# The blur of a sparser grid, in its steps.
BLUR_STEPS = 0.6
# The colours span this many factors of ten below the peak.
N_DECADES = 2


def draw_probability(axes: Sequence[Any], backdrop: Backdrop, expected: Array) -> None:
    """Draw the expected number of sources, summed along each view's line of sight.

    The scale is logarithmic, so that a vague source shows beside a sharp one.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm
    from scipy.ndimage import gaussian_filter
    from scipy.spatial import KDTree

    if not expected.any():
        return
    points = backdrop.placed(backdrop.points)
    steps = KDTree(points).query(points[expected > 0], [2])[0]
    blur = max(BLUR, BLUR_STEPS * np.median(np.nan_to_num(steps, posinf=0)))

    images = []
    extents = []
    for ax, (_, across, up) in zip(axes, VIEWS, strict=True):
        left, right = ax.get_xlim()
        bottom, top = ax.get_ylim()
        xs = np.arange(left, right, PIXEL)
        ys = np.arange(bottom, top, PIXEL)
        counts = np.histogramdd(points[:, [up, across]], [ys, xs], weights=expected)[0]
        images.append(gaussian_filter(counts, blur / PIXEL) * (10 / PIXEL) ** 2)
        extents.append((xs[0], xs[-1], ys[0], ys[-1]))
    top = max(image.max() for image in images)
    if not top > 0:  # all of it lies outside the views
        return

    norm = LogNorm(top / 10**N_DECADES, top, clip=True)
    cmap = colormaps["YlOrRd"]
    for ax, image, extent in zip(axes, images, extents, strict=True):
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        levels = np.asarray(norm(image))
        colours = cmap(levels)
        colours[..., 3] = 0.8 * np.sqrt(levels)
        ax.imshow(colours, origin="lower", extent=extent, interpolation="bilinear")
        ax.set(**limits)
    bar = axes[-1].inset_axes((1.03, 0.15, 0.04, 0.7))
    bar.figure.colorbar(ScalarMappable(norm, cmap), bar, label="Sources per cm²")
