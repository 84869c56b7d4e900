"""The search for an activity index's peak, and the choice of its rank."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .._numerics.arrays import Array
from .._numerics.indices import Frame, Index, Indices
from .._numerics.joint import settle
from .._numerics.least_squares import LeastSquares
from .._numerics.search import Fit, Source, climb, grow
from .._prepare.checks import check_count, check_option
from .._prepare.covariances import fields_in, frame_of
from .._prepare.model import Model, Window
from .counting import Count, Evidence, evidence_of
from .searching import Problem, Search

# A source keeps its ranks if noise is less likely than this to have made it. The
# test is lenient, because dropping a true source's ranks loses that source.
KEEPS_RANK = 0.5


@dataclass(frozen=True)
class Peak:
    """Where an index peaks."""

    frame: Frame
    indices: Indices
    fit: Fit  # each source is its location's whole block
    rank: int
    evidence: Evidence
    maps: Array  # (n_sources, n_locations)

    def dipoles(self) -> list[Source]:
        """Return the sources in whitened coordinates, each in its best direction."""
        index, guide = [s.index for s in self.fit.sources], self.indices.guide
        if not index:
            return []
        back = np.linalg.inv(self.frame.transform).T
        oriented = settle(LeastSquares(guide.dictionary, guide.data), [], index)
        return [Source(source.index, source.fields @ back) for source in oriented]

    @property
    def course_rank(self) -> int:
        """The index's rank, as a number of time courses."""
        return math.ceil(self.rank / self.indices.n_columns.max())


@dataclass(frozen=True)
class IndexPlan:
    """Which index to search, and how."""

    count: Count
    search: Search
    kind: str
    rank: int | None

    @classmethod
    def checked(
        cls, model: Model, count: Count, search: Search, kind: Any, rank: Any
    ) -> Self:
        """Check the user's arguments against the model."""
        check_option(kind, ["t2", "t1", "mai", "ai"], "index")
        if kind == "ai" and (count.n or 1) > 1:
            raise ValueError(
                "index='ai' describes one source. Use index='mai' for several."
            )
        k = model.gain.shape[1]
        count = count.within(model, k)
        search.check_size(len(model.grid.pos), count.n, k)
        if isinstance(rank, str) and rank == "auto":
            return cls(count, search, kind, None)
        if kind in ("ai", "mai"):
            raise ValueError(
                f"index={kind!r} has no rank. Omit index_rank, or use index='t2'."
            )
        rank = check_count(rank, "index_rank")
        if count.n and rank > k * count.n:
            raise ValueError(
                f"index_rank ({rank}) is above the sources' {k * count.n} gain "
                "columns. Lower it, or ask for more sources."
            )
        return cls(count, search, kind, rank)

    @property
    def parameters(self) -> dict[str, Any]:
        """The settings, for the record."""
        return self.count.parameters | {"search": self.search.kind, "index": self.kind}

    def run(self, model: Model, data: mne.Covariance | Window, reg: float) -> Peak:
        """Find the peak. Every index starts from that of MAI."""
        frame = frame_of(model, data, reg)
        indices = Indices(fields_in(frame, model), frame.ratios)
        model.check_usable(indices.usable)
        fit, evidence = self._mai(indices)
        criterion = Index(indices, "mai", 0)
        if not fit.sources:
            return Peak(frame, indices, fit, 0, evidence, np.empty((0, len(indices.S))))
        if self.kind == "ai":
            scores = indices.ai()
            fit = Fit((criterion.source(int(scores.argmax())),), fit.value)
            return Peak(frame, indices, fit, _columns(fit), evidence, scores[None])
        rank = _columns(fit)
        if self.kind != "mai" and self.rank is None:
            criterion, fit = self._reduced(criterion, fit)
        elif self.rank and self.rank < rank:
            criterion = Index(indices, self.kind, self.rank)
        if criterion.kind == "mai":
            problem = Problem.least_squares(indices.guide)
            fit = self.search.complete(problem, fit)
            final = climb(criterion, fit.sources, self.search.limits)
        else:
            rank = criterion.rank
            problem = Problem(criterion, indices.guide, criterion.among)
            final = climb(criterion, fit.sources, self.search.limits)
            final = self.search.complete(problem, final)
        sources = _by_strength(indices, final.sources)
        maps = np.array([criterion.scan(_without(sources, s)) for s in sources])
        # A location that is taken or silent gets the least value that the map has.
        floor = np.where(maps > -np.inf, maps, np.inf).min(axis=1, keepdims=True)
        final = replace(final, sources=sources, n_iter=max(fit.n_iter, final.n_iter))
        return Peak(frame, indices, final, rank, evidence, np.maximum(maps, floor))

    def _mai(self, indices: Indices) -> tuple[Fit, Evidence]:
        problem = Problem.least_squares(indices.guide)
        if self.count.n is not None:
            return self.search.start(problem, self.count.n), {}
        most = 1 if self.kind == "ai" else self.count.most
        counted = self.search.count(problem, indices.p_value, most)
        values = [indices.mai(fit.sources) for fit in counted.fits]
        evidence = evidence_of(counted, "mai", values)
        if self.kind != "ai":
            self.count.warn_if_reached(evidence)
        return counted.fits[counted.n], evidence

    def _reduced(self, full: Index, fit: Fit) -> tuple[Index, Fit]:
        """Drop the ranks of sources that add no more to MAI than noise does."""
        indices, limits = full.indices, self.search.limits
        clear = fit
        while len(clear.sources) > 1:
            strongest = _by_strength(indices, clear.sources)[:-1]
            fewer = climb(indices.guide, strongest, limits)
            if indices.p_value(fewer.sources, clear.sources) < KEEPS_RANK:
                break
            clear = fewer
        if clear is fit:
            return full, fit
        criterion = Index(indices, self.kind, _columns(clear), balanced=True)
        start = grow(criterion, clear.sources, len(fit.sources) - len(clear.sources))
        return criterion, replace(fit, sources=tuple(start))


def _columns(fit: Fit) -> int:
    return sum(len(source.fields) for source in fit.sources)


def _without(sources: tuple[Source, ...], source: Source) -> list[Source]:
    return [other for other in sources if other is not source]


def _by_strength(indices: Indices, sources: tuple[Source, ...]) -> tuple[Source, ...]:
    return tuple(sorted(sources, key=lambda s: indices.mai(_without(sources, s))))
