"""What is known of the brain behind a source space: MNI coordinates, regions, MRI."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._files import PathLike
from ..._numerics.common.arrays import Array
from ..._units import MM
from .atlas import (
    aal_names,
    cortical_labels,
    cortical_names,
    in_hemisphere,
    read_mgh,
    region_names,
)
from .grid import Grid, template_scale

# FreeSurfer's averages, whose MRI frame is MNI305.
AVERAGES = ("fsaverage", *(f"fsaverage{level}" for level in range(3, 7)))
# In m. A point this near a vertex is that vertex.
ON_THE_CORTEX = 1e-4
# From MNI305, which MNE and our tables have, to MNI152; in m. It is FreeSurfer's
# (surfer.nmr.mgh.harvard.edu/fswiki/CoordinateSystems), and moves points by up to 4 mm.
TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)


@dataclass(frozen=True)
class Anatomy:
    """A source space's subject."""

    grid: Grid
    to_mni: Array | None  # (4, 4), from the head frame to MNI305; both in m
    subject: str | None = None  # None unless the user asks for the subject's files
    subjects_dir: PathLike | None = None

    @classmethod
    def of(cls, grid: Grid, subject: str | None, subjects_dir: PathLike | None) -> Self:
        """Read the subject's own files if either is named. A template needs none."""
        is_asked = subject is not None or subjects_dir is not None
        subject = subject or grid.subject
        scale = 1.0 if subject in AVERAGES else template_scale(subject)
        to_mni = None
        if scale:
            to_mni = np.linalg.inv(grid.mri_to_head @ np.diag([scale] * 3 + [1]))
        elif is_asked:
            if subject is None:
                raise ValueError("The source space names no subject. Pass subject too.")
            trans = mne.transforms.Transform("mri", "head", grid.mri_to_head)
            corners = np.eye(4, 3)
            mni = mne.head_to_mni(corners, subject, trans, subjects_dir, verbose=False)
            to_mni = np.eye(4)
            to_mni[:3] = np.c_[(mni[:3] - mni[3]).T, mni[3]] / MM
        return cls(grid, to_mni, subject if is_asked else None, subjects_dir)

    @classmethod
    def to_draw(cls, grid: Grid, subjects_dir: PathLike | None) -> Self:
        """Return the anatomy for a figure, for which an MRI alone will do."""
        try:
            return cls.of(grid, None, subjects_dir)
        except (OSError, ValueError, RuntimeError) as error:
            bare = cls(grid, None, grid.subject, subjects_dir)
            if bare.mri() is None:
                raise FileNotFoundError(
                    f"There is no MRI of the subject {grid.subject} in {subjects_dir}, "
                    "and no transform to MNI. Check subjects_dir, or leave it out."
                ) from error
            return bare

    @classmethod
    def in_subjects_dir(cls, grid: Grid) -> Self:
        """Return the anatomy as far as ``SUBJECTS_DIR`` has it."""
        try:
            return cls.of(grid, grid.subject, None)
        except (OSError, ValueError, RuntimeError, KeyError):
            return cls(grid, None, grid.subject)

    @property
    def to_mni152(self) -> Array | None:
        """The transform from the head frame to that of atlas and glass brain."""
        return None if self.to_mni is None else TO_MNI152 @ self.to_mni

    def regions(self, pos: Array) -> list[str] | None:
        """Name the region of each point (m, head frame), if any atlas applies."""
        if self.subject is not None:
            own = region_names(self._in_mri(pos), self.subject, self.subjects_dir)
            if own is not None:
                return own
        return self.aal_regions(pos)

    def aal_regions(self, pos: Array) -> list[str] | None:
        """Name each point's region in the AAL atlas, if its MNI place is known."""
        if self.to_mni is None:
            return None
        names = aal_names(apply_trans(self.to_mni152, pos))
        if not names or self.grid.kind not in ("surface", "mixed"):
            return names
        return list(map(in_hemisphere, names, self._hemispheres(pos)))

    def _hemispheres(self, pos: Array) -> Array:
        """Return 0 for points of the left cortex, 1 for the right, and else -1."""
        from scipy.spatial import KDTree

        apart, nearest = KDTree(self.grid.pos).query(pos)
        spaces = self.grid.space[nearest]
        return np.where((apart < ON_THE_CORTEX) & (spaces < 2), spaces, -1)

    def cortical_regions(self, pos: Array) -> list[str]:
        """Name each point's region in the subject's parcellation of the cortex."""
        labels = cortical_labels(self.subject, self.subjects_dir)
        return cortical_names(self._in_mri(pos), labels)

    def _in_mri(self, pos: Array) -> Array:
        return np.array(apply_trans(np.linalg.inv(self.grid.mri_to_head), pos))

    def mri(self) -> tuple[Array, Array] | None:
        """Return the T1 image, and the transform from the head frame (mm) to voxels."""
        # A template's image is nobody's own, and its glass brain shows all sources.
        is_template = self.subject == "fsaverage5" or template_scale(self.subject)
        if self.subjects_dir is None or is_template:
            return None
        path = Path(self.subjects_dir).expanduser() / str(self.subject) / "mri/T1.mgz"
        if not path.is_file():
            return None
        image = read_mgh(path)
        mri_to_head = self.grid.mri_to_head.copy()
        mri_to_head[:3, 3] *= MM
        to_voxels = np.linalg.inv(mri_to_head @ image.header.get_vox2ras_tkr())
        return image.get_fdata(dtype=np.float32), to_voxels
