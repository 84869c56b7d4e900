"""The candidates of a search, each with the ways in which a source there may differ."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..common.arrays import Array, chunks
from ..common.blocks import (
    SILENT,
    gram,
    is_radial,
    orthonormal,
    orthonormalizer,
    strength,
)
from ..search.alternating import Seed, Source
from ..search.dictionary import Dictionary
from .head import HeadFields, unit_blocks
from .priors import place_prior

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# In m. The radius of a large patch of cortex.
REACH = 0.016
# H keeps an axis for every so many dimensions, out of so many topographies.
DIMENSIONS_PER_AXIS = 5
N_AROUND = 60
# The topographies from all over that a scan starts with: one place in 12 mm or so.
N_COARSE = 2400
# The likelihood of a barely significant source falls by this many factors of e as its
# fit falls from one to zero. So many topographies measure how many candidates share it.
SHARPNESS = 6.0
N_PROBES = 200
# A coarser grid than a search's reach still gives it a cube's neighbours.
MIN_NEIGHBOURS = 9
# The sites and the sampler's rows that are kept for later fits: 10 MB or so of each.
KEPT_SITES = 300
KEPT_ROWS = 600


@dataclass(frozen=True, eq=False)
class Site:
    """A candidate's j dipoles, each with k directions and a time course of its own."""

    index: int
    pos: Array  # (3,), m, in the head frame
    rows: Array  # (j, k + r, m): orthonormal directions, then F, for H = F'F
    sizes: Array  # (j, k), each direction's field for a moment of random direction
    faint: Array  # (j, k), the directions that a moment is expected to do without
    whitened: Array  # (j, k, rank), the directions with all their dimensions

    @classmethod
    def of(
        cls,
        index: int,
        pos: Array,
        dipoles: Array,
        around: Array,
        head: HeadFields,
        *,
        radial: bool,
    ) -> Self:
        """Describe whitened blocks (j, k, rank), given the unit blocks around them."""
        turns, sizes, directions = np.linalg.svd(
            dipoles @ head.axes.T, full_matrices=False
        )
        seen = sizes > SILENT * sizes.max()
        directions *= seen[..., None]
        whitened = turns.mT @ dipoles / np.where(seen, sizes, np.inf)[..., None]
        faint = is_radial(sizes) & radial
        sizes = seen * sizes / np.linalg.norm(sizes, axis=1, keepdims=True).clip(1e-300)
        own = directions[seen & ~faint]
        extent = _extent(around, orthonormal(own) if len(dipoles) > 1 else own)
        rows = np.concatenate([directions, np.tile(extent, (len(sizes), 1, 1))], axis=1)
        return cls(index, pos, rows, sizes, faint & seen, whitened)

    @property
    def directions(self) -> Array:
        """The topography of each direction, shape (j, k, m)."""
        return self.rows[:, : self.sizes.shape[1]]

    def source(self, ori: Array) -> Source:
        """Return the source whose dipoles have the orientations (j, k)."""
        fields = (ori[:, None] @ self.whitened)[:, 0]
        return Source(self.index, np.linalg.qr(fields[fields.any(axis=1)].T)[0].T)


