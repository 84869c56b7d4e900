"""The record that the loaders return."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.typing import ArrayLike

from .._numerics.common.arrays import Array
from .._prepare.checks import check_points
from .._prepare.sources.anatomy import Anatomy
from .._prepare.sources.grid import Grid
from .._units import MM

# In mm. No point of the brain or the scalp has a larger MNI coordinate.
MAX_MNI = 130


# Heads compare by identity, since the fields hold arrays.
@dataclass(frozen=True, eq=False)
class Head:
    """A head under a sensor array, with its forward model.

    Attributes
    ----------
    info : mne.Info
        The sensors and the digitized points.
    forward : mne.Forward
        The free-orientation forward solution, in head coordinates. Its gain has
        shape (n_channels, 3 * n_locations) and, as in any forward read from a
        FIF file, single precision.
    bem : mne.bem.ConductorModel
        The conductor model that made ``forward``.
    trans : mne.transforms.Transform
        The transform from head to MRI coordinates.
    subject : str
        The name of the FreeSurfer subject.
    subjects_dir : pathlib.Path
        The folder that holds the subject's anatomy.
    distances : array, shape (n_points,) | None
        From :func:`~mne_altproj.make_template_head`, how far each good electrode lay
        from the scalp, in m; without EEG, each point of the head shape.

    Examples
    --------
    >>> head = datasets.load_template()
    >>> head.forward["nsource"]
    5124
    """

    info: mne.Info
    forward: mne.Forward
    bem: mne.bem.ConductorModel
    trans: mne.transforms.Transform
    subject: str
    subjects_dir: Path
    distances: Array | None = None

    def from_mni(self, xyz_mm: ArrayLike) -> Array:
        """Convert MNI coordinates to positions in this head.

        Parameters
        ----------
        xyz_mm : array-like, shape (3,) | (n, 3)
            MNI coordinates in mm. As in MNE and in a fit's table, they are MNI305,
            which lies within 4 mm of the MNI152 that most papers use.

        Returns
        -------
        pos : array, shape (3,) | (n, 3)
            The positions in the head frame, in m, such as ``known`` takes.

        Examples
        --------
        >>> head = datasets.load_template("eeg")
        >>> seeds = head.from_mni([[-40, -55, -12], [40, -55, -12]])
        >>> seeds.shape
        (2, 3)
        """
        points = check_points(xyz_mm, "xyz_mm")
        if np.abs(points).max(initial=0) > MAX_MNI:
            raise ValueError(
                f"xyz_mm has a coordinate of {np.abs(points).max():g}, which is "
                "outside the head. Give MNI coordinates in mm, and not voxel numbers."
            )
        if 0 < np.abs(points).max(initial=0) < MAX_MNI / MM:
            raise ValueError("xyz_mm seems to be in m. Give MNI coordinates in mm.")
        grid = Grid.from_forward(self.forward)
        to_mni = Anatomy.of(grid, self.subject, self.subjects_dir).to_mni
        assert to_mni is not None
        pos = apply_trans(np.linalg.inv(to_mni), points / MM)
        return np.reshape(pos, np.shape(xyz_mm))
