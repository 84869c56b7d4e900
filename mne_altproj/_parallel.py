"""Run many tasks through joblib, with a progress bar."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, delayed
from tqdm.auto import tqdm

from ._logging import current_level

T = TypeVar("T")

# In s. Work that ends sooner needs no sign of life.
PATIENCE = 2.0


def progress(items: Iterable[T], total: int, message: str) -> Iterator[T]:
    """Yield the items under a progress bar, unless MNE's logging is quiet."""
    yield from tqdm(items, message, total, disable=_is_quiet(), file=sys.stderr)


@contextmanager
def ticking(message: str) -> Iterator[Callable[[], object]]:
    """Yield a function that counts steps, on a bar that shows once the work is long."""
    options = {"unit": " steps", "delay": PATIENCE, "leave": False}
    with tqdm(desc=message, disable=_is_quiet(), file=sys.stderr, **options) as bar:
        yield bar.update


def _is_quiet() -> bool:
    return current_level() > logging.INFO


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return a number of workers, as joblib takes it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return None if n_jobs is None else int(n_jobs)


def parallel_map(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    message: str,
) -> Iterator[T]:
    """Call ``function`` with each task's arguments, and yield in their order.

    joblib's worker processes share large arrays through memory maps, and divide
    the BLAS threads among themselves.
    """
    run = Parallel(check_n_jobs(n_jobs), return_as="generator")
    results = run(delayed(function)(*task) for task in tasks)
    return progress(results, len(tasks), message)
