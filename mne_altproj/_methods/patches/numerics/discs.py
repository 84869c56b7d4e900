"""The candidates of a patch search: geodesic discs of uniform current density."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ...._numerics.common.arrays import Array
from ...._numerics.geometry.cortex import Cortex
from ...._numerics.search.candidates import StoredTopographies
from ...._numerics.search.dictionary import Dictionary

# The most memory that a dictionary may take. A full-resolution cortex under 306
# channels takes about 1.5 GB.
MAX_BYTES = 4e9
# A field is kept twice in float32; a member has a flag and an index, once more
# while they are gathered.
FIELD_BYTES = 8
MEMBER_BYTES = 10
# More centres than this in one cube mean a fine mesh, where long paths are costly.
CROWDED = 300


@dataclass(frozen=True)
class Discs:
    """Discs on a cortex, and their whitened fields."""

    cortex: Cortex
    cells: Array  # (n_locations, rank), float32: each cell's field at one density
    density: float  # that density, in A·m/m²
    centre: Array  # (n_discs,)
    members: sparse.csr_array  # (n_discs, n_locations), boolean
    dictionary: Dictionary
    radii: tuple[float, ...]  # m

    @property
    def max_area(self) -> float:
        """The area (m²) of a flat disc of the largest radius."""
        return np.pi * max(self.radii) ** 2

    @staticmethod
    def plan(cortex: Cortex, radii: Sequence[float], rank: int) -> Array:
        """Return which locations are centres at each radius, if memory allows."""
        is_centre = np.zeros((len(radii), len(cortex.pos)), bool)
        size = 0.0
        for row, radius in zip(is_centre, radii, strict=True):
            row[cortex.centres(radius)] = True
            fraction = min(1, np.pi * radius**2 / cortex.areas.sum())
            size += row.sum() * (
                FIELD_BYTES * rank + MEMBER_BYTES * fraction * len(row)
            )
            if size > MAX_BYTES:
                raise ValueError(
                    f"The patch dictionary would take over {MAX_BYTES / 1e9:g} GB. Use "
                    "fewer radii, a label or a coarser source space."
                )
        return is_centre

    @classmethod
    def build(
        cls,
        cortex: Cortex,
        topographies: Array,
        radii: Sequence[float],
        is_centre: Array,
        progress: Callable[[Iterable[Array], int], Iterable[Array]],
    ) -> Self:
        """Find the discs' members, and sum their unit dipoles' ``fields`` by area."""
        cells = topographies * cortex.areas[:, None]
        density = 1 / float(np.abs(cells).max() or 1)
        cells = (density * cells).astype(np.float32)
        sums = np.empty((is_centre.sum(), cells.shape[1]), np.float32)
        reach = np.max(is_centre * np.c_[list(radii)], axis=0)
        centre = []
        members = []
        done = 0
        cubes = list(_groups(cortex, np.array(is_centre.any(axis=0)), reach))
        for cube in progress(cubes, len(cubes)):
            around, paths = cortex.distances(cube, reach[cube])
            row, size = np.nonzero(is_centre[:, cube].T)
            inside = paths[row] <= np.take(radii, size)[:, None]
            # On a coarse grid, several radii give one disc.
            counts = np.count_nonzero(inside, axis=1)
            new = np.r_[True, (np.diff(row) != 0) | (np.diff(counts) != 0)]
            columns = around.astype(np.int32)[np.flatnonzero(inside[new]) % len(around)]
            starts = np.r_[0, np.cumsum(counts[new])].astype(np.int32)
            layout = np.ones(len(columns), bool), columns, starts
            members.append(sparse.csr_array(layout, (len(starts) - 1, len(cells))))
            centre.append(cube[row[new]])
            sums[done : done + len(starts) - 1] = members[-1] @ cells
            done += len(starts) - 1
        # Sums of unlike size would make the small ones count as having no field.
        joined = sparse.vstack(members, "csr")
        weights = (cortex.areas / cortex.areas.mean()).clip(1e-9)
        sizes = (joined @ weights)[:, None]
        sums[:done] /= sizes
        centres_of_mass = joined @ (weights[:, None] * cortex.pos) / sizes
        dictionary = Dictionary.build(
            StoredTopographies(sums[:done, None]), centres_of_mass
        )
        centres = np.concatenate(centre)
        return cls(cortex, cells, density, centres, joined, dictionary, tuple(radii))

    def outline(self, index: int) -> Array:
        """Return a disc's locations."""
        return self.members.indices[slice(*self.members.indptr[index : index + 2])]

    def near(self, index: int, reach: float) -> Array:
        """Return the usable discs whose centres lie within ``reach`` of one's."""
        pos = self.cortex.pos
        close = np.linalg.norm(pos - pos[self.centre[index]], axis=1) <= reach
        return np.flatnonzero(close[self.centre] & self.dictionary.usable)

    def touching(self, index: Array) -> Array:
        """Return which of some discs overlap or border on each other."""
        members = self.members[index].astype(np.float32)
        grown = members + members @ self.cortex.graph
        return (grown @ members.T).toarray() > 0


def _groups(cortex: Cortex, is_centre: Array, reach: Array) -> Iterator[Array]:
    """Yield centres that lie close together and, if crowded, reach equally far."""
    for cube in cortex.cubes():
        cube = cube[is_centre[cube]]
        if len(cube) > CROWDED:
            yield from (cube[reach[cube] == far] for far in np.unique(reach[cube]))
        elif len(cube):
            yield cube
