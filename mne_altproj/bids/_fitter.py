"""Fit a recording's conditions, reading each of its files once."""

from collections.abc import Callable
from typing import Any, Protocol

import mne

from .._methods.dipoles.ap import apply_ap
from .._methods.groups.joint import apply_ap_joint
from .._methods.indices.rrmai import apply_rrmai
from .._methods.patches.patch import fit_patch_source
from .._methods.patches.result import PatchSet
from .._methods.refinement.refine import refine_dipoles
from .._prepare.checks import warn
from .._prepare.data import MIN_TRIALS, Data
from .._prepare.operator import make_ap_operator
from .._prepare.sources.conductor import sphere_head
from .._results.dipole_set import DipoleSet
from ..datasets._own_sensors import make_template_head
from ._inputs import find_bem, folder_of, noting, read, read_ica, read_rank
from ._jobs import Job, Recording, in_flags
from ._regression import regression_projs
from ._settings import Settings
from ._trials import trials_behind

# In mm: the step of the grid in a sphere, and the ball at its centre left out.
SPHERE_STEP = 5.0
SPHERE_CORE = 10.0
# The averages that share their dipoles, by their positions in the file.
Wanted = dict[int, tuple[mne.Evoked, Settings]]


class Fits(Protocol):
    """Whatever gives a subject's fits."""

    def depends_on(self, recording: Recording) -> dict[str, Any]:
        """Return what a result depends on, besides its own files and settings."""

    def fit(
        self, recording: Recording, wanted: Wanted, position: int
    ) -> tuple[DipoleSet | PatchSet, list[str]]:
        """Return the fit and warnings of one of some averages that share dipoles."""


class Fitter:
    """Fits conditions, with one operator for as long as it suits them."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._kept: dict[str, tuple[Any, Any, list[str]]] = {}

    def depends_on(self, recording: Recording) -> dict[str, Any]:
        """Return nothing: no other subject has a say."""
        return {}

    def fit(
        self, recording: Recording, wanted: Wanted, position: int
    ) -> tuple[DipoleSet | PatchSet, list[str]]:
        """Return the fit and warnings of one of some averages that share dipoles."""
        averages = list(wanted.values())
        key = recording.stem, recording.folder, [id(evoked) for evoked, _ in averages]
        with noting() as notes:
            fits = self._once("fits", key, lambda: self._fit(recording, averages))
        fit = fits[list(wanted).index(position)]
        return fit, [*advice_of(fit), *notes]

    def cleaned(self, recording: Recording, evoked: mne.Evoked) -> mne.Evoked:
        """Return a copy on the chosen channels, which follows any regression."""
        evoked = evoked.copy().pick(_picks(evoked.info, self.job.settings))
        paths = [x for role, x in recording.inputs.items() if "regression" in role]
        if not paths:
            return evoked
        key = paths, evoked.ch_names
        projs = self._once("projs", key, lambda: regression_projs(paths, evoked.info))
        return evoked.add_proj(projs)

    def head(self, recording: Recording, info: mne.Info) -> tuple[mne.Forward, Any]:
        """Return the forward, and its conductor if we made it."""
        key = _place(recording, info), info["ch_names"]
        forward, bem = self._once("head", key, lambda: self._head(recording, info))
        return forward, bem

    def covariance(self, recording: Recording) -> mne.Covariance | None:
        """Return the noise covariance, if there is a file of it."""
        return self._file("cov", recording, lambda path: read(mne.read_cov, path))

    def ica(self, recording: Recording, info: mne.Info) -> Any:
        """Return the ICA, unless there is none or it cleaned other sensors."""
        components = recording.inputs.get("components")
        ica = self._file("ica", recording, lambda path: read_ica(path, components))
        return ica if ica and set(ica.ch_names) & set(info["ch_names"]) else None

    def _fit(
        self, recording: Recording, wanted: list[tuple[mne.Evoked, Settings]]
    ) -> list[Any]:
        inputs = recording.inputs
        evoked, settings = wanted[0]
        averages = [self.cleaned(recording, x) for x, _ in wanted]
        data = [self._with_trials(recording, x) for x in averages]
        info = averages[0].info
        place = _place(recording, info)
        forward, bem = self.head(recording, evoked.info)
        cov = self.covariance(recording)
        ica = self.ica(recording, info)
        rank = _rank(recording, info)
        window = {"tmin": settings.tmin, "tmax": settings.tmax}
        options: dict[str, Any] = {"ica": ica}
        model = forward
        if recording.noise in ("file", "adhoc"):  # else each condition gives its own
            projs = [proj["data"]["data"].tobytes() for proj in info["projs"]]
            files = [inputs.get(role) for role in ("cov", "rank", "ica")]
            model = self._once(
                "operator",
                (place, files, info["ch_names"], info["bads"], projs),
                lambda: make_ap_operator(info, forward, cov, rank=rank, ica=ica),
            )
            options = {}
        if settings.refine and bem is None:
            bem = self._bem(recording, forward)
        if settings.joint:
            each = [
                Data.of(x, s.tmin, s.tmax)
                for x, (_, s) in zip(data, wanted, strict=True)
            ]
            return _search(each, model, settings, options)
        fit = _search(data[0], model, settings, window | options)
        if settings.refine:
            options = window | {"registration_error": settings.registration_error}
            fit = refine_dipoles(fit, data[0], cov, bem, rank=rank, **options)
        return [fit]

    def _once(self, role: str, key: Any, make: Callable[[], Any]) -> Any:
        """Make something, or give the last one again with its warnings or error."""
        if role not in self._kept or self._kept[role][0] != key:
            self._kept.pop(role, None)  # frees the last one first
            try:
                with noting() as notes:
                    made = make()
            except Exception as error:  # every condition will report it
                made = error
                notes = []
            self._kept[role] = key, made, notes
        _, made, notes = self._kept[role]
        if isinstance(made, Exception):
            raise made
        for note in notes:
            warn(note)
        return made

    def _file(self, role: str, recording: Recording, reader: Callable[..., Any]) -> Any:
        path = recording.inputs.get(role)
        return path and self._once(role, path, lambda: reader(path))

    def _with_trials(self, recording: Recording, evoked: mne.Evoked) -> Any:
        """Return the trials behind an average, or else the average."""
        epochs = self._file("epochs", recording, lambda p: read(mne.read_epochs, p))
        trials = None if epochs is None else trials_behind(evoked, epochs)
        if recording.noise == "epochs" and (trials is None or len(trials) < MIN_TRIALS):
            raise ValueError(
                "There is no noise covariance, and the epochs hold too few trials of "
                "this average to give one. Run the pipeline's sensor steps with "
                "run_source_estimation = True, or leave the epochs out, as --ignore "
                "epochs does, and the average's baseline gives the noise."
            )
        return evoked if trials is None else trials

    def _head(self, recording: Recording, info: mne.Info) -> tuple[mne.Forward, Any]:
        settings = self.job.settings
        sensors = mne.pick_info(info, _picks(info, settings))
        if recording.head_model == "forward":
            path = recording.inputs["forward"]
            forward = read(mne.read_forward_solution, path)
            bem = None
        elif recording.head_model == "template":
            on_cortex = settings.fixed or settings.method == "patch"
            kind = "cortex" if on_cortex else "volume"
            head = make_template_head(sensors, source_space=kind)
            forward = head.forward
            bem = head.bem
        else:
            forward, bem = sphere_head(sensors, SPHERE_STEP, SPHERE_CORE)
        if settings.fixed:
            if forward["src"].kind != "surface":
                raise ValueError("--fixed needs a cortical source space. Leave it out.")
            mne.convert_forward_solution(forward, force_fixed=True, copy=False)
        return forward, bem

    def _bem(self, recording: Recording, forward: mne.Forward) -> Any:
        subject = forward["src"][0].get("subject_his_id")
        path = recording.inputs.get("bem") or find_bem(
            folder_of(self.job.subjects_dir, subject),
            has_eeg="eeg" in forward["info"].get_channel_types(),
        )
        return self._once("bem", path, lambda: read(mne.read_bem_solution, path))


def advice_of(fit: DipoleSet | PatchSet) -> list[str]:
    """Return the advice of a fit's failed checks, for someone who has flags."""
    return [in_flags(finding.advice) for finding in fit._failed()]


