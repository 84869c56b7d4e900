"""Find the fits that belong in a group table, and say why others do not."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._find import N_PEERS, Finder
from ._folder import logged_failures
from ._inputs import comments_of, has_changed
from ._jobs import Outcome, failure
from ._names import columns_of, decoded, is_artefact, name_conditions
from ._outputs import SIDECAR, Result

if TYPE_CHECKING:
    from pandas import DataFrame

Wanted = dict[str, list[str]]
CHANGED = "inputs changed"
NOT_FITTED = "It has not been fitted. Run the participant level on it."


@dataclass
class Gathered:
    """One fit, under the names that it has in the group."""

    result: Result
    names: dict[str, str]
    table: "DataFrame"
    courses: "DataFrame"
    epoch: "DataFrame"  # the same over the whole epoch, as far as that is known
    changed: list[str]  # the roles of the inputs that are no longer as they were

    @property
    def sidecar(self) -> dict[str, Any]:
        """The fit's sidecar."""
        return self.result.sidecar

    @property
    def options(self) -> dict[str, Any]:
        """The parameters of the participant level."""
        return dict(self.sidecar["Parameters"])

    @property
    def search(self) -> str:
        """A name that the fits with the same dipoles share."""
        if self.options["shared"]:
            return str(self.options["shared_with"])
        if not self.options["joint"]:
            return str(self.result.base)
        return (
            f"{self.result.base.parent / self.result.stem} {self.options['joint_with']}"
        )

    @property
    def doubts(self) -> list[str]:
        """Why not to trust the fit."""
        return [*self.sidecar["FailedChecks"], *[CHANGED] * bool(self.changed)]

    @property
    def evoked(self) -> dict[str, Any]:
        """The description of the file that was fitted."""
        return dict(self.sidecar["Inputs"]["evoked"])

    @property
    def outcome(self) -> Outcome:
        """What the user is told of it."""
        message = f"sources: {len(self.table)}"
        checks = self.sidecar["FailedChecks"]
        if checks:
            message += f". Failed checks: {', '.join(checks)}"
        if self.changed:
            message += f". Warning: {self.warning.rstrip('.')}"
        return Outcome(self.result.stem, self.names["condition"], "found", message)

    @property
    def warning(self) -> str:
        """The advice for a fit whose inputs have changed."""
        return (
            f"Its inputs have changed since ({', '.join(self.changed)}). Run the "
            "participant level with --overwrite."
        )


@dataclass
class Study:
    """What the output folder holds."""

    fits: list[Gathered] = field(default_factory=list)
    left_out: list[Outcome] = field(default_factory=list)

    @property
    def outcomes(self) -> list[Outcome]:
        """What the user is told."""
        return [fit.outcome for fit in self.fits] + self.left_out


def is_one_fit(fits: list[Gathered]) -> bool:
    """Return whether the whole group shares the dipoles of some fits."""
    return fits[0].options["shared"] and len({fit.search for fit in fits}) == 1


def fitted_apart(fits: list[Gathered]) -> list[str]:
    """Name the recordings whose joint fits do not all share their dipoles."""
    searches = defaultdict(set)
    for fit in fits:
        if fit.options["joint"] or fit.options["shared"]:
            searches[fit.result.base.parent, fit.result.stem].add(fit.search)
    return [stem for (_, stem), own in searches.items() if len(own) > 1]


def gather(out: Path, wanted: Wanted, source: Path | None) -> Study:
    """Read the results that were asked for; ``source`` is the pipeline's folder."""
    study = Study()
    by_recording = defaultdict(list)
    for result in Result.all_in(out, "sub-*/**/sub-*"):
        if not _is_wanted(columns_of(result.stem), wanted):
            continue
        try:
            inputs = result.sidecar["Inputs"]
            changed = [role for role, entry in inputs.items() if has_changed(entry)]
            tables = result.table(), result.courses(), result.epoch_courses()
            fit = Gathered(result, dict(result.sidecar["Names"]), *tables, changed)
        except (OSError, ValueError, KeyError) as error:
            name = result.sidecar["Names"]["condition"] if result.is_ours else None
            if name is None or _is_wanted({"condition": name}, wanted):
                study.left_out.append(failure(result.stem, name, error))
        else:
            by_recording[result.base.parent, result.stem].append(fit)
    live = {
        folder
        for (folder, _), fits in by_recording.items()
        if Path(fits[0].evoked["Path"]).is_file()
    }
    seen = set()
    for (folder, _), fits in by_recording.items():
        for fit, why in _judged(fits, has_live_sibling=folder in live):
            aliases = {fit.names["condition"], decoded(fit.sidecar["Comment"])}
            if not aliases & set(wanted["condition"] or aliases):
                continue
            if why:
                name = fit.names["condition"]
                study.left_out.append(Outcome(fit.result.stem, name, "skipped", why))
            else:
                study.fits.append(fit)
                seen |= {*fit.names.items(), *(("condition", x) for x in aliases)}
    _tell_datatypes_apart(study.fits)
    study.left_out += _failures(out, wanted, study)
    if not study.fits:
        why = f" {study.left_out[0]}" if study.left_out else ""
        raise FileNotFoundError(
            f"There is no such result in {out}. Run the participant level first.{why}"
        )
    study.left_out += [
        Outcome(value, None, "failed", "It has no result.")
        for key, values in wanted.items()
        for value in values
        if (key, value) not in seen
    ]
    study.left_out += _never_fitted(wanted, study)
    study.left_out += _never_run(source, wanted, study) if source else []
    return study


