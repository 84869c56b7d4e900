"""The search for faulty channels, among those of one type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from ..common.arrays import Array, energies, largest
from ..common.threads import one_thread
from ..common.whitening import span
from ..search.candidates import WhitenedLeadField
from ..solver.head import unit_blocks
from .evidence import Evidence
from .mimicry import Mimicry
from .prediction import TINY, Patterns, Prediction, differences

Kind = Literal["weak", "bridged", "noisy"]

# Fewer dimensions than this do not predict one another.
MIN_RANK = 10
# Faults are the exception. At most this fraction of the channels is left out.
MAX_FAULTY = 0.25
# The places all over the head, and those that a suspect sees best.
N_ALL_OVER = 300
N_BENEATH = 30
# A very strong source bends the first model, by which its components are ranked.
N_ROUNDS = 2
# Sound channels differ too. A fault lies so many of their robust standard deviations
# out, on a log scale.
N_DEVIATIONS = 4.0
# It is also beyond these, however alike they are: the gain, the power of a pair's
# difference, and the power of a channel's departure. Each is over the median.
WEAK = 0.6
BRIDGED = 0.04
NOISY = 10.0
# An interpolated channel is small too, but follows its prediction with this slope.
FOLLOWS = 0.75
# With less than this slope, a channel hardly follows it at all.
DETACHED = 0.5
# So may one above a source, but that has over this many times the median's power.
LOUD = 4.0
# A detached channel is to blame for a whitened field of which it makes this much.
MOSTLY = 2 / 3
# The standard errors by which a slope may be off.
N_ERRORS = 2
# A channel with less of the median's power than this is zero, as the reference is.
ZERO = 1e-8
# The probability that few samples make any sound channel look weak, or any pair equal.
BY_CHANCE = 1e-4
# The pairs of each channel that show how much neighbours usually differ.
N_NEIGHBOURS = 3
# The channels around one, to which gel can reach.
N_AROUND = 8
# A channel is to blame if dipoles leave this many times more without it.
SHORTFALL = 4.0
# The channels that are compared with dipoles, largest departure first.
N_SUSPECTS = 6
# A channel of which the projectors leave less than this fraction is not fitted anyway.
PROJECTED_OUT = 1e-3
# The standard deviation of a normal variable, over its median absolute deviation.
MAD_TO_DEVIATION = 1.4826


@dataclass(frozen=True)
class Fault:
    """One channel, or two that are bridged."""

    kind: Kind
    channels: tuple[int, ...]


@one_thread
def find_faults(evidence: Sequence[Evidence], sensors: "TrustedSensors") -> list[Fault]:
    """Return the channels that no brain could have produced, in any of the evidence.

    A fault spoils its neighbours' predictions, so it is left out before the next is
    sought.
    """
    fewest = (1 - MAX_FAULTY) * len(sensors.kept)
    faults: list[Fault] = []
    while len(sensors.kept) > fewest and sensors.rank >= MIN_RANK:
        kept = sensors.kept
        subsets = (x.subset(kept) for x in evidence)
        examinations = (Examination.of(x, sensors) for x in subsets if x.root.any())
        fault = next(filter(None, (x.fault() for x in examinations)), None)
        if fault is None:
            break
        faults.append(Fault(fault.kind, tuple(kept[list(fault.channels)].tolist())))
        sensors = replace(sensors, kept=np.delete(kept, fault.channels))
    return faults


@dataclass(frozen=True)
class TrustedSensors:
    """The channels that are still trusted, and the brain's fields on them.

    They depend on no data, so an operator keeps them.
    """

    lead_field: WhitenedLeadField  # its whitener is not used
    removed: Array  # (n_vectors, n_channels), which are projected out
    has_reference: bool  # whether one may be zero because it is the reference
    fields: Array  # (n, k, n_channels), of places all over the head
    products: Array  # (n_channels, n_channels), L L' of those
    kept: Array

    @classmethod
    @one_thread
    def of(
        cls, lead_field: WhitenedLeadField, removed: Array, *, has_reference: bool
    ) -> Self:
        """Trust all channels of a lead field."""
        n_channels = removed.shape[1]
        fields = _all_over(lead_field)
        flat = fields.reshape(-1, n_channels)
        kept = np.arange(n_channels)
        return cls(lead_field, removed, has_reference, fields, flat.T @ flat, kept)

    @cached_property
    def _projected_out(self) -> Array:
        return span(self.removed[:, self.kept])

    @property
    def rank(self) -> int:
        """The dimensions that the projectors leave."""
        return len(self.kept) - len(self._projected_out)

    @cached_property
    def patterns(self) -> Patterns:
        """The axes of the brain's fields."""
        products = self.products[np.ix_(self.kept, self.kept)]
        return Patterns.of(products, self._projected_out)

    @cached_property
    def is_seen(self) -> Array:
        """Which channels the projectors leave anything of."""
        return energies(self.patterns.axes) > PROJECTED_OUT

    def around(self, suspects: Array) -> Array:
        """Return fields (n, k, n_kept) from all over, and from under the suspects."""
        source = self.lead_field
        gains = source.lead_field[source.rows[self.kept[suspects]]][:, source.locations]
        strengths = np.nan_to_num(np.abs(gains).max(axis=2), nan=-np.inf)
        beneath = np.unique(np.concatenate([largest(x, N_BENEATH) for x in strengths]))
        near = unit_blocks(source.measured(beneath).astype(float))
        return np.concatenate([self.fields, near])[..., self.kept]