def _place(recording: Recording, info: mne.Info) -> Any:
    """Return what tells heads apart. A stand-in is made from one recording's info."""
    inputs = recording.inputs
    return inputs.get("forward") or (inputs["evoked"], info["bads"])


def _search(data: Any, model: Any, settings: Settings, options: dict[str, Any]) -> Any:
    arguments = (data, model, None, settings.n_dipoles)
    most = settings.max_dipoles
    if settings.method == "rrmai":
        return apply_rrmai(*arguments, max_dipoles=most, **options)
    options = options | {"model_error": settings.model_error}
    if settings.method == "patch":
        return fit_patch_source(*arguments, max_patches=most, **options)[1]
    options |= {"symmetric": settings.symmetric, "rotating": settings.rotating}
    method: Any = apply_ap_joint if settings.joint else apply_ap
    return method(*arguments, max_dipoles=most, **options)


def _picks(info: mne.Info, settings: Settings) -> list[int]:
    """Return the channels of the chosen types; compensated MEG needs its references."""
    types = info.get_channel_types()
    kinds = set(settings.ch_types) & set(types)
    if not kinds:
        raise ValueError(
            f"The data have no {' or '.join(settings.ch_types)} channel. "
            "Choose other --ch-types."
        )
    kinds |= {"ref_meg"} if kinds - {"eeg"} else set()
    return [i for i, kind in enumerate(types) if kind in kinds]


def _rank(recording: Recording, info: mne.Info) -> dict[str, int] | None:
    if "rank" not in recording.inputs:
        return None
    rank = read_rank(recording.inputs["rank"])
    types = info.get_channel_types()
    # The pipeline's rank is of all MEG channels, and too high for just one kind.
    if rank.get("meg", 0) > types.count("mag") + types.count("grad"):
        del rank["meg"]
    return rank or None
