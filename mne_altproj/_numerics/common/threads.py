"""One BLAS thread for work on small matrices."""

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (only a library that is loaded can be limited)

    return ThreadpoolController().select(user_api="blas")


class _OneThread(ContextDecorator):
    """NumPy and SciPy each bring a BLAS, whose idle threads spin against the other's.

    The limit holds for the whole process, so the last caller to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._n_inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._limit = _libraries().limit(limits=1)
            self._n_inside += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._limit.restore_original_limits()


one_thread = _OneThread()
