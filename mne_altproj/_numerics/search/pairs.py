"""Moves of several sources at once, which leave the alternating search's optima.

Correlated sources trap that search in two ways. Each may be a little off and
make up for the other's error, so that neither improves by moving alone. Or two may
sit far from the truth and share its field between them. There is a move for each:

- A *slide* places a source while its partners are loose: each is fixed as the
  few fields that span its neighbourhood, so it can give way.
- A *jump* scores all pairs of well-spread and nearby candidates in place of two
  sources, and slides from the best pairs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..common.arrays import Array, largest
from ..common.whitening import project_out
from .alternating import ROUNDING, Criterion, Fit, Limits, Source, climb
from .fixed_sources import FixedSources
from .joint import CandidatePool, Joint, settle
from .least_squares import LeastSquares

# Sources that move together: one and the two whose fields overlap its own most.
GROUP = 3
# Fields that loosen a source: three for its position, and the rest to turn it.
LOOSE_FIELDS = {False: 4, True: 7}  # by whether the source has a free orientation
# Neighbours whose fields define those; on a usual grid they lie within 10 mm or so.
N_LOOSENING = 40
# Loose partners overlap; directions weaker than this add only rounding error.
LOOSE_OVERLAP = 1e-2
# A slide's partners are placed up to this many times, as they rarely move after.
SLIDE_ROUNDS = 3
# A slide ends by trying every combination of each source's best few candidates.
N_FINALISTS = {False: 10, True: 8}  # by whether the source has a free orientation
# So many of those with the highest bounds are ranked, after this many rounds of
# turning.
N_RANKED = 100
RANKING_ROUNDS = 2
# Fields in a jump's pool: spread over the source space, and near each source. The
# cost of a jump grows with the square of their sum.
N_SPREAD = 450
N_NEAR = 100
# A climb is given up if this many iterations like its last would not reach the best
# value.
PATIENCE = 5
# The pairs that a jump tries, and the likeness above which two are the same try.
N_JUMPS = 2
SAME_TRY = 0.7


def leave_optimum(
    criterion: Criterion, guide: LeastSquares, fit: Fit, limits: Limits
) -> Fit:
    """Slide and jump from a finished climb while that improves; never lose by it.

    The ``guide`` proposes moves, and ``criterion`` judges them. They are the same
    object for a least-squares fit.
    """
    if len(fit.sources) - limits.n_fixed < 2:
        return fit
    mover = _Mover(criterion, guide, fit, limits)
    mover.settle_all()
    while mover.has_room() and any(mover.improves(*move) for move in mover.proposals()):
        pass
    mover.settle_all()
    if mover.value <= fit.value:
        return fit
    final = climb(criterion, mover.sources, limits)
    return replace(final, n_iter=fit.n_iter + final.n_iter)


class _Mover:
    """The best sources so far, and what has been tried from them."""

    def __init__(
        self, criterion: Criterion, guide: LeastSquares, fit: Fit, limits: Limits
    ) -> None:
        self.criterion = criterion
        self.guide = guide
        self.limits = limits
        self.sources = list(fit.sources)
        self.value = fit.value
        self._free = not guide.whole
        self._moves: set[tuple[frozenset[int], frozenset[int]]] = set()
        self._slid: set[tuple[frozenset[int], frozenset[int]]] = set()
        self._visited = {_places(fit.sources)} if fit.converged else set()
        self._near: dict[int, tuple[Array, Array]] = {}
        self._loose: dict[tuple[int, int], Source] = {}
        self._finalists: dict[tuple[frozenset[int], frozenset[int]], Array] = {}

    def has_room(self) -> bool:
        """Return whether anything is left to explain."""
        return self.guide.value(self.sources) < 1 - ROUNDING

    def settle_all(self) -> None:
        """Turn all free dipoles together."""
        if self._free:
            self._keep(self._turned(self.sources, self.limits.n_fixed))

    def proposals(self) -> Iterator[tuple[list[Source], list[Source]]]:
        """Yield the sources that stay, and a start for the rest; cheap moves first."""
        groups = self._groups()
        for group in groups:
            if self._is_new(group[:1], group):
                stay = [s for s in self.sources if s.index not in _places(group)]
                yield stay, self._slide(stay, group)
        for group in groups:
            stay = [s for s in self.sources if s.index not in _places(group)]
            for pair in combinations(group, 2):
                if group[0] in pair and self._is_new(pair, group):
                    partners = [s for s in group if s not in pair]
                    for start in self._jumps(stay, partners, pair):
                        yield stay, self._slide(stay, partners + start)

    def improves(self, stay: list[Source], start: list[Source]) -> bool:
        """Climb from a proposal, unless that leads where the search has been."""
        one_iteration = replace(self.limits, max_iter=1, tol=np.inf, n_fixed=len(stay))
        sources = stay + start
        for _ in range(self.limits.max_iter if start else 0):
            places = _places(sources)
            if places in self._visited:
                break
            self._visited.add(places)
            before = self.criterion.value(sources)
            sources = list(climb(self.criterion, sources, one_iteration).sources)
            if self._free and _places(sources) != places:
                sources = self._turned(sources, len(stay))
            reached = self.criterion.value(sources)
            if reached + PATIENCE * (reached - before) < self.value:
                break
        return bool(start) and self._keep(sources)

    def _turned(self, sources: list[Source], n_fixed: int) -> list[Source]:
        """Turn the movable sources together, if that improves."""
        fixed = sources[:n_fixed]
        index = [s.index for s in sources[n_fixed:]]
        return max(
            sources, fixed + settle(self.guide, fixed, index), key=self.guide.value
        )

    def _keep(self, sources: list[Source]) -> bool:
        value = self.criterion.value(sources)
        if value <= self.value + ROUNDING:
            return False
        moved = _places(sources) != _places(self.sources)
        self.sources = sources
        self.value = value
        return moved

    def _is_new(self, leaders: Sequence[Source], group: Sequence[Source]) -> bool:
        move = _places(leaders), _places(group)
        is_new = move not in self._moves
        self._moves.add(move)
        return is_new

    def _groups(self) -> list[list[Source]]:
        """Return each movable source, followed by those most coupled to it."""
        moving = self.sources[self.limits.n_fixed :]
        topographies = [
            self._loosened(s, len(self.guide.data)).topographies for s in moving
        ]
        overlap = np.array(
            [[np.sum((a @ b.T) ** 2) for b in topographies] for a in topographies]
        )
        np.fill_diagonal(overlap, np.inf)
        return [[moving[i] for i in largest(row, GROUP)] for row in overlap]

    def _slide(self, stay: list[Source], group: list[Source]) -> list[Source]:
        """Place each of a group with the others loose, then choose all together."""
        group = list(group)
        finalists: list[Array] = []
        for _ in range(SLIDE_ROUNDS):
            before = _places(group)
            finalists = []
            if (_places(stay), before) in self._slid:  # the rest would be as it was
                return []
            self._slid.add((_places(stay), before))
            for q in range(len(group)):
                partners = group[:q] + group[q + 1 :]
                key = _places(stay), _places(partners)
                if key not in self._finalists:
                    fixed = self._hold(stay, partners)
                    n = N_FINALISTS[self._free]
                    self._finalists[key] = self.guide.shortlist(fixed, n)
                finalists.append(self._finalists[key])
                if len(finalists[q]) and finalists[q][0] != group[q].index:
                    fixed = self._hold(stay, partners)
                    group[q] = self.guide.place(finalists[q][:1], fixed)[1] or group[q]
            if _places(group) == before:
                break
        index = np.unique(np.concatenate(finalists))
        choices = np.stack(np.meshgrid(*finalists), axis=-1).reshape(-1, len(group))
        choices = np.sort(np.searchsorted(index, choices), axis=1)
        choices = choices[np.diff(choices, axis=1).all(axis=1)]
        if not len(choices):
            return []
        joint = Joint(self.guide, stay, index)
        if self._free:
            choices = choices[largest(joint.bounds(choices), N_RANKED)]
        values = joint.values(choices, -np.inf, RANKING_ROUNDS)
        return joint.sources(choices[values.argmax()]) if values.max() > 0 else []

    def _jumps(
        self, stay: list[Source], partners: list[Source], pair: Sequence[Source]
    ) -> Iterator[list[Source]]:
        """Yield the best few pairs, unlike one another, in place of ``pair``."""
        k = self.guide.dictionary.k
        parts = [self._spread, *((i[::k], b[::k]) for i, b in map(self._nearby, pair))]
        index, blocks = map(np.concatenate, zip(*parts, strict=True))
        is_open = ~np.isin(index, [s.index for s in stay + partners])
        index = index[is_open]
        fixed = self._hold(stay, partners)
        if len(index) < 2:
            return
        pool = CandidatePool.of(blocks[is_open], fixed)
        improvements = pool.pair_improvements()
        best = improvements.max(axis=1)
        for _ in range(N_JUMPS):
            chosen = [best.argmax(), improvements[best.argmax()].argmax()]
            if best.max() <= 0 or not pool.rest[chosen].any(axis=(1, 2)).all():
                return
            # A slide from beside the present pair would repeat the one from it.
            around = [self._nearby(source)[0][: N_LOOSENING // k] for source in pair]
            if not all(np.isin(index[chosen], near).any() for near in around):
                yield settle(self.guide, stay + partners, index[chosen].tolist())
            overlap = np.tensordot(pool.rest, pool.rest[chosen], (2, 2))
            best[(np.sum(overlap**2, axis=(1, 3)) > SAME_TRY * k).any(axis=1)] = -np.inf
            best[chosen] = -np.inf

    def _hold(self, stay: list[Source], partners: list[Source]) -> FixedSources:
        """Fix ``stay`` firmly and ``partners`` loosely, in at most half the rank."""
        room = len(self.guide.data) // 2 - sum(len(s.topographies) for s in stay)
        loose = [self._loosened(s, room // len(partners)) for s in partners]
        return self.guide.fix(stay + loose, LOOSE_OVERLAP)

    def _loosened(self, source: Source, room: int) -> Source:
        """Add to a source's topographies the main ways in which its neighbours' differ.

        With a (j, rank) its own and B_i (k, rank) the orthonormal block of neighbour i,
        a B_i'B_i is that neighbour's nearest topography. Those and B_0, off the span of
        a, are the rows of D. The result (j + m, rank) adds D's m leading right singular
        vectors, which span a small move or turn.
        """
        own = source.topographies
        n_more = max(0, min(LOOSE_FIELDS[self._free], room - len(own)))
        if (source.index, n_more) not in self._loose:
            blocks = self._nearby(source)[1][:N_LOOSENING].astype(float)
            alike = (own @ blocks.mT @ blocks).reshape(-1, own.shape[1])
            # The source's other orientations count as much as all its neighbours.
            rest = project_out(own, np.vstack([alike, N_LOOSENING * blocks[0]]).T).T
            power, mixes = np.linalg.eigh(rest @ rest.T)
            main = largest(
                np.where(power > LOOSE_OVERLAP**4, power, -np.inf), n_more + 1
            )[:n_more]
            more = mixes[:, main].T @ rest / np.sqrt(power[main, None])
            self._loose[source.index, n_more] = Source(
                source.index, np.vstack([own, more])
            )
        return self._loose[source.index, n_more]

    def _nearby(self, source: Source) -> tuple[Array, Array]:
        if source.index not in self._near:
            index = self.guide.neighbours(source, N_NEAR)
            self._near[source.index] = index, self.guide.dictionary.rough_blocks(index)
        return self._near[source.index]

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        """Candidates from all over, and their blocks."""
        dictionary = self.guide.dictionary
        # A random order avoids a grid's regularity.
        order = np.random.default_rng(0).permutation(np.flatnonzero(dictionary.usable))
        index = np.sort(order[: N_SPREAD // dictionary.k])
        return index, dictionary.rough_blocks(index)


def _places(sources: Sequence[Source]) -> frozenset[int]:
    return frozenset(source.index for source in sources)
