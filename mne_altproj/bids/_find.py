"""Find the files that mne-bids-pipeline wrote, in its old and new naming."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ._jobs import Recording

NOISE_KINDS = ("auto", "baseline", "emptyroom", "rest", "custom", "adhoc")
# The entities that files of one recording share.
SHARED = ("session", "datatype", "acquisition", "space", "recording")


@dataclass(frozen=True)
class Finder:
    """Where to look, and what to look for."""

    root: Path
    output_dir: Path
    sessions: list[str]
    tasks: list[str]
    noise: str
    sphere: bool

    def subjects(self) -> list[str]:
        """Return every subject's label; the pipeline's grand average is none."""
        folders = (path for path in self.root.glob("sub-*") if path.is_dir())
        return sorted(
            {path.name.removeprefix("sub-") for path in folders} - {"average"}
        )

    def recordings(self, subject: str) -> list[Recording]:
        """Return a subject's recordings, or say why there is none."""
        from mne_bids import find_matching_paths

        if not (subject.isalnum() and (self.root / f"sub-{subject}").is_dir()):
            raise FileNotFoundError(f"There is no such subject in {self.root}.")
        paths = find_matching_paths(
            self.root,
            subjects=subject,
            suffixes=["ave", "cov", "fwd"],
            extensions=".fif",
            ignore_nosub=True,
        )
        evokeds = [
            path
            for path in sorted(paths, key=str)
            if path.suffix == "ave"
            and (not self.sessions or path.session in self.sessions)
            and (not self.tasks or path.task in self.tasks)
        ]
        if not evokeds:
            chosen = " of the chosen sessions and tasks" * bool(
                self.sessions or self.tasks
            )
            raise FileNotFoundError(
                f"There is no evoked file (*_ave.fif){chosen} in "
                f"{self.root / f'sub-{subject}'}. Run the pipeline's sensor steps."
            )
        return [self._recording(evoked, paths) for evoked in evokeds]

    def _recording(self, evoked: Any, paths: list[Any]) -> Recording:
        # The new naming, without a task, comes first.
        related = sorted(
            (
                p
                for p in paths
                if all(getattr(p, k) == getattr(evoked, k) for k in SHARED)
            ),
            key=lambda path: path.task is not None,
        )
        covs: dict[str, Path] = {}
        for path in related:
            if path.suffix == "cov" and (kind := _noise_kind(path, evoked.task)):
                covs.setdefault(kind, path.fpath)
        if self.noise != "auto":
            covs = {kind: path for kind, path in covs.items() if kind == self.noise}
        forwards = [
            p.fpath
            for p in related
            if p.suffix == "fwd" and p.task in (None, evoked.task)
        ]
        problems = []
        if len(covs) > 1:
            problems.append(
                f"There are noise covariances of several kinds ({', '.join(covs)}). "
                "Choose one with --noise-cov."
            )
        elif not covs and self.noise != "adhoc":
            problems.append(
                "The noise covariance (*_cov.fif) is missing. Run the pipeline's "
                "sensor steps, or use --noise-cov adhoc with a count."
            )
        if not forwards and not self.sphere:
            problems.append(
                "The forward (*_fwd.fif) is missing. Run the pipeline's source steps, "
                "or use --sphere."
            )
        cov = next(iter(covs.values()), None)
        session = f"ses-{evoked.session}" if evoked.session else None
        entities = {
            "participant_id": f"sub-{evoked.subject}",
            "session_id": session,
            "task": evoked.task,
        }
        return Recording(
            evoked=evoked.fpath,
            cov=cov,
            rank=rank_file(cov),
            forward=forwards[0] if forwards else None,
            folder=self.output_dir / evoked.fpath.parent.relative_to(self.root),
            stem=evoked.fpath.name.removesuffix("_ave.fif"),
            entities={key: value for key, value in entities.items() if value},
            problem=" ".join(problems),
        )


def rank_file(cov: Path | None) -> Path | None:
    """Return the file in which the pipeline keeps a covariance's rank, if it did."""
    if cov is None:
        return None
    path = cov.with_name(cov.name.removesuffix("_cov.fif") + "_rank.json")
    return path if path.is_file() else None


def _noise_kind(path: Any, task: str | None) -> str | None:
    """Return what a covariance was estimated from, if it can serve a task."""
    if path.task in (None, task):
        return {"custom": "custom", "adhoc": None}.get(path.processing, "baseline")
    return {"noise": "emptyroom", "rest": "rest"}.get(path.task)
