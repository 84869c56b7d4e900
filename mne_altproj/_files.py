"""Write files so that nothing is lost."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_target(fname: PathLike, *, overwrite: bool) -> Path:
    """Return the path to write to, or say why it cannot be written."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or ask to overwrite it."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {path.parent} does not exist. Create it first."
        )
    return path


def write_text(fname: PathLike, text: str, *, overwrite: bool) -> None:
    """Write UTF-8 text atomically, with the same line ends everywhere."""
    with atomic_write(fname, overwrite=overwrite) as path:
        path.write_bytes(text.encode())


def remove_scratch(path: Path) -> None:
    """Remove what a killed writer left of a file."""
    for scratch in path.parent.glob(f".part-*-{glob.escape(path.name)}"):
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_write(fname: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``fname`` once it is whole.

    The scratch name ends as the real one does, since writers choose the format
    by the ending.
    """
    path = check_target(fname, overwrite=overwrite)
    scratch = path.with_name(f".part-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        scratch.replace(check_target(path, overwrite=overwrite))
    finally:
        scratch.unlink(missing_ok=True)
