"""An index's preparation and outcome, on either side of the search for its peak."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from ..._numerics.common.arrays import Array
from ..._numerics.search.alternating import Fit, Source, Tick
from ..._numerics.search.dictionary import Dictionary
from ..._numerics.search.kinds import Search
from ..._numerics.search.least_squares import LeastSquares
from ..._numerics.solver.task import Counted, Sample, Solution, Task, without_radial
from ..._parallel import ticking
from ..._prepare.checks import check_count, check_option, warn
from ..._prepare.findings import Finding
from ..._prepare.model import Model
from ..._prepare.window import Window
from ..._results.record import Response
from ..counting import Evidence, check_count_outcome, evidence_of, response_of
from ..options import Count, checked_search
from .covariances import fields_in, frame_of, response_in, sample_of
from .numerics.activity import Frame, Indices
from .numerics.count import count_excess
from .numerics.peak import IndexPeak, PeakSearch, as_dipoles


@dataclass(frozen=True)
class IndexOutcome:
    """A peak, and what the user is told of it."""

    peak: IndexPeak
    frame: Frame
    indices: Indices
    evidence: Evidence
    findings: list[Finding]
    solution: Solution | None  # of the same data, with the posterior

    def error_bars(self, model: Model) -> tuple[Array, Array]:
        """Return the sources' 95% radii (m) and probabilities; NaN if not sampled."""
        places = model.grid.pos[[source.index for source in self.peak.fit.sources]]
        if self.solution is None or self.solution.summary is None:
            return np.full(len(places), np.nan), np.full(len(places), np.nan)
        return self.solution.summary.error_bars(model.space(whole=True), places)

    def response(self, model: Model) -> Response:
        """Return what is known of the response as a whole."""
        if self.solution is None or self.solution.summary is None:
            return Response()
        return response_of(model, self.solution, self.solution.summary.expected)

    @property
    def course_rank(self) -> int:
        """The index's rank, as a number of time courses."""
        return math.ceil(self.peak.rank / self.indices.n_columns.max())

    def dipoles(self, model: Model, sample: Sample) -> list[Source]:
        """Return the sources as dipoles, without radial moments that are not needed."""
        if not self.peak.fit.sources:
            return []
        sources = as_dipoles(self.peak.fit, self.indices, self.frame)
        if model.drops_radial != "auto":
            return sources
        index = np.array([source.index for source in sources])
        own = Dictionary.build(
            model.lead_field.subset(index), model.grid.pos[index], sort=True
        )
        local = tuple(replace(source, index=i) for i, source in enumerate(sources))
        turned = without_radial(LeastSquares(own, sample.white), Fit(local, np.nan))
        return [replace(s, index=int(index[s.index])) for s in turned.sources]


@dataclass(frozen=True)
class IndexProblem:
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
            warn(
                f"index='ai' describes one source, so n_dipoles={count.n} is ignored. "
                "Use index='mai' for several."
            )
            count = replace(count, n=1)
        k = model.candidates.shape[1]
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

    def solve(
        self,
        model: Model,
        data: mne.Covariance | Window,
        reg: float,
        *,
        with_posterior: bool = False,
    ) -> IndexOutcome:
        """Find the peak, after estimating the number of sources if need be."""
        frame = frame_of(model, data, reg)
        sample = sample_of(model, data)
        with ticking("Scanning the index") as tick:
            indices = Indices(fields_in(frame, model), frame.ratios, model.grid.pos)
            model.check_usable(indices.usable)
            how = self.search.ticking(tick), self.kind, self.rank
            search = PeakSearch(indices, model.candidates, sample, *how)
            counted = None
            solution = None
            if with_posterior or self.count.n is None:
                response = response_in(model, data)
                counted, solution = self._sources(model, response, tick, with_posterior)
            if counted is None:
                peak = search.given(self.count.n or 0)
            else:
                peak = search.counted(counted.fit)
        evidence = evidence_of(
            counted, "mai", lambda x: indices.mai(search.in_frame(x))
        )
        findings = [check_count_outcome(counted, self.count)]
        if peak.fit.sources and self.kind != "ai":
            findings.append(_check_resolved(peak.n_unresolved, len(peak.fit.sources)))
        return IndexOutcome(peak, frame, indices, evidence, findings, solution)

    def _sources(
        self, model: Model, sample: Sample, tick: Tick, with_posterior: bool
    ) -> tuple[Counted | None, Solution | None]:
        """Return the count, unless it is given, and the posterior if it is sampled."""
        space = model.space(whole=True)
        n = self.count.n
        most = 1 if self.kind == "ai" else self.count.most
        counted = None
        solution = None
        if n is None and sample.p_value is not None:
            search = checked_search("single").ticking(tick)
            counted = count_excess(space, sample, search, most)
            n = counted.n or None
        if with_posterior or counted is None:
            solution = Task(n, most, checked_search("pairs")).solve(space, sample, tick)
            counted = counted or solution.counted
        if counted and self.kind == "ai":  # one source is all that it ever places
            counted = replace(counted, at_limit=False, remains=False)
        return counted, solution


def _check_resolved(n: int, total: int) -> Finding:
    return Finding.of(
        "resolved",
        total - n,
        n,
        f"{n} of the {total} sources {'is' if n == 1 else 'are'} unresolved: the data "
        "do not tell them from a neighbour, so they are kept within its cluster. "
        "Report the cluster, and not its single positions. More trials may resolve it.",
    )
