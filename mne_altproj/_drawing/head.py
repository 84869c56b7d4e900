"""Three views of a glass brain, of an MRI, or of the head's outline."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
from mne.transforms import apply_trans

from .._numerics.common.arrays import Array
from .._prepare.sources.anatomy import Anatomy
from .._units import MM
from .style import despine

# Each view's name, and the axes that run across and up it.
VIEWS = (("From above", 0, 1), ("From behind", 0, 2), ("From the right", 1, 2))
# The marks at the low and high end of the x and y axes.
SIDES = (("L", "R"), ("Back", "Front"))
# A source space that is narrower or shorter than this (mm) is no whole brain.
# A usual brain's ellipsoid, with this centre and these radii, is drawn around it.
WHOLE_MM = 85
BRAIN_CENTRE = (0, 10, 50)
BRAIN_RADII = (68, 86, 60)
# The corners of the glass brain.
MNI_BOX = (-75, -108, -70), (75, 75, 82)
# The scalp's height over the brain, the size of nose and ears, and the space around.
SCALP_MM = 13
NOSE_MM = 11
MARGIN_MM = 8
# The harmonics of an outline that are drawn. Higher ones show the grid's steps.
N_HARMONICS = 4


@dataclass(frozen=True)
class Backdrop:
    """What is drawn behind sources. With an MRI or a glass brain, only that is."""

    points: Array  # (n, 3), m, that fill the brain
    mri: tuple[Array, Array] | None = None  # an image, and the move from mm to voxels
    to_glass: Array | None = None  # (4, 4), from the points' frame to MNI152

    @classmethod
    def of(cls, anatomy: Anatomy) -> Self:
        """Choose the most that is known of a subject."""
        mri = anatomy.mri()
        is_glass = mri is None and find_spec("nilearn")
        return cls(anatomy.grid.pos, mri, anatomy.to_mni152 if is_glass else None)

    @property
    def linear(self) -> Array:
        """What turns and scales a step in the points' frame into the drawing's."""
        return np.eye(3) if self.to_glass is None else self.to_glass[:3, :3]

    def placed(self, pos: Array) -> Array:
        """Return where points (m) are drawn, in mm."""
        return MM * (pos if self.to_glass is None else apply_trans(self.to_glass, pos))


def draw_head(axes: Sequence[Any], backdrop: Backdrop, shown: Array) -> None:
    """Draw the views with room for some points (m); an MRI is cut at the first."""
    is_glass = backdrop.to_glass is not None
    shown = backdrop.placed(shown)
    brain = np.array(MNI_BOX) if is_glass else _brain(MM * backdrop.points)
    everything = np.vstack([brain, shown])
    low = everything.min(axis=0)
    high = everything.max(axis=0)
    half = (high - low).max() / 2 + MARGIN_MM + (SCALP_MM + NOSE_MM) * (not is_glass)
    limits = (low + high)[:, None] / 2 + [-half, half]
    centre = shown[0] if len(shown) else brain.mean(axis=0)
    frame = "MNI152" if is_glass else "Head"
    for ax, (title, across, up) in zip(axes, VIEWS, strict=True):
        depth = 3 - across - up
        if is_glass and find_spec("nilearn"):
            from nilearn.plotting.glass_brain import plot_brain_schematics

            plot_brain_schematics(ax, "xyz"[depth], alpha=0.55, zorder=0)
        elif backdrop.mri is not None:
            _draw_slice(ax, *backdrop.mri, centre, limits, across, up)
            through = " through source 1" * bool(len(shown))
            title += f"\nMRI{through}, at {'xyz'[depth]} = {centre[depth]:.0f}"
        elif not is_glass:
            _draw_outline(ax, brain, across, up)
        style = {"transform": ax.transAxes, "fontsize": "small", "va": "top"}
        style["color"] = "0.35" if backdrop.mri is None else "w"
        ax.text(0.03, 0.97, SIDES[across][0], ha="left", **style)
        ax.text(0.97, 0.97, SIDES[across][1], ha="right", **style)
        ax.set_title(title, fontsize="medium")
        ax.set(xlim=limits[across], ylim=limits[up], aspect="equal")
        ax.set_xlabel(f"{frame} {'xyz'[across]} (mm)")
        ax.set_ylabel(f"{frame} {'xyz'[up]} (mm)")
        despine(ax)


def _brain(points: Array) -> Array:
    """Return points (mm) that fill the brain, even if the source space is a part."""
    if np.ptp(points, axis=0)[:2].min() > WHOLE_MM:
        return points
    ways = np.random.default_rng(0).normal(size=(2000, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    return np.vstack([points, BRAIN_CENTRE + BRAIN_RADII * ways])


def _draw_outline(ax: Any, brain: Array, across: int, up: int) -> None:
    """Draw the smoothed hull of the brain, and a scalp with nose and ears around it."""
    from matplotlib.patches import Ellipse

    turns = np.exp(2j * np.pi * np.arange(120) / 120)
    flat = brain[:, [across, up]]
    order = np.arange(N_HARMONICS + 1)
    # The hull follows from how far it reaches in each direction, and the slope of that.
    reach = np.fft.rfft((flat @ [turns.real, turns.imag]).max(axis=0))[order]
    smooth, slope = (np.fft.irfft(x, len(turns)) for x in (reach, 1j * order * reach))
    hull = (smooth + 1j * slope) * turns
    scalp = hull + SCALP_MM * turns
    skin: dict[str, Any] = {"fc": "w", "ec": "0.4", "zorder": 0}
    for way, axis in ((1, across), (1j, up)):
        ends = (scalp / way).real
        if axis == 1:
            nose = scalp[ends.argmax()] + way * NOSE_MM * np.array([-1 - 2j, 1, 2j - 1])
            ax.fill(nose.real, nose.imag, **skin)
        for ear in scalp[[ends.argmin(), ends.argmax()]] if axis == 0 else []:
            ax.add_patch(Ellipse((ear.real, ear.imag), NOSE_MM, 3 * NOSE_MM, **skin))
    ax.fill(scalp.real, scalp.imag, **skin)
    ax.fill(hull.real, hull.imag, color="0.92", zorder=0)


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
    points[:, across] = xs.ravel()
    points[:, up] = ys.ravel()
    values = map_coordinates(volume, apply_trans(to_voxels, points).T, order=1)
    extent = (xs.min() - 0.5, xs.max() + 0.5, ys.min() - 0.5, ys.max() + 0.5)
    ax.imshow(values.reshape(xs.shape), "gray", origin="lower", extent=extent)
