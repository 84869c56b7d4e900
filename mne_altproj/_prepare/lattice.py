"""Estimates on a grid that was made without an MRI, which MNE takes as discrete."""

from typing import Any

import mne
import numpy as np

from .._numerics.common.arrays import Array

# A point this fraction of a step off the lattice is on it, but for a file's rounding.
ON_LATTICE = 0.01


class GridEstimate(mne.VolSourceEstimate):
    """A volume source estimate whose ``as_volume`` also takes a discrete grid."""

    def as_volume(self, src: mne.SourceSpaces, *args: Any, **options: Any) -> Any:
        """Return a NIfTI image; of a discrete grid, in mm in the frame of ``src``."""
        if src.kind != "discrete":
            return super().as_volume(src, *args, **options)
        if args or options:
            raise ValueError("A grid without an MRI takes no option. Pass src alone.")
        import nibabel

        pos = np.vstack([s["rr"][v] for s, v in zip(src, self.vertices, strict=True)])
        voxels, affine = _lattice(1e3 * pos)
        volume = np.zeros((*voxels.max(axis=0) + 1, self.data.shape[1]))
        volume[tuple(voxels.T)] = self.data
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
