"""What a source is: one dipole or a mirrored pair, steady or rotating."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._advice import Advice
from ..._numerics.common.arrays import Array
from ..._numerics.common.blocks import principal
from ..._numerics.geometry.mirror import Midline, Pairs
from ..._numerics.search.alternating import Source
from ..._numerics.search.candidates import Principal
from ..._numerics.search.dictionary import Dictionary
from ..._numerics.solver.task import Space
from ..._prepare.checks import check_option
from ..._prepare.model import Model
from ..._prepare.sources.dipoles import Placed, place_rotating, place_source

# In m. The midline of a whole brain passes the head's origin within this distance.
MAX_OFF_CENTRE = 0.015


@dataclass(frozen=True)
class Shape:
    """The dipoles of one source."""

    rotating: bool = False
    midline: Midline | None = None  # of mirrored pairs
    pairs: Array | None = None  # (n_pairs, 2), their locations

    @classmethod
    def checked(cls, model: Model, symmetric: Any, rotating: Any) -> Self:
        """Check the user's arguments against the source space."""
        check_option(symmetric, [False, True], "symmetric")
        check_option(rotating, [False, True], "rotating")
        if rotating and model.lead_field.shape[1] == 1:
            raise ValueError(
                Advice.of(
                    "rotating=True needs a forward with free orientation.",
                    "Use mne.convert_forward_solution(forward, force_fixed=False).",
                    "",
                )
            )
        if not symmetric:
            return cls(bool(rotating))
        midline = Midline.of((model.whole or model).grid.pos)
        pairs = midline.pairs(model.grid.pos)
        if abs(midline.offset) > MAX_OFF_CENTRE or not len(pairs):
            raise ValueError(
                "symmetric=True needs locations on both sides of the midline, and the "
                "source space or label has one side only. Use both hemispheres."
            )
        return cls(bool(rotating), midline, pairs)

    @property
    def n_dipoles(self) -> int:
        """The dipoles in one source."""
        return 1 if self.pairs is None else 2

    @property
    def is_plain(self) -> bool:
        """Whether a source is one steady dipole."""
        return self.pairs is None and not self.rotating

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings, for the record."""
        settings = {"symmetric": self.pairs is not None, "rotating": self.rotating}
        if self.midline is None:
            return settings
        return settings | {
            "midline": [*self.midline.normal.tolist(), self.midline.offset]
        }

    def space(self, model: Model) -> Space:
        """Return the candidates; only plain dipoles can regain a faint moment."""
        if self.pairs is None:
            return model.space(whole=self.rotating)
        index = self.pairs
        single = model.lead_field

        def build() -> Space:
            k = single.shape[1]
            pos = model.grid.pos[index[:, 0]]
            each = (
                Principal(single, model.n_directions) if model.drops_radial else single
            )
            dictionary = Dictionary.build(Pairs(each, index), pos)
            if self.rotating or k == 1:
                return Space(dictionary, model.head, whole=True)
            return Space(replace(dictionary, n_dipoles=2), model.head)

        return model.cached(("pairs", self.rotating, bool(model.drops_radial)), build)

    def locations(self, source: Source) -> list[int]:
        """Return where a source's dipoles are."""
        return (
            [source.index] if self.pairs is None else self.pairs[source.index].tolist()
        )

    def place(self, model: Model, source: Source) -> list[Placed]:
        """Return a source's dipoles."""
        if self.is_plain:
            return [place_source(model, source)]
        if self.rotating:
            return [place_rotating(model, i) for i in self.locations(source)]
        placed = []
        for i in self.locations(source):
            axes = principal(model.lead_field.blocks(np.array([i]))[0])[2]
            # The one field of this location that lies in the pair's span.
            field = np.linalg.svd(axes @ source.topographies.T)[0][:, :1].T @ axes
            placed.append(place_source(model, Source(i, field)))
        return placed

    def maps(self, model: Model, maps: Array, n_known: int) -> Array:
        """Return each dipole's map over the locations, from its source's."""
        if self.pairs is None:
            return maps
        out = np.tile(maps.min(axis=1, keepdims=True), len(model.grid.pos))
        for row, values in zip(out, maps, strict=True):
            np.maximum.at(row, self.pairs, values[:, None])
        return self.each(out, n_known)

    def expected(self, model: Model, expected: Array) -> Array:
        """Return the number of dipoles at each location, from that of the sources."""
        if self.pairs is None:
            return expected
        return np.bincount(self.pairs.ravel(), expected.repeat(2), len(model.grid.pos))

    def each(self, rows: Array, n_known: int) -> Array:
        """Return a row for each dipole, from one for each source."""
        counts = np.where(np.arange(len(rows)) < n_known, 1, self.n_dipoles)
        return rows.repeat(counts, axis=0)