@dataclass(frozen=True)
class Examination:
    """One piece of evidence, beside what a brain would make of it."""

    sensors: TrustedSensors
    root: Array  # the evidence as it came
    evened: Evidence
    prediction: Prediction

    @classmethod
    def of(cls, evidence: Evidence, sensors: TrustedSensors) -> Self:
        """Fit the model to the evidence without its strongest components."""
        root = evidence.root / np.sqrt(energies(evidence.root.T).mean())
        scaled = Evidence(root, evidence.n_independent)
        prediction = sensors.patterns.fitted(root)
        for _ in range(N_ROUNDS):
            evened = scaled.evened(prediction.whitener)
            prediction = sensors.patterns.fitted(evened.root)
        return cls(sensors, root, evened, prediction)

    def fault(self) -> Fault | None:
        """Return the clearest fault, if there is one."""
        projected = self._weakness(self.prediction.projected(self.evened.root))
        as_recorded = self._weakness(self.evened.root)
        powers = energies(self.root.T)
        is_zero = powers < ZERO * np.median(powers)
        may_be_reference = is_zero & self.sensors.has_reference
        weakness = np.maximum(projected, np.where(may_be_reference, 0, as_recorded))
        if weakness.max() > 1:
            return Fault("weak", (int(weakness.argmax()),))

        return self._bridged() or self._departing(may_be_reference)

    def _detached(self, is_zero: Array) -> Array:
        """Return which channels neither follow their prediction nor have a source."""
        root = self.prediction.projected(self.root)
        regression = self.prediction.regression(root)
        errors = regression.errors(self.evened.n_independent)
        powers = energies(root.T)
        is_loud = powers > LOUD * np.median(powers)
        is_apart = is_zero | (regression.slopes + N_ERRORS * errors < DETACHED)
        return np.asarray(is_apart & ~is_loud)

    def _weakness(self, root: Array) -> Array:
        """Return the least gain that a sound channel has, over each channel's."""
        n = self.evened.n_independent
        regression = self.prediction.regression(root)
        gains = regression.gains
        may_be_weak = regression.slopes - N_ERRORS * regression.errors(n) < FOLLOWS
        is_seen = self.sensors.is_seen
        usual, ratio = _usual(gains[is_seen])
        limit = usual * min(WEAK, 1 / ratio, np.sqrt(_by_chance(n, len(gains))))
        return np.where(is_seen & may_be_weak, limit / gains, 0)

    def _bridged(self) -> Fault | None:
        """Return two channels that differ far less than neighbours do."""
        is_pair = np.outer(self.sensors.is_seen, self.sensors.is_seen)
        np.fill_diagonal(is_pair, False)
        expected = np.where(is_pair, differences(self.prediction.covariance), np.inf)
        nearest = expected.argpartition(N_NEIGHBOURS, axis=1)[:, :N_NEIGHBOURS]
        # A rhythm can make distant channels alike, but no more so than neighbours.
        least = expected.min(axis=1)
        moments = self.evened.root @ self.evened.root.T
        ratios = differences(moments) / np.maximum.outer(least, least)
        of_neighbours = np.take_along_axis(ratios, nearest, axis=1)
        usual, ratio = _usual(of_neighbours[self.sensors.is_seen].ravel())
        chance = _by_chance(self.evened.n_independent, is_pair.sum() / 2)
        ratios[~is_pair] = np.inf
        if ratios.min() >= usual * min(BRIDGED, 1 / ratio, chance):
            return None
        pair = np.unravel_index(ratios.argmin(), ratios.shape)
        return self._blamed(np.array(pair), expected)

    def _blamed(self, pair: Array, expected: Array) -> Fault:
        """Blame both of two equal channels, unless one is distant and predicted well.

        That one is the reference, which a dead electrode equals.
        """
        first, second = pair
        n_nearer = np.sum(expected[pair] < expected[first, second], axis=1).min()
        surprises = self.prediction.surprises(self.root)
        is_sound = surprises[pair].min() < np.sqrt(NOISY) * np.median(surprises)
        if self.sensors.has_reference and n_nearer >= N_AROUND and is_sound:
            return Fault("weak", (int(pair[surprises[pair].argmax()]),))
        return Fault("bridged", tuple(sorted(pair.tolist())))

    def _departing(self, is_zero: Array) -> Fault | None:
        """Return a channel that departs from its prediction as no source makes it.

        A smaller departure will do if it lacks what its neighbours share, as a dead
        electrode does on any reference. One that ``is_zero`` is dead or the reference.
        """
        prediction = self.prediction
        is_seen = self.sensors.is_seen
        usual, ratio = _usual(prediction.surprises(self.evened.root)[is_seen])
        is_detached = self._detached(is_zero)
        limits = usual * max(NOISY, ratio) ** np.where(is_detached, 0.5, 1)
        departures = prediction.departures(self.root)
        surprises = energies(departures.T)
        is_suspect = is_seen & (surprises > limits)
        suspects = largest(np.where(is_suspect, surprises, -np.inf), N_SUSPECTS)
        if not len(suspects):
            return None

        whitener = prediction.whitener
        blocks = np.tensordot(self.sensors.around(suspects), whitener.T, 1)
        mimicry = Mimicry.of(blocks, prediction.ways)
        for i in suspects:
            # The field that goes with the departure, at its root mean square.
            field = self.root @ departures[i] / np.sqrt(surprises[i])
            white = whitener @ field
            share = (prediction.ways[i] @ white) ** 2 / (white @ white)
            if is_detached[i] and share > MOSTLY:
                return Fault("weak", (int(i),))
            is_quiet = is_detached[i] or is_zero[i]
            is_peak = not is_quiet and prediction.is_peak(white, i)
            shortfall, own = mimicry.shortfall(white, i, is_peak=is_peak)
            if shortfall > SHORTFALL and own > limits[i]:
                return Fault("weak" if is_quiet else "noisy", (int(i),))
        return None


def _all_over(lead_field: WhitenedLeadField) -> Array:
    """Return fields of unit size (n, k, n_channels) from all over the source space."""
    n, k, _ = lead_field.shape
    some = np.random.default_rng(0).permutation(n)[: N_ALL_OVER * 3 // k]
    return unit_blocks(lead_field.measured(np.sort(some)).astype(float))


def _usual(values: Array) -> tuple[float, float]:
    """Return the median of some positive values, and the ratio to it that is usual."""
    logs = np.log(values.clip(TINY))
    middle = np.median(logs)
    deviation = MAD_TO_DEVIATION * np.median(np.abs(logs - middle))
    return float(np.exp(middle)), float(np.exp(min(N_DEVIATIONS * deviation, 100)))


def _by_chance(n_independent: float, n_tries: float) -> float:
    """Return the least fraction of its variance that any of some powers may have."""
    from scipy.special import gammaincinv

    half = n_independent / 2
    return float(gammaincinv(half, BY_CHANCE / n_tries) / half)
