"""Everything that a fit needs and that does not depend on the data."""

import copy
import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Self, TypeVar

import mne
import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.search.candidates import Candidates, Principal, WhitenedLeadField
from .._numerics.search.dictionary import Dictionary
from .._numerics.solver.head import unit_blocks
from .._numerics.solver.task import HeadFields, Sensors, Space
from .checks import check_option, listing
from .data import Data, measurement_info
from .findings import Finding
from .noise.covariance import Noise, Rank
from .sensors.artifacts import ICAs, after_ica
from .sensors.channels import Channels, positions
from .sensors.cleaning import check_eeg_rank, lost_directions
from .sensors.placement import SensorPositions
from .sensors.splines import without_interpolated
from .sources.grid import Grid, Labels, template_scale, to_head
from .sources.regions import locations_in
from .sources.surfaces import read_surfaces

T = TypeVar("T")

# The topographies from all over that describe widespread activity.
N_WIDESPREAD = 2400
# In m. What the template's own error adds to a 95% radius, in MEG and in EEG. In the
# real heads of ``benchmarks.real.template_fit``, placing it alone costs the first.
TEMPLATE_ERRORS = (0.008, 0.012)


class Model:
    """The channels, noise, locations and whitened gain that every method shares."""

    def __init__(
        self,
        info: mne.Info,
        forward: mne.Forward,
        channels: Channels,
        noise_cov: mne.Covariance | None,
        rank: Rank,
    ) -> None:
        self.channels = channels
        self.noise = Noise.estimate(info, channels, noise_cov, rank)
        #: The checks of forward and covariance.
        self.findings = [*channels.check(), *self.noise.check()]
        self.has_ica = False
        self._given = info, noise_cov, rank
        #: Whether free dipoles do without their faintest direction.
        self.reduce_rank: bool | str = "auto"
        self.grid = Grid.from_forward(forward)
        n = len(self.grid.pos)
        self.lead_field = lead_field_of(forward, channels, self.noise.whitener)
        #: The head-frame direction of each gain column, shape (n, k, 3).
        self.axes = to_head(forward, forward["source_nn"], move=False).reshape(n, -1, 3)
        self.surfaces = read_surfaces(forward)
        #: The model before a label restricted it, if one did.
        self.whole: Model | None = None
        self._is_kept = False
        self._sensors: Sensors | None = None  # if the channels are no real ones
        self._placement = SensorPositions.of(forward["info"])
        self._cache: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": dict(self._cache), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def rank(self) -> int:
        """The number of whitened dimensions."""
        return len(self.noise.whitener)

    @property
    def dictionary(self) -> Dictionary:
        """The dipole candidates."""
        return self.cached("dipoles", self._build_dictionary)

    @property
    def sensors(self) -> Sensors:
        """The whitening, and the electrodes' places."""
        if self._sensors is not None:
            return self._sensors
        places = self._placement.electrodes
        unknown = np.full(3, np.nan)
        pos = np.array([places.get(name, unknown) for name in self.channels.names])
        sensors = Sensors(
            self.noise.whitener, self.noise.colorer, pos, self.noise.scale
        )
        if template_scale(self.grid.subject) is None:
            return sensors
        return replace(sensors, head_errors=TEMPLATE_ERRORS)

    @property
    def head(self) -> HeadFields:
        """What the sensors and the whole source space add to any data."""
        if self.whole is not None:
            return self.whole.head

        def build() -> HeadFields:
            some = all_over(self.lead_field)
            with np.errstate(invalid="ignore"):  # a field that is not finite is dead
                return HeadFields.of(self.lead_field.blocks(some), self.sensors)

        return self.cached("head", build)

    def space(self, *, whole: bool = False) -> Space:
        """Return the dipoles for the solver; ``whole`` if they turn over time."""

        def build() -> Space:
            head = self.head
            drops = self.drops_radial
            dictionary = self.dictionary
            if drops is True or (drops and (whole or not dictionary.has_radial)):
                return Space(dictionary.reduced, head, whole)
            return Space(dictionary, head, whole, radial=bool(drops))

        return self.cached(("space", whole, self.drops_radial), build)

    @property
    def drops_radial(self) -> bool | str:
        """What ``reduce_rank`` means here; "auto" is for free dipoles in MEG."""
        applies = self.lead_field.shape[1] > 1 and "eeg" not in self.channels.types
        return self.reduce_rank if applies or self.reduce_rank is True else False

    @property
    def n_directions(self) -> int:
        """The directions of a dipole that cannot regain a radial moment."""
        return self.lead_field.shape[1] - bool(self.drops_radial)

    @property
    def candidates(self) -> Candidates:
        """The whitened lead field, without directions that are always dropped."""
        if self.drops_radial is True:
            return Principal(self.lead_field, self.n_directions)
        return self.lead_field

    def with_rank(self, reduce_rank: Any) -> Self:
        """Return the model under another ``reduce_rank``; "auto" keeps its own."""
        check_option(reduce_rank, ["auto", True, False], "reduce_rank")
        if reduce_rank == "auto":
            return self
        if reduce_rank and self.lead_field.shape[1] == 1:
            raise ValueError("reduce_rank needs a forward with free orientation.")
        model = self._copy()
        model.reduce_rank = bool(reduce_rank)
        return model

    def detach(self) -> None:
        """Keep copies of the user's objects, which they may change later."""
        self.lead_field = self.lead_field.detached()
        self.surfaces, self._given = copy.deepcopy((self.surfaces, self._given))
        self._is_kept = True

    def release(self) -> None:
        """Free the whitened lead field, unless an operator keeps it for later fits."""
        if not self._is_kept:
            self._cache.clear()

    def adapted_to(self, data: Data | mne.Info, ica: ICAs) -> Self:
        """Return the model for data as they were cleaned, or refuse other data."""
        evoked = data.evoked if isinstance(data, Data) else None
        self.channels.verify(data if evoked is None else evoked.info)
        channels = after_ica(self.channels, ica, evoked)
        noise = self.noise
        if evoked is not None:
            channels = without_interpolated(channels, evoked)
        if channels is not self.channels:
            noise = self._noise_on(channels)
        if isinstance(data, Data):
            lost = lost_directions(noise, channels, data)
            if len(lost):
                noise = noise.without(lost)
        model = self._copy() if noise is self.noise else self.under(channels, noise)
        model.has_ica |= ica is not None
        return model

    def on(self, channels: Channels) -> Self:
        """Return the model for those of its channels that are not faulty."""
        if channels is self.channels:
            return self
        noise = self._noise_on(channels)
        model = self.under(channels, noise)
        faults = channels.check_faults()
        model.findings = [
            faults if x.check == faults.check else x for x in self.findings
        ]
        return model

    def projecting(self, names: list[str], removed: Array) -> Self:
        """Return the model with the projector of an earlier fit, ICA and all."""
        shared = np.isin(self.channels.names, names)
        channels = self.channels.subset(shared, "the dipoles' ICA did not clean")
        channels = channels.without(removed[:, positions(channels.names, names)])
        noise = self._noise_on(channels)
        model = self.under(channels, noise)
        model.has_ica = True
        return model

    def with_covariance(self, cov: mne.Covariance, rank: Rank) -> Self:
        """Return the model under another covariance, whose checks are the caller's."""
        noise = Noise.estimate(self._given[0], self.channels, cov, rank)
        model = self.under(self.channels, noise)
        model._given = self._given[0], cov, rank
        model.findings = [*self.channels.check(), noise.check_rank()]
        return model

    def without_level(self) -> Self:
        """Return the model for topographies, which the covariance only weights."""
        model = self._copy()
        model.noise = replace(self.noise, measured=False)
        model.findings = [x for x in self.findings if x.check != "covariance given"]
        return model

    def whitened_by(self, channels: Channels, noise: Noise, rows: Array) -> Self:
        """Return the model for other channels, which are those rows of the gain."""
        model = self._copy()
        model.channels = channels
        model.noise = noise
        model.lead_field = replace(self.lead_field, rows=rows, whitener=noise.whitener)
        model.whole = self.whole and self.whole.whitened_by(channels, noise, rows)
        model._cache = {}
        return model

    def with_fields(
        self, white: Array, sensors: Sensors, *, has_eeg: bool, measured: bool
    ) -> Self:
        """Return a model of the same locations, with other whitened fields (n, k, m).

        Its channels are the m dimensions, and ``sensors`` has the real ones.
        """
        n, _, m = white.shape
        same = np.eye(m)
        ones = np.ones(m)
        channels = replace(
            self.channels,
            names=[f"Dimension {i + 1}" for i in range(m)],
            types=np.full(m, "eeg" if has_eeg else "mag"),
            removed=same[:0],
        )
        noise = replace(
            self.noise,
            whitener=same,
            axes=same,
            variances=ones,
            scale=ones,
            measured=measured,
            own=None,
            n_samples=np.inf,
        )
        model = self._copy()
        model.channels = channels
        model.noise = noise
        model._sensors = sensors
        gain = white.transpose(2, 0, 1)
        model.lead_field = WhitenedLeadField(gain, np.arange(m), np.arange(n), same)
        model._cache = {}
        return model

    def under(self, channels: Channels, noise: Noise) -> Self:
        """Return the model under another whitener. The last one's work is kept."""
        rows = self.lead_field.rows[positions(channels.names, self.channels.names)]
        model = self.whitened_by(channels, noise, rows)
        with self._lock:
            last = self._cache.get("cleaned")
            if last is None or not _alike(last, model):
                self._cache["cleaned"] = model
                last = model
        model = last._copy()
        model.reduce_rank = self.reduce_rank
        return model

    def _noise_on(self, channels: Channels) -> Noise:
        """Return the noise of the covariance that was given, on other channels."""
        info, cov, rank = self._given
        return Noise.estimate(info, channels, cov, rank)

    def _copy(self) -> Self:
        """Return a copy that shares the cache."""
        model = object.__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something once, however many threads ask for it."""
        with self._lock:
            if key not in self._cache:
                self._cache[key] = build()
            return self._cache[key]

    def restricted(self, label: Labels) -> Self:
        """Return the model for the locations within a label."""
        return self if label is None else self.subset(locations_in(self.grid, label))

    def subset(self, index: Array) -> Self:
        """Return the model for some of its locations."""
        if np.array_equal(index, np.arange(len(self.grid.pos))):
            return self
        model = self._copy()
        model.grid = self.grid.subset(index)
        model.lead_field = self.lead_field.subset(index)
        model.axes = self.axes[index]
        model.whole = self.whole or self
        model._cache = {}
        if "dipoles" in self._cache:
            model._cache["dipoles"] = self.dictionary.subset(index)
        return model

    def some_fields(self) -> Array:
        """Return a hundred locations' fields as measured, shape (n, n_channels)."""
        some = np.arange(0, len(self.grid.pos), 1 + len(self.grid.pos) // 100)
        return np.concatenate(self.lead_field.measured(some))

    def fields_all_over(self) -> Array:
        """Return fields (n, rank) of the whole brain, along the noise's projection."""
        lead_field = (self.whole or self).lead_field
        with np.errstate(invalid="ignore"):  # a field that is not finite is dead
            blocks = lead_field.blocks(all_over(lead_field))
        return np.concatenate(unit_blocks(blocks * np.sqrt(self.noise.variances)))

    def check(self, data: Data | mne.Info) -> list[Finding]:
        """Check the model against the data's sensors."""
        info = measurement_info(data)
        return [
            *self.findings,
            *self._placement.compare(info, self.channels, self.grid.pos),
            check_eeg_rank(self.noise, self.channels, data, has_ica=self.has_ica),
        ]

    def _build_dictionary(self) -> Dictionary:
        dictionary = Dictionary.build(self.lead_field, self.grid.pos, sort=True)
        self.check_usable(dictionary.usable)
        return dictionary

    def check_usable(self, usable: Array) -> None:
        """Refuse a gain with no field anywhere, and log the locations without one."""
        dead = np.flatnonzero(~usable)
        if len(dead) == len(usable):
            finite = np.isfinite(self.lead_field.measured(dead[:1])).all(axis=(0, 1))
            names = [self.channels.names[i] for i in np.flatnonzero(~finite)]
            cause = f"not finite in channel {listing(names)}" if names else "zero"
            raise ValueError(
                f"The forward's gain is {cause}. Check the sensor positions and the "
                "head model, or mark such channels bad."
            )
        if len(dead):
            mne.utils.logger.info(f"    Skipping {len(dead)} locations with no field")


def lead_field_of(
    forward: mne.Forward, channels: Channels, whitener: Array
) -> WhitenedLeadField:
    """Take the gain as it stands, since converting it would drop a user's edits."""
    gain = np.asarray(forward["sol"]["data"])
    n = len(forward["source_rr"])
    rows = positions(channels.names, forward["sol"]["row_names"])
    return WhitenedLeadField(
        gain.reshape(len(gain), n, -1), rows, np.arange(n), whitener
    )


def all_over(lead_field: WhitenedLeadField) -> Array:
    """Return locations whose fields stand for the whole source space."""
    n, k, _ = lead_field.shape
    return np.sort(np.random.default_rng(0).permutation(n)[: N_WIDESPREAD // k])


def _alike(first: Model, second: Model) -> bool:
    """Return whether two models weigh the same channels alike."""
    if first.channels.names != second.channels.names or first.rank != second.rank:
        return False
    turn = first.noise.whitener @ second.noise.colorer
    apart = first.noise.whitener - turn @ second.noise.whitener
    is_rotation = np.allclose(turn @ turn.T, np.eye(first.rank), atol=1e-6)
    return (
        is_rotation and np.abs(apart).max() < 1e-6 * np.abs(first.noise.whitener).max()
    )
