"""From the discs that the solver placed to patches, each with its error bars."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.threads import one_thread
from ...._numerics.search.alternating import Source
from ...._numerics.search.least_squares import LeastSquares
from ...._numerics.solver.task import COVERAGE, Sample, Solution, Space, Summary, Task
from .discs import Discs
from .extent import Extent
from .outline import best_outline, densest
from .ranks import with_ranks
from .region import Region
from .shapes import Shapes


@dataclass(frozen=True)
class FittedPatch:
    """A patch. What is not known of it is NaN."""

    outlines: list[Array]  # the locations of each part, which has one time course
    possible: Array  # the locations that it may cover
    centre: Array  # (3,), m, of mass
    area_interval: Array  # (2,), m²
    radius: float = np.nan  # m, that holds the true centre 95 times in 100
    probability: float = np.nan


@dataclass(frozen=True)
class PatchFitter:
    """The choices that shape the patches of any data."""

    discs: Discs
    space: Space  # of the discs
    task: Task
    rank: int | str
    outline: bool  # whether an outline may leave its disc

    @one_thread
    def patches(self, sample: Sample, solution: Solution) -> list[FittedPatch]:
        """Return the patches of a solution."""
        groups = with_ranks(
            LeastSquares(self.discs.dictionary, sample.white),
            self.discs,
            solution.fit.sources,
            rank=self.rank,
            may_merge=self.task.n is None,
        )
        summary = solution.summary if self.task.model_error != 0 else None
        if self.discs.max_area:
            sources = [source for group in groups for source in group]
            extents = self._extents(sample, sources, summary)
            patches = [self._patch(x, [next(extents) for _ in x]) for x in groups]
        else:
            patches = [self._point(source) for (source,) in groups]
        if summary is None or not patches:
            return [replace(patch, radius=np.nan) for patch in patches]
        return self._with_posterior(patches, summary)

    def _extents(
        self, sample: Sample, sources: list[Source], summary: Summary | None
    ) -> Iterator[Extent]:
        """Yield the posterior of each disc's extent, given the others."""
        discs = self.discs
        # Where the posterior is broad, its likeliest disc is largely chance.
        means = {peak.index: peak.place for peak in summary.peaks} if summary else {}
        measurements = self.task.conditionals(self.space, sample, sources)
        for source, measured in zip(sources, measurements, strict=True):
            place = means.get(source.index, discs.dictionary.pos[source.index])
            region = Region.around(place, discs, measured, self.space.head.sensors)
            yield Extent.of(region, Shapes.of(region, discs.radii))

    def _point(self, source: Source) -> FittedPatch:
        location = self.discs.outline(source.index)
        centre = self.discs.cortex.centre_of_mass(location)
        return FittedPatch([location], location, centre, np.full(2, np.nan))

    def _patch(self, sources: list[Source], extents: list[Extent]) -> FittedPatch:
        """Join the one or two parts of a patch, which go on touching."""
        cortex = self.discs.cortex
        outlines = [self.discs.outline(source.index) for source in sources]
        for q, extent in enumerate(extents if self.outline else []):
            partners = outlines[:q] + outlines[q + 1 :]
            found = best_outline(extent, self.discs.max_area, *partners)
            outlines[q] = outlines[q] if found is None else found

        members = np.unique(np.concatenate(outlines))
        area = cortex.areas[members].sum()
        areas = np.array([cortex.areas[outline].sum() for outline in outlines])
        # Parts may overlap, and their errors are taken to go together.
        low, high = area / areas.sum() * sum(extent.interval for extent in extents)
        radii = [
            extent.radius(cortex.centre_of_mass(outline))
            for extent, outline in zip(extents, outlines, strict=True)
        ]
        radius = np.hypot(
            np.average(radii, weights=areas), self.space.head.position_error
        )
        possible = [
            x.region.locations[_possible(x.inside, x.region.cortex.areas)]
            for x in extents
        ]
        return FittedPatch(
            outlines,
            np.unique(np.concatenate([members, *possible])),
            cortex.centre_of_mass(members),
            np.array([min(low, area), max(high, area)]),
            float(radius),
        )

    def _with_posterior(
        self, patches: list[FittedPatch], summary: Summary
    ) -> list[FittedPatch]:
        """Add what the sampler knows: it moved all patches, and over the whole head."""
        centres = np.array([patch.centre for patch in patches])
        radii, probabilities = summary.error_bars(self.space, centres)
        completed = []
        for q, peak in enumerate(summary.peaks_at(centres)):
            inside = peak.density @ self.discs.members
            elsewhere = np.flatnonzero(_possible(inside, self.discs.cortex.areas))
            completed.append(
                replace(
                    patches[q],
                    possible=np.union1d(patches[q].possible, elsewhere),
                    radius=float(np.fmax(patches[q].radius, radii[q])),
                    probability=float(probabilities[q]),
                )
            )
        return completed


def _possible(inside: Array, areas: Array) -> Array:
    """Return the likeliest cells, which hold 95% of the area that a patch covers."""
    expected = inside * areas
    return densest(inside, expected, COVERAGE * expected.sum())