def _is_wanted(names: dict[str, str], wanted: Wanted) -> bool:
    """Return whether a recording, or a condition alone, is among those asked for."""
    keys = ["condition"] if "condition" in names else set(wanted) - {"condition"}
    return all(names.get(key) in wanted[key] for key in keys if wanted[key])


def _judged(
    fits: list[Gathered], *, has_live_sibling: bool
) -> Iterator[tuple[Gathered, str]]:
    """Yield one recording's fits, each with the reason to leave it out, if any."""

    def recency(fit: Gathered) -> tuple[bool, int, int]:
        written = fit.result.path(SIDECAR).stat().st_mtime_ns
        return "evoked" not in fit.changed, fit.sidecar["FormatVersion"], written

    newest = max(fits, key=recency)
    path = Path(newest.evoked["Path"])
    same = [fit for fit in fits if fit.evoked["SHA256"] == newest.evoked["SHA256"]]
    kept: list[Gathered] = []
    for fit in sorted(same, key=recency, reverse=True):
        if not any(_is_same_average(fit, other) for other in kept):
            kept.append(fit)
    for fit in fits:
        why = ""
        if is_artefact(fit.result.stem):
            why = "It is the average of an artefact, and is left out."
        elif has_live_sibling and path.parent.is_dir() and not path.exists():
            why = f"The pipeline no longer has {path.name}, so this fit is left out."
        elif not any(fit is other for other in kept):
            why = (
                "This fit is older than the pipeline's present output, and is left "
                "out. Run the participant level with --overwrite."
            )
        yield fit, why


def _is_same_average(first: Gathered, second: Gathered) -> bool:
    places = first.sidecar["Position"], second.sidecar["Position"]
    if None in places:
        return first.names == second.names
    return bool(places[0] == places[1])


def _tell_datatypes_apart(fits: list[Gathered]) -> None:
    if len({fit.result.base.parent.name for fit in fits}) > 1:
        for fit in fits:
            fit.names["datatype"] = fit.result.base.parent.name


def _failures(out: Path, wanted: Wanted, study: Study) -> list[Outcome]:
    """Return the logged failures, but for refused reruns of a fit that is there."""
    fitted = {(outcome.name, outcome.condition) for outcome in study.outcomes}
    failures = []
    for _, logged in logged_failures(out):
        known = columns_of(logged.name)
        known |= {} if logged.condition is None else {"condition": logged.condition}
        is_wanted = all(known[k] in wanted[k] for k in known if wanted.get(k))
        if is_wanted and (logged.name, logged.condition) not in fitted:
            failures.append(logged)
    return failures


def _never_fitted(wanted: Wanted, study: Study) -> list[Outcome]:
    """Name the conditions of fitted recordings of which the folder knows nothing."""
    paths = {(fit.result.stem, fit.evoked["Path"]) for fit in study.fits}
    comments = {path: comments_of(Path(path)) for path in {x for _, x in paths}}
    files = {key: comments[key[1]] for key in sorted(paths)}
    known = {(x.name, x.condition) for x in study.outcomes}
    known |= {(fit.result.stem, fit.sidecar["Comment"]) for fit in study.fits}
    return [
        Outcome(stem, name, "skipped", NOT_FITTED)
        for (stem, _), own in files.items()
        for name, comment in zip(
            name_conditions(own, islice(files.values(), N_PEERS)), own, strict=True
        )
        if not known & {(stem, name), (stem, comment), (stem, None)}
        and {name, decoded(comment)} & set(wanted["condition"] or [name])
    ]


def _never_run(source: Path, wanted: Wanted, study: Study) -> list[Outcome]:
    """Name the pipeline's recordings of which the output folder knows nothing."""
    finder = Finder(source, source)
    known = {outcome.name.partition("_ana-")[0] for outcome in study.outcomes}
    stems = [
        path.name.removesuffix("_ave.fif")
        for label in finder.files
        for path in finder.evokeds(label)
    ]
    return [
        Outcome(stem, None, "skipped", NOT_FITTED)
        for stem in stems
        if not known & {stem, stem.partition("_")[0]}
        and _is_wanted(columns_of(stem), wanted | {"analysis": []})
    ]
