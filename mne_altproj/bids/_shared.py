"""One fit for all participants, on the template, and each one's part of it."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import mne

from .._methods.groups.joint import apply_ap_joint
from .._prepare.data import Data
from .._prepare.operator import prepare
from .._prepare.sensors.artifacts import make_artifact_projs
from .._prepare.whiten import window_of
from .._results.dipole_set import DipoleSet
from ._fitter import Fitter, Wanted, advice_of
from ._inputs import describe_file, noting
from ._jobs import Job, Recording
from ._subject import conditions_of, is_chosen

# Recordings that differ only in these share a fit.
POOLED = ("participant_id", "session_id")
Key = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Member:
    """One average of the group's fit."""

    recording: Recording
    position: int  # in its file
    name: str
    data: Data
    forward: mne.Forward
    cov: mne.Covariance | None
    has_ica: bool  # whether the data have projectors for one
    notes: list[str]


class SharedFitter:
    """Stands in for each subject's ``Fitter``. A group is fitted when it is needed."""

    def __init__(self, jobs: list[Job]) -> None:
        self._members: dict[Key, list[Member]] = defaultdict(list)
        self._errors: dict[str, Exception] = {}
        self._fits: dict[Key, list[DipoleSet] | Exception] = {}
        self._jobs = jobs
        for job in jobs:
            fitter = Fitter(job)
            for recording in (x for x in job.recordings if not x.problem):
                try:
                    self._members[_key(recording)] += _members(job, fitter, recording)
                except Exception as error:  # it is left out, and its own job says why
                    self._errors[_name(recording)] = error

    def depends_on(self, recording: Recording) -> dict[str, Any]:
        """Return what a result depends on besides its own files: everybody else's."""
        facts = [
            (
                x.recording.stem,
                x.position,
                x.data.asked,
                [describe_file(path)["SHA256"] for path in x.recording.inputs.values()],
            )
            for x in self._members[_key(recording)]
        ]
        return {"shared_with": hashlib.sha256(repr(facts).encode()).hexdigest()}

    def fit(
        self, recording: Recording, wanted: Wanted, position: int
    ) -> tuple[DipoleSet, list[str]]:
        """Return the fit and the warnings of one of a recording's averages."""
        error = self._errors.get(_name(recording))
        if error:
            raise error
        key = _key(recording)
        members = self._members[key]
        if key not in self._fits:
            try:
                self._fits[key] = self._fit(members)
            except Exception as error:  # every member will report it
                self._fits[key] = error
        fits = self._fits[key]
        if isinstance(fits, Exception):
            raise fits
        places = [(_name(x.recording), x.position) for x in members]
        i = places.index((_name(recording), position))
        fit = fits[i]._also_checked(ica=members[i].has_ica)
        return fit, [*advice_of(fit), *members[i].notes]

    def _fit(self, members: list[Member]) -> list[DipoleSet]:
        settings = self._jobs[0].settings
        # Everybody's conditions must come in one order, and contrasts stay last.
        names = list(dict.fromkeys(x.name for x in members))
        order = sorted(range(len(members)), key=lambda i: names.index(members[i].name))
        ordered = [members[i] for i in order]
        with noting():
            fits = apply_ap_joint(
                [x.data for x in ordered],
                [x.forward for x in ordered],
                [x.cov for x in ordered],
                settings.n_dipoles,
                subjects=[x.recording.columns["participant_id"] for x in ordered],
                max_dipoles=settings.max_dipoles,
                model_error=settings.model_error,
                symmetric=settings.symmetric,
                rotating=settings.rotating,
            )
        return [fits[order.index(i)] for i in range(len(members))]


def _members(job: Job, fitter: Fitter, recording: Recording) -> list[Member]:
    """Read a recording's chosen averages, and raise whatever would stop their fit."""
    members = []
    for condition in (x for x in conditions_of(job, recording) if is_chosen(job, x)):
        with noting() as notes:
            evoked = fitter.cleaned(recording, condition.evoked)
            forward = fitter.head(recording, condition.evoked.info)[0]
            cov = fitter.covariance(recording)
            ica = fitter.ica(recording, evoked.info)
            has_ica = bool(ica and ica.exclude)
            if has_ica:
                evoked.add_proj(make_artifact_projs(ica))
            settings = job.settings.within(condition.window(job))
            data = Data.of(evoked, settings.tmin, settings.tmax)
            window_of(prepare(data, forward, cov), data)
        own = condition.position, condition.name, data, forward, cov, has_ica, notes
        members.append(Member(recording, *own))
    return members


def _key(recording: Recording) -> Key:
    names = (x for x in recording.columns.items() if x[0] not in POOLED)
    return (*names, ("datatype", recording.folder.name))


def _name(recording: Recording) -> str:
    return str(recording.folder / recording.stem)
