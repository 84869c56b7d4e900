"""Read a recording's files, and find those of its anatomy."""

import hashlib
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import mne

from .._files import read_text
from .._logging import log_level
from .._prepare.checks import listing, warn
from .._prepare.sources.atlas import VOLUMES
from .._prepare.sources.grid import template_scale
from ._jobs import cause, in_flags

# The files of one subject, and more: each is then hashed once in a run.
N_DIGESTS = 256
# These give MNI coordinates and regions.
ANATOMY = (
    *("mri/transforms/talairach.xfm", "mri/orig.mgz", "mri/T1.mgz"),
    *(f"mri/{name}" for name in VOLUMES),
    *("label/lh.aparc.annot", "label/rh.aparc.annot"),
)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the warnings of a block, each once, but for those of a fit's checks."""
    notes: list[str] = []
    with log_level("warning"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        yield notes
    said: list[Any] = [w.message for w in caught if w.category is RuntimeWarning]
    texts = (in_flags(x) for x in said if not getattr(x.args[0], "check", ""))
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


def comments_of(path: Path) -> list[str]:
    """Return the names that MNE gave a file's averages; none if it cannot be read."""
    try:
        return [evoked.comment for evoked in read_conditions(path)]
    except (OSError, ValueError):  # its own job says so
        return []


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object."""
    return dict(read(lambda file: dict(json.loads(read_text(file))), path))


def read_rank(path: Path) -> dict[str, int]:
    """Read the rank that the pipeline found."""
    rank = read_json(path)
    if not all(type(n) is int for n in rank.values()):
        raise ValueError(f'{path} should hold ranks such as {{"meg": 70}}. Mend it.')
    return rank


def read_ica(path: Path, components: Path | None) -> Any:
    """Read an ICA. As in the pipeline, its table says what was removed."""
    import pandas as pd

    ica = read(mne.preprocessing.read_ica, path)
    if components is None:
        return ica
    # Only the descriptions, which are not used, can be in another encoding.
    text = io.StringIO(read_text(components, errors="replace"))
    try:
        table = pd.read_csv(text, sep="\t")
        numbers = table["component"]
        is_bad = table["status"] == "bad"
        ica.exclude = numbers[is_bad].astype(int).tolist()
    except (ValueError, KeyError):
        raise ValueError(
            f"{components} needs tabs between its columns, a number under 'component' "
            "and good or bad under 'status'. Mend it."
        ) from None
    is_meant = table["status"].astype(str).str.strip().str.lower() == "bad"
    kept = [f"{x:g}" for x in numbers[is_meant & ~is_bad]]
    if kept:
        warn(
            f"In {components.name}, the status of component {listing(kept)} is not "
            "exactly 'bad', so the pipeline kept it. If it is to go, mend that and "
            "rerun it."
        )
    return ica


def describe_file(path: Path) -> dict[str, Any]:
    """Return what tells whether a file is still the same."""
    stamp = read(_stamp, path)
    return {"Path": str(path), "SHA256": _digest(path, *stamp), "Stamp": stamp}


def has_changed(entry: dict[str, Any]) -> bool:
    """Return whether a described file is there, with other contents."""
    path = Path(entry["Path"])
    if not path.is_file():
        return False
    stamp = _stamp(path)
    if stamp == entry.get("Stamp"):
        return False
    return bool(_digest(path, *stamp) != entry["SHA256"])


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


@lru_cache(N_DIGESTS)
def _digest(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def folder_of(subjects_dir: Path | None, subject: str | None) -> Path | None:
    """Return a subject's anatomy, if it is there. Our template needs none."""
    if not (subjects_dir and subject) or template_scale(subject):
        return None
    return subjects_dir / subject if (subjects_dir / subject).is_dir() else None


def anatomy_files(folder: Path | None, *, with_bem: bool) -> dict[str, Path]:
    """Return the files that can change a result, by their names in the folder."""
    if folder is None:
        return {}
    paths = [folder / name for name in ANATOMY] + (_bems(folder) if with_bem else [])
    return {p.relative_to(folder).as_posix(): p for p in paths if p.is_file()}


def find_bem(folder: Path | None, *, has_eeg: bool) -> Path:
    """Return the BEM that made a forward: three layers with EEG, and one without."""
    paths = _bems(folder) if folder else []
    layers = r"(-\d+){3}" if has_eeg else r"(?<!-\d{3})(?<!-\d{4})(?<!-\d{5})-\d+"
    fitting = [p for p in paths if re.search(rf"{layers}-bem-sol\.fif$", p.name)]
    found = fitting or paths
    if len(found) != 1:
        where = folder / "bem" if folder else "the anatomy"
        raise FileNotFoundError(
            f"--refine needs the BEM that made the forward, and {where} has "
            f"{len(found)} (*-bem-sol.fif). Give --subjects-dir, with that one in it."
        )
    return found[0]


def _bems(folder: Path) -> list[Path]:
    return sorted(folder.glob("bem/*-bem-sol.fif"))
