"""Fit a recording's conditions, reading each of its files once."""

from collections.abc import Callable
from typing import Any

import mne

from .._methods.dipoles.ap import apply_ap
from .._methods.dipoles.joint import apply_ap_joint
from .._methods.indices.rrmai import apply_rrmai
from .._methods.patches.patch import fit_patch_source
from .._methods.refinement.refine import refine_dipoles
from .._prepare.checks import warn
from .._prepare.conductor import sphere_head
from .._prepare.data import MIN_TRIALS, Data
from .._prepare.operator import make_ap_operator
from .._results.dipole_set import DipoleSet
from .._results.patch_set import PatchSet
from ..datasets._own_sensors import make_template_head
from ._inputs import find_bem, folder_of, noting, read, read_ica, read_rank
from ._jobs import Job, Recording, in_flags
from ._settings import Settings
from ._trials import trials_behind

# In mm: the step of the grid in a sphere, and the ball at its centre left out.
SPHERE_STEP, SPHERE_CORE = 5.0, 10.0
Wanted = list[tuple[mne.Evoked, Settings]]


class Fitter:
    """Fits conditions, with one operator for as long as it suits them."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._kept: dict[str, tuple[Any, Any, list[str]]] = {}

    def fit(
        self, recording: Recording, wanted: Wanted, i: int
    ) -> tuple[DipoleSet | PatchSet, list[str]]:
        """Return the fit and warnings of one of some averages that share dipoles."""
        key = recording.stem, recording.folder, [id(evoked) for evoked, _ in wanted]
        with noting() as notes:
            fit = self._once("fits", key, lambda: self._fit(recording, wanted))[i]
        return fit, [*(in_flags(x.advice) for x in fit._failed()), *notes]

    def _fit(self, recording: Recording, wanted: Wanted) -> list[Any]:
        inputs, (evoked, settings) = recording.inputs, wanted[0]
        info = mne.pick_info(evoked.info, _picks(evoked.info, settings))
        data = [
            self._with_trials(recording, x.copy().pick(info.ch_names))
            for x, _ in wanted
        ]
        # A stand-in is made from one recording's own digitization.
        place = inputs.get("forward") or (inputs["evoked"], info["bads"])
        forward, bem = self._once(
            "head",
            (place, info["ch_names"]),
            lambda: self._head(recording, evoked.info),
        )
        cov = self._file("cov", recording, lambda path: read(mne.read_cov, path))
        ica = self._file(
            "ica", recording, lambda p: read_ica(p, inputs.get("components"))
        )
        if ica is not None and not set(ica.ch_names) & set(info["ch_names"]):
            ica = None  # it cleaned the other kind of sensor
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
                made, notes = error, []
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
                "run_source_estimation = True, or use --noise-cov adhoc with "
                "--n-dipoles."
            )
        return evoked if trials is None else trials

    def _head(self, recording: Recording, info: mne.Info) -> tuple[mne.Forward, Any]:
        """Return the forward, and its conductor if we made it."""
        settings = self.job.settings
        sensors = mne.pick_info(info, _picks(info, settings))
        if recording.head_model == "forward":
            path = recording.inputs["forward"]
            forward, bem = read(mne.read_forward_solution, path), None
        elif recording.head_model == "template":
            on_cortex = settings.fixed or settings.method == "patch"
            kind = "cortex" if on_cortex else "volume"
            head = make_template_head(sensors, source_space=kind)
            forward, bem = head.forward, head.bem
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


def _search(data: Any, model: Any, settings: Settings, options: dict[str, Any]) -> Any:
    arguments, most = (data, model, None, settings.n_dipoles), settings.max_dipoles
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
    if not (kinds := set(settings.ch_types) & set(types)):
        raise ValueError(
            f"The data have no {' or '.join(settings.ch_types)} channel. "
            "Choose other --ch-types."
        )
    kinds |= {"ref_meg"} if kinds - {"eeg"} else set()
    return [i for i, kind in enumerate(types) if kind in kinds]


def _rank(recording: Recording, info: mne.Info) -> dict[str, int] | None:
    if "rank" not in recording.inputs:
        return None
    rank, types = read_rank(recording.inputs["rank"]), info.get_channel_types()
    # The pipeline's rank is of all MEG channels, and too high for just one kind.
    if rank.get("meg", 0) > types.count("mag") + types.count("grad"):
        del rank["meg"]
    return rank or None
