"""Read a recording's files, and fit its conditions."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne

from .._methods.ap import apply_ap
from .._methods.patch import fit_patch_source
from .._methods.rrmai import apply_rrmai
from .._prepare.conductor import is_compensated, modelled_channels
from .._prepare.operator import APOperator, make_ap_operator
from .._results.dipole_set import DipoleSet
from .._results.patch_set import PatchSet
from ._jobs import Recording, Settings, cause

# In mm: the step of the grid in a sphere, and the ball at its centre left out.
SPHERE_STEP, SPHERE_CORE = 5.0, 10.0


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the warnings of a block, each once, for when it has ended."""
    notes: list[str] = []
    with mne.use_log_level("warning"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        yield notes
    texts = (str(w.message) for w in caught if w.category is RuntimeWarning)
    notes.extend(dict.fromkeys(texts))


def read(reader: Callable[[Path], Any], path: Path) -> Any:
    """Read a file, and name it if that fails."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name.")
    try:
        with noting() as notes:
            contents = reader(path)
        # MNE only warns of a file that is cut short, and returns what it could read.
        for note in notes:
            if "Invalid tag" in note:
                raise ValueError("it is cut short")
    except Exception as error:  # MNE's readers raise many kinds on a damaged file
        raise ValueError(
            f"{path} is damaged or of another kind ({cause(error)}). Write it again."
        ) from error
    return contents


def read_conditions(path: Path) -> list[mne.Evoked]:
    """Return a file's averages, without its standard errors."""
    evokeds = [e for e in read(mne.read_evokeds, path) if e.kind == "average"]
    if not evokeds:
        raise ValueError(f"{path} holds no average. Write it again.")
    return evokeds


class Fitter:
    """Fits conditions, with one operator for as long as it suits them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._key: Any = None
        self._made: tuple[APOperator, list[str]] | Exception | None = None

    def fit(
        self, recording: Recording, evoked: mne.Evoked
    ) -> tuple[DipoleSet | PatchSet, list[str]]:
        """Return a condition's fit, and the warnings that it gave."""
        settings = self.settings
        with noting() as notes:
            evoked = self._selected(evoked)
        operator, prepared = self._operator(recording, evoked.info)
        with noting() as fitted:
            arguments = evoked, operator, None, settings.n_dipoles
            window = {"tmin": settings.tmin, "tmax": settings.tmax}
            if settings.method == "patch":
                fit = fit_patch_source(*arguments, **window)[1]
            else:
                method = apply_ap if settings.method == "ap" else apply_rrmai
                fit = method(*arguments, **window)
        return fit, notes + prepared + fitted

    def _selected(self, evoked: mne.Evoked) -> mne.Evoked:
        kinds = [kind for kind in self.settings.ch_types if kind in evoked]
        if not kinds:
            raise ValueError(
                f"The data have no {' or '.join(self.settings.ch_types)} channel. "
                "Choose other --ch-types."
            )
        tmin, tmax = self.settings.tmin, self.settings.tmax
        first, last = evoked.times[[0, -1]]
        half = 0.5 / evoked.info["sfreq"]
        if any(
            t is not None and not first - half <= t <= last + half for t in (tmin, tmax)
        ):
            raise ValueError(
                f"The data run from {first:g} to {last:g} s. Choose --tmin and --tmax, "
                "in s, within that."
            )
        is_meg = bool({"mag", "grad"} & set(kinds))
        references = ["ref_meg"] * (is_meg and "ref_meg" in evoked)
        return evoked.copy().pick(kinds + references)

    def _operator(
        self, recording: Recording, info: mne.Info
    ) -> tuple[APOperator, list[str]]:
        # A sphere is made from one recording's own digitization.
        key = (
            (recording.forward or recording.evoked, recording.cov, recording.rank),
            (info["ch_names"], info["bads"]),
            [proj["data"]["data"].tobytes() for proj in info["projs"]],
        )
        if key != self._key:
            self._key, self._made = key, None  # frees the last gain first
            try:
                with noting() as notes:
                    operator = self._make(recording, info)
                self._made = operator, notes
            except Exception as error:  # every condition will report it
                self._made = error
        if isinstance(self._made, Exception):
            raise self._made
        assert self._made is not None
        return self._made

    def _make(self, recording: Recording, info: mne.Info) -> APOperator:
        cov = recording.cov and read(mne.read_cov, recording.cov)
        rank = recording.rank and read(_read_rank, recording.rank)
        types = info.get_channel_types()
        # The pipeline's rank is of all MEG channels, and too high for just one kind.
        if rank and rank.get("meg", 0) > types.count("mag") + types.count("grad"):
            del rank["meg"]
        if recording.forward is None:
            forward = _sphere_forward(info)
        else:
            forward = read(mne.read_forward_solution, recording.forward)
        if self.settings.fixed:
            if forward["src"].kind != "surface":
                raise ValueError("--fixed needs a cortical source space. Leave it out.")
            mne.convert_forward_solution(forward, force_fixed=True, copy=False)
        return make_ap_operator(info, forward, cov, rank=rank or None)


def _read_rank(path: Path) -> dict[str, int]:
    rank = json.loads(path.read_bytes())
    if not isinstance(rank, dict) or not all(type(n) is int for n in rank.values()):
        raise ValueError('it should hold ranks such as {"meg": 70}')
    return rank


def _sphere_forward(info: mne.Info) -> mne.Forward:
    try:
        sphere = mne.make_sphere_model("auto", "auto", info)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"No sphere fits the digitized positions ({error}). Set a montage before "
            "preprocessing, or supply a forward."
        ) from error
    src = mne.setup_volume_source_space(
        pos=SPHERE_STEP, sphere=sphere, exclude=SPHERE_CORE
    )
    return mne.make_forward_solution(
        modelled_channels(info), None, src, sphere, ignore_ref=not is_compensated(info)
    )
