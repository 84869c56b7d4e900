"""Find the files that mne-bids-pipeline wrote, in its old and new naming."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

from ._inputs import comments_of
from ._jobs import Recording
from ._names import columns_of, entities_of, is_artefact

NOISE_KINDS = ("auto", "baseline", "emptyroom", "rest", "custom", "epochs", "adhoc")
IGNORABLE = ("ica", "epochs")
# The entities that files of one recording share.
SHARED = ("ses", "acq", "space", "rec", "recording")
# The subjects whose conditions name the others'. Few lack the same kind of trial.
N_PEERS = 5
NO_COVARIANCE = (
    "The noise covariance (*_cov.fif) is missing. The pipeline writes it only with "
    "run_source_estimation = True and a noise_cov other than 'ad-hoc'. Without it, "
    "leave --noise-cov out, and the epochs (*_proc-clean_epo.fif) give the noise. In a "
    "study without any covariance, so do the averages' baselines."
)
NO_EPOCHS = (
    "The epochs (*_proc-clean_epo.fif) are missing or ignored. Without them, leave "
    "--noise-cov out. The noise is then the pipeline's covariance, which it writes "
    "with run_source_estimation = True, or else that of the averages' baselines."
)


@dataclass(frozen=True)
class Finder:
    """Where to look, and what to look for."""

    root: Path
    output_dir: Path
    sessions: list[str] = field(default_factory=list)
    tasks: list[str] = field(default_factory=list)
    noise: str = "auto"
    stand_in: str | None = None  # for a missing forward: "sphere" or "template"
    ignore: list[str] = field(default_factory=list)
    analysis: str = ""
    _comments: dict[Path, list[str]] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, list[Path]]:
        """Every subject's files, by its label; the pipeline's grand average is none."""
        return {
            folder.name.removeprefix("sub-"): sorted(
                path
                for pattern in ("*/sub-*", "ses-*/*/sub-*")
                for path in folder.glob(pattern)
            )
            for folder in sorted(self.root.glob("sub-*"))
            if folder.is_dir() and folder.name != "sub-average"
        }

    @cached_property
    def has_forwards(self) -> bool:
        """Whether the pipeline made a forward for anyone."""
        return any(_ending(paths, "_fwd.fif") for paths in self.files.values())

    @cached_property
    def has_covariances(self) -> bool:
        """Whether the pipeline made a covariance of real noise for anyone."""
        covs = [x for paths in self.files.values() for x in _ending(paths, "_cov.fif")]
        return any(_entity(path, "proc") != "adhoc" for path in covs)

    def evokeds(self, subject: str) -> list[Path]:
        """Return a subject's files of conditions."""
        paths = _ending(self.files.get(subject, []), "_ave.fif")
        return [path for path in paths if not is_artefact(path.name)]

    def comments(self, task: str | None = None) -> Iterator[list[str]]:
        """Yield the comments in each readable evoked file, of one task or all."""
        for path in (path for label in self.files for path in self.evokeds(label)):
            if task in (None, _entity(path, "task")):
                if path not in self._comments:
                    self._comments[path] = comments_of(path)
                if self._comments[path]:
                    yield self._comments[path]

    def recordings(self, subject: str) -> list[Recording]:
        """Return a subject's recordings, or say why there is none."""
        if subject not in self.files:
            raise LookupError(f"There is no such subject in {self.root}.")
        evokeds = self.evokeds(subject)
        if not evokeds:
            raise FileNotFoundError(
                f"There is no evoked file (*_ave.fif) in {self.root / f'sub-{subject}'}"
                ". Run the pipeline's sensor steps."
            )
        chosen = [
            self._recording(path, self.files[subject])
            for path in evokeds
            if (not self.sessions or _entity(path, "ses") in self.sessions)
            and (not self.tasks or _entity(path, "task") in self.tasks)
        ]
        if not chosen:
            raise LookupError(
                "There is no evoked file (*_ave.fif) of the chosen sessions and tasks "
                f"in {self.root / f'sub-{subject}'}. Check the labels."
            )
        return chosen

    def _recording(self, evoked: Path, paths: list[Path]) -> Recording:
        task = _entity(evoked, "task")
        related = [
            path
            for path in paths
            if path.parent == evoked.parent
            and all(_entity(path, key) == _entity(evoked, key) for key in SHARED)
        ]
        # The new naming, without a task, comes first.
        related.sort(key=lambda path: _entity(path, "task") is not None)
        own = [path for path in related if _entity(path, "task") in (None, task)]
        inputs = {"evoked": evoked} | self._cleaning(own, task)
        forwards = [] if "forward" in self.ignore else _ending(own, "_fwd.fif")
        if forwards:
            inputs["forward"] = forwards[0]
        head_model = "forward" if forwards else self.stand_in or "template"
        covs: dict[str, Path] = {}
        for path in _ending(related, "_cov.fif"):
            kind = _noise_kind(path, task)
            if kind and self.noise in ("auto", kind):
                covs.setdefault(kind, path)
        noise = "epochs" if "epochs" in inputs else "average"
        if covs:
            noise = "file"
            inputs |= covariance_files(next(iter(covs.values())))
        elif self.noise == "adhoc":
            noise = "adhoc"
        problems = []
        if len(covs) > 1:
            problems.append(
                f"There are noise covariances of several kinds ({', '.join(covs)}). "
                "Choose one with --noise-cov."
            )
        if noise != "file" and self.noise not in ("auto", noise):
            problems.append(NO_EPOCHS if self.noise == "epochs" else NO_COVARIANCE)
        # One subject with other noise or another head model is the user's decision.
        elif noise == "average" and self.has_covariances:
            problems.append(NO_COVARIANCE)
        if not forwards and not self.stand_in and self.has_forwards:
            problems.append(
                "The forward (*_fwd.fif) is missing, though the study has others. Run "
                "the pipeline's source steps, or use --template or --sphere."
            )
        stem = evoked.name.removesuffix("_ave.fif") + self.analysis
        return Recording(
            inputs,
            head_model,
            noise,
            self.output_dir / evoked.parent.relative_to(self.root),
            stem,
            columns_of(stem),
            list(islice(self.comments(task), N_PEERS)),
            " ".join(problems),
        )

    def _cleaning(self, paths: list[Path], task: str | None) -> dict[str, Path]:
        """Return the regressions and the ICA that were applied, and the epochs."""
        regressions = _ending(paths, "_regress.h5")
        inputs = {f"regression{i}": path for i, path in enumerate(regressions, start=1)}
        icas = [p for p in _ending(paths, "_ica.fif") if _entity(p, "proc") == "ica"]
        if icas and "ica" not in self.ignore:
            inputs |= ica_files(icas[0])
        if "epochs" not in self.ignore and self.noise != "adhoc":
            parts = [
                path
                for path in _ending(paths, "_epo.fif")
                if (_entity(path, "proc"), _entity(path, "task")) == ("clean", task)
            ]
            whole = [path for path in parts if _entity(path, "split") is None]
            for i, path in enumerate(whole[:1] or parts):
                inputs[f"epochs{i + 1}" if i else "epochs"] = path
        return inputs


def covariance_files(cov: Path) -> dict[str, Path]:
    """Return a covariance's file, and that of its rank if the pipeline wrote one."""
    return {"cov": cov} | _beside(cov, "_cov.fif", "_rank.json", "rank")


def ica_files(ica: Path) -> dict[str, Path]:
    """Return an ICA's file, and the pipeline's table of what it removed."""
    return {"ica": ica} | _beside(ica, "_ica.fif", "_components.tsv", "components")


def _beside(path: Path, old: str, new: str, role: str) -> dict[str, Path]:
    other = path.with_name(path.name.removesuffix(old) + new)
    return {role: other} if other.is_file() else {}


def _ending(paths: list[Path], ending: str) -> list[Path]:
    return [path for path in paths if path.name.endswith(ending)]


def _entity(path: Path, key: str) -> str | None:
    return entities_of(path.name).get(key)


def _noise_kind(path: Path, task: str | None) -> str | None:
    """Return what a covariance was estimated from, if it can serve a task."""
    own = _entity(path, "task")
    if own in (None, task):
        kinds = {"custom": "custom", "adhoc": None}
        return kinds.get(_entity(path, "proc") or "", "baseline")
    return {"noise": "emptyroom", "rest": "rest"}.get(own or "")
