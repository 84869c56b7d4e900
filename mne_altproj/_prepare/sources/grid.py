"""The searched locations, and source estimates on them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._files import PathLike
from ..._numerics.common.arrays import Array, distances
from .estimates import make_drawable

# Labels of the cortex, or names of regions with or without their atlas's file.
Labels: TypeAlias = (
    mne.Label
    | mne.BiHemiLabel
    | list[mne.Label | mne.BiHemiLabel]
    | str
    | list[str]
    | tuple[PathLike, str | list[str] | dict[str, int]]
    | None
)

Estimate: TypeAlias = (
    mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
)
VectorEstimate: TypeAlias = (
    mne.VectorSourceEstimate
    | mne.VolVectorSourceEstimate
    | mne.MixedVectorSourceEstimate
)

HEMISPHERES = ("lh", "rh")
# A scaled template is named by this and its size in percent.
TEMPLATE = "fsaverage5-scaled"
ESTIMATES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


@dataclass(frozen=True)
class Grid:
    """Locations of a forward's source spaces, in its order."""

    kind: str  # a key of ESTIMATES
    subject: str | None
    n_spaces: int
    space: Array  # (n,), the source space of each location
    vertex: Array  # (n,), its vertex number there
    pos: Array  # (n, 3), m, head frame
    mri_to_head: Array  # (4, 4)

    @classmethod
    def from_forward(cls, forward: mne.Forward) -> Self:
        """Read the locations of a forward."""
        src = forward["src"]
        surfaces = sum(space["type"] == "surf" for space in src)
        kind = {0: "volume", len(src): "surface"}.get(surfaces, "mixed")
        spaces = np.arange(len(src))
        n_spaces = len(src)
        if kind == "surface" and len(src) == 1:  # an estimate has both hemispheres
            spaces[0] = src[0]["id"] == FIFF.FIFFV_MNE_SURF_RIGHT_HEMI
            n_spaces = len(HEMISPHERES)
        return cls(
            kind=kind,
            subject=src[0].get("subject_his_id"),
            n_spaces=n_spaces,
            space=np.repeat(spaces, [len(space["vertno"]) for space in src]),
            vertex=np.concatenate([space["vertno"] for space in src]).astype(int),
            pos=to_head(forward, forward["source_rr"], move=True),
            mri_to_head=np.array(forward["mri_head_t"]["trans"], float),
        )

    @property
    def vertices(self) -> list[Array]:
        """The vertex numbers in each source space."""
        return [self.vertex[self.space == i] for i in range(self.n_spaces)]

    @property
    def middle(self) -> Array:
        """The middle of the box around the locations."""
        return np.array([x.min() + x.max() for x in self.pos.T]) / 2

    def subset(self, index: Array) -> Self:
        """Keep some locations."""
        return replace(
            self,
            space=self.space[index],
            vertex=self.vertex[index],
            pos=self.pos[index],
        )

    def of_points(self, pos: Array) -> Self:
        """Return a source space of just some points, in the same frames."""
        numbers = np.arange(len(pos))
        return replace(self, space=0 * numbers, vertex=numbers, pos=pos.copy())

    def nearest(self, pos: Array) -> int:
        """Return the location that is nearest to a point."""
        return int(distances(self.pos, pos).argmin())

    def within(self, labels: Any) -> Array:
        """Return the locations that lie in any of some of MNE's labels."""
        inside = np.zeros(len(self.pos), bool)
        listed: Any = labels if isinstance(labels, list | tuple) else [labels]
        for label in listed:
            self._check_label(label)
            halves = [label.lh, label.rh] if label.hemi == "both" else [label]
            for half in halves:
                on_side = self.space == HEMISPHERES.index(half.hemi)
                inside |= on_side & np.isin(self.vertex, half.vertices)
        if not inside.any():
            raise ValueError(
                "The label holds no source of this forward. Use a larger label or a "
                "denser source space, and check that both are of the same subject."
            )
        return np.flatnonzero(inside)

    @property
    def mri_pos(self) -> Array:
        """The locations in the MRI frame, in m."""
        return np.array(apply_trans(np.linalg.inv(self.mri_to_head), self.pos))

    def _check_label(self, label: Any) -> None:
        if not isinstance(label, mne.Label | mne.BiHemiLabel):
            raise TypeError(
                f"label must be an mne.Label or a list of them, not {label!r}. "
                "Read it with mne.read_label or mne.read_labels_from_annot."
            )
        if self.kind == "volume":
            raise ValueError(
                "A label needs a cortical source space. To search part of a volume, "
                "name its regions, as in label='Fusiform_L' on a template."
            )
        if label.subject and self.subject and label.subject != self.subject:
            raise ValueError(
                f"The label is of subject {label.subject!r} and the forward of "
                f"{self.subject!r}. Use label.morph to move it."
            )

    def estimate(
        self,
        data: Array,
        tmin: float = 0.0,
        tstep: float = 1.0,
        *,
        at: Array | None = None,
        columns: Sequence[str] = (),
    ) -> Estimate | VectorEstimate:
        """Wrap data of shape (n, n_times) or (n, 3, n_times) as a source estimate.

        The data are ``at`` some locations, or all. If their ``columns`` are no times,
        they have names.
        """
        vertices = (self if at is None else self.subset(at)).vertices
        stc = ESTIMATES[self.kind][data.ndim == 3](
            data, vertices, tmin=tmin, tstep=tstep, subject=self.subject
        )
        make_drawable(stc, self.vertices, columns)
        return stc


def to_head(forward: mne.Forward, points: Array, *, move: bool) -> Array:
    """Copy a forward's points (``move``) or directions into the head frame."""
    points = np.array(points, float)
    if forward["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        return apply_trans(forward["mri_head_t"], points, move=move)
    return points


def template_name(scale: float) -> str:
    """Return the subject's name for the template at some scale."""
    return f"{TEMPLATE}{round(100 * scale)}"


def template_scale(subject: str | None) -> float | None:
    """Return a template's scale, and None for any other subject."""
    found = re.fullmatch(rf"{TEMPLATE}(\d+)", subject or "")
    return int(found[1]) / 100 if found else None
