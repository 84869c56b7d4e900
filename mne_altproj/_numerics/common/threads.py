"""One BLAS thread for work on small matrices."""

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries(*, by_thread: bool) -> ThreadpoolController:
    """Return the libraries whose limit holds for one thread, or for the process."""
    import scipy.linalg  # noqa: F401 (only a library that is loaded can be limited)

    blas = ThreadpoolController().select(user_api="blas")
    paths = [x["filepath"] for x in blas.info() if _is_by_thread(x) == by_thread]
    return blas.select(filepath=paths)


def _is_by_thread(library: dict[str, Any]) -> bool:
    is_openmp = library.get("threading_layer") == "openmp"
    return bool(is_openmp or library["internal_api"] == "mkl")


class _OneThread(ContextDecorator):
    """NumPy and SciPy each bring a BLAS, whose idle threads spin against the other's.

    A limit that holds for the whole process is lifted by the last caller to leave.
    Under OpenMP and MKL, each thread sets and lifts its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._own = threading.local()

    def __enter__(self) -> None:
        limits = vars(self._own).setdefault("limits", [])
        limits.append(_libraries(by_thread=True).limit(limits=1))
        with self._lock:
            if not self._n_inside:
                self._limit = _libraries(by_thread=False).limit(limits=1)
            self._n_inside += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._limit.restore_original_limits()
        self._own.limits.pop().restore_original_limits()


one_thread = _OneThread()
