"""Source estimates that MNE can draw and export as they are.

MNE's methods expect data at every location, most of it not zero, and columns that are
times. Ours are sparse, or have a column for each source. The methods are therefore
wrapped on each instance. A subclass would not do: MNE refuses arithmetic between
estimates of different classes.
"""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import mne
import numpy as np

from ..._numerics.common.arrays import Array

# MNE's colour scale starts at the 96th percentile, which is zero in a sparser estimate.
SPARSE = 0.04
# Its limits are then these fractions of the peak, between which colours fade in.
SPARSE_LIMITS = np.array([0.01, 0.1, 1.0])
# A point this fraction of a step off the lattice is on it, but for a file's rounding.
ON_LATTICE = 0.01


def make_drawable(stc: Any, vertices: list[Array], columns: Sequence[str]) -> None:
    """Wrap an estimate's methods, given the vertices of its whole source space.

    ``columns`` has their names, unless they are times.
    """
    stc.plot = partial(_plot, stc, "plot", vertices, columns)
    if isinstance(stc, mne.VolSourceEstimate | mne.VolVectorSourceEstimate):
        stc.plot_3d = partial(_plot, stc, "plot_3d", vertices, columns)
        stc.as_volume = partial(_as_volume, stc, vertices)


def _whole(stc: Any, vertices: list[Array], src: Any) -> Any:
    """Return a plain copy on all vertices, of ``src`` if that is given."""
    if isinstance(src, mne.SourceSpaces) and len(src) == len(vertices):
        vertices = [space["vertno"] for space in src]
    pairs = list(zip(stc.vertices, vertices, strict=True))
    if not all(np.isin(own, every).all() for own, every in pairs):
        raise ValueError(
            "The estimate has vertices that src lacks. Pass the source space of the "
            "forward that was fitted, as in forward['src']."
        )
    is_own = np.concatenate([np.isin(every, own) for own, every in pairs])
    data = np.zeros((len(is_own), *stc.data.shape[1:]), stc.data.dtype)
    data[is_own] = stc.data
    return type(stc)(data, list(vertices), stc.tmin, stc.tstep, stc.subject)


def _plot(
    stc: Any,
    name: str,
    vertices: list[Array],
    columns: Sequence[str],
    /,
    *args: Any,
    **options: Any,
) -> Any:
    method = getattr(type(stc), name)
    signature = inspect.signature(method)
    given = signature.bind(stc, *args, **options).arguments
    del given["self"]
    whole = _whole(stc, vertices, given.get("src"))

    peak = np.abs(whole.data).max(initial=0)
    is_sparse = np.count_nonzero(whole.data) < SPARSE * whole.data.size
    if given.get("clim", "auto") == "auto" and is_sparse and peak > 0:
        is_signed = whole.data.ndim == 2 and whole.data.min() < 0
        key = "pos_lims" if is_signed else "lims"
        given["clim"] = {"kind": "value", key: peak * SPARSE_LIMITS}
    if not columns:
        return method(whole, **given)
    column_name = partial(_column_name, columns)
    if "time_label" in signature.parameters:
        return method(whole, **{"time_label": column_name} | given)

    from matplotlib import pyplot as plt

    fig = method(whole, **given | {"show": False})
    (ax,) = (ax for ax in fig.axes if ax.get_xlabel() == "Time (s)")
    ax.lines[0].set(linestyle="", marker="o")
    ax.set_xticks(whole.times, map(column_name, whole.times))
    ax.set(xlabel="", xlim=whole.times[[0, -1]] + [-0.5, 0.5])
    if given.get("show", True) and plt.get_backend().lower() != "agg":
        plt.show()
    return fig


def _column_name(columns: Sequence[str], time: float) -> str:
    """Name the column at a "time", if the user has not made it into another."""
    return dict(enumerate(columns)).get(round(time), "")


def source_names(n: int) -> list[str]:
    """Return the names of one column for each of n sources."""
    return [f"Source {i + 1}" for i in range(n)]


def _as_volume(
    stc: Any, vertices: list[Array], /, src: Any, *args: Any, **options: Any
) -> Any:
    whole = _whole(stc, vertices, src)
    if src.kind != "discrete":
        return whole.as_volume(src, *args, **options)
    if options.get("mri_resolution") or any(args[1:2]):
        raise ValueError("This grid has no MRI. Leave out mri_resolution.")
    return _lattice_image(whole.magnitude() if whole.data.ndim == 3 else whole, src)


def _lattice_image(stc: mne.VolSourceEstimate, src: mne.SourceSpaces) -> Any:
    """Return a NIfTI image of a grid that has no MRI, in mm in the frame of ``src``."""
    import nibabel

    pos = np.vstack([space["rr"][space["vertno"]] for space in src])
    voxels, affine = _lattice(1e3 * pos)
    volume = np.zeros((*voxels.max(axis=0) + 1, stc.data.shape[1]))
    volume[tuple(voxels.T)] = stc.data
    return nibabel.Nifti1Image(volume, affine)


def _lattice(pos: Array) -> tuple[Array, Array]:
    """Return each point's voxel, and the affine from voxels to positions."""
    from scipy.spatial import KDTree

    neighbours = KDTree(pos).query(pos, min(7, len(pos)))
    inner = np.reshape(neighbours[1], (len(pos), -1))
    offsets = pos[inner[:, 1:]] - pos[:, None]
    # A point with all six neighbours has a step along each axis, both ways.
    steps = offsets[np.linalg.norm(offsets, axis=2).sum(axis=1).argmin()]
    if len(steps) == 6:
        axes = steps[steps.argmax(axis=0)].T
        voxels = np.linalg.lstsq(axes, (pos - pos[0]).T)[0].T
        if np.abs(voxels - voxels.round()).max() < ON_LATTICE and np.linalg.det(axes):
            first = voxels.round().min(axis=0)
            affine = np.eye(4)
            affine[:3] = np.c_[axes, pos[0] + axes @ first]
            return (voxels.round() - first).astype(int), affine
    raise ValueError(
        "The points of src are no regular grid, so they make no image. Use "
        "mne.setup_volume_source_space with a spacing."
    )
