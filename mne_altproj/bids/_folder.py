"""The output folder: a BIDS derivative, with a log of what could not be fitted."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from .._files import PathLike, write_text
from ._inputs import read_json
from ._jobs import Outcome
from ._outputs import NAME, to_json

BIDS_VERSION = "1.9.0"
LOGS = "logs"
# BIDS has no names for source estimates yet.
IGNORED = (
    *("*_dipoles.*", "*courses.tsv", "*_stc.h5", "*_report.html"),
    *("group_*", ".part-*", LOGS),
)
README = f"""Sources that {NAME} fitted to the averages of mne-bids-pipeline.

Start with group_report.html, once the group level has run. Each *_dipoles.json
describes the columns of its tables, and names the inputs and parameters of its fit.
"""


def absolute(path: PathLike) -> Path:
    """Return a path that means the same to a worker in another folder."""
    return Path(path).expanduser().absolute()


def pipeline_folder(bids_dir: PathLike, derivatives: PathLike | None) -> Path:
    """Return where the pipeline's files are."""
    return absolute(derivatives or Path(bids_dir, "derivatives", "mne-bids-pipeline"))


def existing_anatomy(subjects_dir: PathLike) -> Path:
    """Refuse a mistyped FreeSurfer folder."""
    folder = absolute(subjects_dir)
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Check subjects_dir.")
    return folder


def check_folder(output_dir: Path, bids_dir: Path, derivatives: Path) -> None:
    """Refuse an output folder that belongs to the inputs or to another program."""
    out = output_dir.resolve()
    is_input = out == bids_dir.resolve() or any(
        out.is_relative_to(folder.resolve())
        for folder in (derivatives, *bids_dir.glob("sub-*"))
    )
    path = output_dir / "dataset_description.json"
    if is_input or (path.exists() and not _is_ours(path)):
        raise ValueError(
            f"{output_dir} holds another data set. Give a folder of its own, such as "
            f"{bids_dir / 'derivatives' / NAME}."
        )


def _is_ours(description: Path) -> bool:
    tools = read_json(description).get("GeneratedBy", [])
    return any(tool.get("Name") == NAME for tool in tools)


def describe_dataset(output_dir: Path) -> None:
    """Make the output folder a BIDS derivative; several runs may do so at once."""
    output_dir.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": f"Sources fitted by {NAME}",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": version(NAME)}],
    }
    for name, text in (
        ("dataset_description.json", to_json(description)),
        ("README", README),
        (".bidsignore", "\n".join(IGNORED) + "\n"),
    ):
        if not (output_dir / name).exists():
            write_text(output_dir / name, text, overwrite=True)


def log_failures(
    output_dir: Path,
    subject: str,
    failures: list[Outcome],
    was_tried: Callable[[Outcome], bool],
) -> None:
    """Keep a subject's failures for the group level, in place of those tried again.

    Each has a file of its own, so that runs on other sessions can write at once.
    """
    paths = {}
    for failure in failures:
        digest = hashlib.sha256(repr((failure.name, failure.condition)).encode())
        path = output_dir / LOGS / f"{subject}_{digest.hexdigest()[:10]}_failure.json"
        path.parent.mkdir(exist_ok=True)
        write_text(path, to_json(asdict(failure)), overwrite=True)
        paths[path] = failure
    for path, failure in logged_failures(output_dir, subject):
        if path not in paths and was_tried(failure):
            path.unlink(missing_ok=True)


def logged_failures(
    output_dir: Path, subject: str = "sub-*"
) -> Iterator[tuple[Path, Outcome]]:
    """Yield the failures that no later run has mended."""
    for path in sorted((output_dir / LOGS).glob(f"{subject}_*_failure.json")):
        try:
            yield path, Outcome(**read_json(path))
        except (OSError, ValueError, TypeError):
            name = path.name.partition("_")[0]
            yield path, Outcome(name, None, "failed", f"{path} cannot be read.")
