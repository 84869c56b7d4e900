"""MNE's ``verbose`` convention, for calls that may overlap in several threads.

MNE has one log level, which each call sets and puts back. Two threads then put back
each other's. So each call knows its own level here, and the last one restores the
user's.
"""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import mne
from mne.utils import logger

Function = TypeVar("Function", bound=Callable[..., Any])
Level = bool | str | int | None


class _Levels:
    """The user's level, and that of the call in each thread."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._n_calls = 0
        self._users = logger.level
        self._own: ContextVar[int | None] = ContextVar("level", default=None)

    @property
    def current(self) -> int:
        """The level that this thread asked for."""
        own = self._own.get()
        if own is not None:
            return own
        return int(self._users if self._n_calls else logger.level)

    @contextmanager
    def use(self, level: Level) -> Iterator[None]:
        """Log at some level within a block; None keeps the current one."""
        with self._lock:
            outer = self.current
            mne.set_log_level(outer if level is None else level)
            token = self._own.set(logger.level)
            self._users = self._users if self._n_calls else outer
            self._n_calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._own.reset(token)
                self._n_calls -= 1
                logger.setLevel(outer)


_levels = _Levels()
log_level = _levels.use


def current_level() -> int:
    """Return the log level of this thread's call."""
    return _levels.current


def verbose(function: Function) -> Function:
    """Run a function at the level of its argument ``verbose``."""
    position = list(inspect.signature(function).parameters).index("verbose")

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        level = args[position] if len(args) > position else kwargs.get("verbose")
        with log_level(level):
            return function(*args, **kwargs)

    return cast(Function, call)