def _extent(around: Array, own: Array) -> Array:
    """Return F (r, m): how the topographies around differ from orthonormal rows."""
    m = own.shape[1]
    rows = around.reshape(-1, m).astype(float)
    rows -= rows @ own.T @ own
    extent = np.zeros((m // DIMENSIONS_PER_AXIS, m))
    if len(rows) > m:
        variances, axes = np.linalg.eigh(rows.T @ rows)
        principal = np.sqrt(variances.clip(0))[:, None] * axes.T
    else:  # the smaller of the two eigenproblems is quicker
        principal = np.linalg.eigh(rows @ rows.T)[1].T @ rows
    leading = principal[::-1][: len(extent)]
    extent[: len(leading)] = leading
    return extent / max(np.vdot(extent, extent) ** 0.5, SILENT)


@dataclass(frozen=True)
class Space:
    """The candidates of a dictionary, on the axes of a head."""

    dictionary: Dictionary
    head: HeadFields
    whole: bool = False  # whether each row of a candidate has its own time course
    radial: bool = False  # whether a dipole's faintest direction is doubted

    def __getstate__(self) -> dict[str, Any]:
        kept = (*self.__dataclass_fields__, "_normalized")
        return {name: getattr(self, name) for name in kept}

    @property
    def blocks(self) -> Array:
        """Every candidate's topographies, with unit size, (n, k, m), in float32."""
        return self._normalized[0]

    @cached_property
    def sensor_energies(self) -> Array:
        """The energy at the sensors of a dipole of each block, shape (n,)."""
        n, k, m = self.blocks.shape
        size = np.abs(self.head.to_sensors).max()  # or float32 could underflow
        to_sensors = self.head.to_sensors / size
        metric = (to_sensors @ to_sensors.T).astype(np.float32)
        energies = np.empty(n)
        for part in chunks(n, k * m):
            rows = self.blocks[part].reshape(-1, m)
            energies[part] = np.vecdot(rows @ metric, rows).reshape(-1, k).sum(axis=1)
        return size**2 * energies.clip(0) / self.dictionary.n_dipoles

    @cached_property
    def log_prior(self) -> Array:
        """The log of each candidate's prior probability, over the mean one's."""
        energies = self._normalized[1]
        logs = np.full(len(energies), -np.inf)
        logs[self.usable] = np.log(place_prior(energies[self.usable]))
        return logs

    @cached_property
    def _normalized(self) -> tuple[Array, Array]:
        """The blocks, and the energy that each had."""
        # In SI units, whitened fields could overflow in float32.
        size = np.abs(self.dictionary.blocks(self.usable[:1])).max()
        axes = (self.head.axes / size).astype(np.float32)
        candidates = self.dictionary.candidates.along(axes)
        n, k, m = candidates.shape
        blocks = np.empty((n, k, m), np.float32)
        energies = np.empty(n)
        with np.errstate(invalid="ignore"):  # a field that is not finite is left out
            for part in chunks(n, k * self.head.axes.shape[1]):
                fields = candidates.blocks(part)
                energies[part] = np.einsum("nkm,nkm->n", fields, fields)
                blocks[part] = unit_blocks(fields)
        return blocks, energies

    @cached_property
    def usable(self) -> Array:
        """The candidates that have a field."""
        return np.flatnonzero(self.dictionary.usable)

    @cached_property
    def coarse(self) -> Array:
        """Candidates from all over. A k-d tree lists neighbours side by side."""
        step = max(1, round(len(self.usable) * self.dictionary.k / N_COARSE))
        return self.usable[self._tree.indices[::step]]

    @property
    def dipoles_each(self) -> int:
        """The dipoles of a site, each of which has its own time course."""
        return len(self.site(int(self.usable[0])).sizes)

    @property
    def n_extent_axes(self) -> int:
        """The rows r of each candidate's F."""
        return len(self.head.axes) // DIMENSIONS_PER_AXIS

    @cached_property
    def probes(self) -> Array:
        """Fewer candidates from all over."""
        step = 1 + len(self.usable) // N_PROBES
        return self.usable[self._tree.indices[step // 2 :: step]]

    @cached_property
    def step(self) -> float:
        """The usual distance (m) from a candidate to its nearest neighbours."""
        apart = self._tree.query(self.dictionary.pos[self.probes], [2])[0]
        return float(np.median(np.nan_to_num(apart, posinf=0)))

    def n_distinct(self, whitener: Array) -> float:
        """Return N, the candidates that differ in some noise (equation 4)."""
        probes = self.probes
        _, k, m = self.blocks.shape
        whitener = (whitener / np.abs(whitener).max()).astype(np.float32)
        blocks = self.blocks[np.r_[probes, self.coarse]].reshape(-1, m) @ whitener.T
        blocks = blocks.reshape(-1, k, m)
        grams = gram(blocks)
        unit = orthonormalizer(grams, strength(grams)).astype(np.float32)
        unit = unit[:, : k - self.radial] @ blocks
        along = unit[len(probes) :].reshape(-1, m) @ unit[: len(probes), 0].T
        fits = np.sum(along.reshape(len(self.coarse), -1, len(probes)) ** 2, axis=1)
        return float(1 / np.mean(np.exp(-SHARPNESS * (1 - fits.clip(max=1)))))

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.dictionary.pos[self.usable])

    @cached_property
    def _sites(self) -> dict[int, Site]:
        return {}

    @cached_property
    def _rows(self) -> dict[int, Array]:
        return {}

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """What others work out from these candidates alone, for later fits."""
        return {}

    def within(self, centre: Array, reach: float) -> Array:
        """Return the candidates within a distance (m) of a point."""
        near = self._tree.query_ball_point(centre, reach, return_sorted=True)
        return self.usable[near]

    def around(self, index: int, reach: float) -> Array:
        """Return the candidates within a distance (m) of one."""
        centre = self.dictionary.pos[index]
        near = self._tree.query_ball_point(centre, reach, return_sorted=True)
        if len(near) < MIN_NEIGHBOURS:
            n = min(MIN_NEIGHBOURS, len(self.usable))
            near = np.ravel(self._tree.query(centre, n)[1])
        return self.usable[near]

    def site(self, index: int) -> Site:
        """Return a candidate as the likelihood takes it."""
        site = self._sites.get(index)
        if site is None:
            block = self.dictionary.candidates.blocks(np.array([index]))[0]
            if self.whole:
                _, sizes, axes = np.linalg.svd(block, full_matrices=False)
                dipoles = (axes * (sizes > SILENT * sizes[0])[:, None])[:, None]
            else:
                dipoles = block.reshape(self.dictionary.n_dipoles, -1, block.shape[1])
            if len(self._sites) >= KEPT_SITES:
                self._sites.clear()
            site = self._site(index, dipoles)
            self._sites[index] = site
        return site

    def site_like(self, source: Source) -> Site:
        """Return a fixed source, with the extent of the candidate most like it."""
        along = self.blocks @ (self.head.axes @ source.topographies[0]).astype("f4")
        index = int(np.vecdot(along, along).argmax())
        _, k, rank = self.site(index).whitened.shape
        fields = source.topographies[:, None]  # (j, 1, rank)
        if isinstance(source, Seed):
            _, sizes, axes = np.linalg.svd(source.block, full_matrices=False)
            fields = (sizes[:, None] * axes)[None, :k]
        dipoles = np.zeros((len(fields), k, rank))
        dipoles[:, : fields.shape[1]] = fields
        return self._site(index, dipoles)

    def rows(self, index: int) -> Array:
        """Return each dipole's principal fields L at a candidate, and then its F.

        The shape is (n_dipoles, k + r, m), for the extent H = F'F.
        """
        if index not in self._rows:
            if len(self._rows) >= KEPT_ROWS:
                self._rows.clear()
            self._rows[index] = self._principal_rows(index)
        return self._rows[index]

    def _principal_rows(self, index: int) -> Array:
        own = self.blocks[index].astype(float)
        _, sizes, directions = np.linalg.svd(own, full_matrices=False)
        is_kept = sizes > SILENT * sizes[0]
        if self.radial:
            is_kept &= ~is_radial(sizes)
        extent = _extent(self._patch(index), directions[is_kept])
        n_dipoles = self.dictionary.n_dipoles
        if n_dipoles == 1:
            return np.concatenate([sizes[:, None] * directions, extent])[None]
        dipoles = own.reshape(n_dipoles, -1, own.shape[1])
        dipoles = np.linalg.eigh(dipoles @ dipoles.mT)[1].mT @ dipoles
        return np.concatenate([dipoles, np.tile(extent, (n_dipoles, 1, 1))], axis=1)

    def _patch(self, index: int) -> Array:
        """Return some of the blocks that a source centred at a candidate may cover."""
        near = self.around(index, REACH)
        return self.blocks[near[:: 1 + len(near) * self.dictionary.k // N_AROUND]]

    def _site(self, index: int, dipoles: Array) -> Site:
        pos = self.dictionary.pos[index]
        around = self._patch(index)
        return Site.of(index, pos, dipoles, around, self.head, radial=self.radial)
