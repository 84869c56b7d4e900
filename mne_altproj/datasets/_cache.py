"""Keep on disk what is slow to compute."""

import os
import tempfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import mne
import pooch
from mne.utils import logger

from .._files import atomic_write
from .._logging import log_level

# Raise this whenever a change to the code alters what a cached file holds.
VERSION = "v2"


def cache_dir() -> Path:
    """Return the cache folder, or a temporary one if it cannot be written."""
    root = os.environ.get("MNE_ALTPROJ_CACHE") or pooch.os_cache("mne-altproj")
    folder = Path(root).expanduser().absolute() / VERSION
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        writable = False
    else:
        writable = os.access(folder, os.W_OK)
    return folder if writable else Path(_stand_in(folder).name)


@cache
def _stand_in(folder: Path) -> tempfile.TemporaryDirectory[str]:
    """Return a folder that replaces ``folder`` until Python exits."""
    logger.warning(
        f"Cannot write to {folder}, so head models are kept only until Python "
        "exits. Set MNE_ALTPROJ_CACHE to a writable folder to keep them."
    )
    return tempfile.TemporaryDirectory(prefix="mne-altproj-")


def cached_file(name: str, write: Callable[[Path], object]) -> Path:
    """Return the path of a cached file, calling ``write`` if it is not intact.

    Each file is vouched for by an empty marker named after its checksum. The
    marker comes first and the file appears in one step, so whichever of several
    processes finishes last leaves a valid pair, and no lock is needed.
    """
    path = cache_dir() / name
    if path.is_file() and _marker(path, path).exists():
        return path
    logger.info(f"Building {path}")
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path, overwrite=True) as scratch, log_level("warning"):
        write(scratch)
        _marker(path, scratch).touch()
    return path


def _marker(path: Path, content: Path) -> Path:
    """Name the marker that vouches for the bytes of ``content`` at ``path``."""
    return path.with_name(f".{path.name}.{zlib.crc32(content.read_bytes()):08x}")


# Both functions below read the file even when they have just written it. FIF
# rounds to single precision, and a first call must equal the later ones.


def cached_forward(stem: str, make: Callable[[], mne.Forward]) -> mne.Forward:
    """Return the forward solution that ``make`` computes, computing it once."""
    path = cached_file(
        f"{stem}-fwd.fif", lambda fname: mne.write_forward_solution(fname, make())
    )
    return mne.read_forward_solution(path, verbose=False)


def cached_bem(stem: str, surfaces: Callable[[], list[dict]]) -> mne.bem.ConductorModel:
    """Return the BEM solution for what ``surfaces`` returns, solving it once."""
    path = cached_file(
        f"{stem}-bem-sol.fif",
        lambda fname: mne.write_bem_solution(fname, mne.make_bem_solution(surfaces())),
    )
    return mne.read_bem_solution(path, verbose=False)
