"""Spatial filters for places all over the head, and the power that they pass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.blocks import SILENT, gram, orthonormalizer, strength, top_eigenvalue
from .space import Space

# The sensors' share beside widespread activity, in filters that no data have shaped.
ROUGHNESS = 0.2


@dataclass(frozen=True)
class Filters:
    """Spatial filters for n places, with up to k directions each."""

    rows: Array  # (n, k, m); a silent direction is zero
    axes: Array  # (m, rank), which take whitened data to the filters' dimensions

    @classmethod
    def of(cls, space: Space, *, is_own: bool) -> Self:
        """Return orthonormal filters for a space's probes, along their principal axes.

        A covariance that the data gave suits them better than it would new noise. The
        filters are then those of widespread activity, which owe nothing to the data,
        and nor do their dimensions.
        """
        key = "filters", is_own
        if key not in space.derived:
            space.derived[key] = cls._of_probes(space, is_own)
        return space.derived[key]

    @classmethod
    def _of_probes(cls, space: Space, is_own: bool) -> Self:
        head = space.head.unweighted if is_own else space.head
        blocks = space.dictionary.blocks(space.probes) @ head.axes.T
        if is_own:
            blocks = blocks @ np.linalg.inv(head.widespread + ROUGHNESS * head.rough)
        _, sizes, axes = np.linalg.svd(blocks, full_matrices=False)
        return cls(axes * (sizes > SILENT * sizes[:, :1])[..., None], head.axes)

    @cached_property
    def flat(self) -> Array:
        """All filters that are not silent, shape (n_filters, m)."""
        return self.rows[self.rows.any(axis=2)]

    @cached_property
    def n_independent(self) -> float:
        """The number of independent filters that all these are worth."""
        flat = self.flat
        return float(len(flat) ** 2 / np.sum((flat.T @ flat) ** 2))

    def in_units_of(self, noise: Array) -> Self:
        """Return filters that pass unit power of some noise (m, m) in any direction."""
        grams = gram(self.rows @ np.linalg.cholesky(noise))
        return replace(self, rows=orthonormalizer(grams, strength(grams)) @ self.rows)

    def powers(self, covariances: Array) -> Array:
        """Return each filter's power in covariances (..., m, m), (..., n_filters)."""
        flat = self.flat.astype(covariances.dtype)
        return np.vecdot(flat @ covariances, flat).clip(np.finfo(flat.dtype).tiny)

    def peaks(self, covariances: Array) -> Array:
        """Return the most power at any place and direction, for each of (n, m, m)."""
        rows = self.rows.astype(covariances.dtype)
        passed = rows.reshape(-1, rows.shape[2]) @ covariances
        passed = passed.reshape(-1, *rows.shape)
        grams = np.vecdot(passed[:, :, :, None], rows[:, None])
        if rows.shape[1] in (2, 3):
            return top_eigenvalue(np.moveaxis(grams, (2, 3), (0, 1))).max(axis=1)
        return np.linalg.eigvalsh(grams)[..., -1].max(axis=1)

    def spectrum(self, terms: Array) -> Array:
        """Return the mean power that the filters pass in each column of (..., m, n)."""
        flat = self.flat
        powers = np.sum(terms * (flat.T @ flat / len(flat) @ terms), axis=-2)
        return powers.reshape(-1, terms.shape[-1]).mean(axis=0)
