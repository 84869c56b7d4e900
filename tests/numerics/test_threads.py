"""The solver's limit on BLAS threads ends with its last caller."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

from threadpoolctl import threadpool_info, threadpool_limits

from mne_altproj._numerics.common import threads
from mne_altproj._numerics.common.threads import one_thread


def n_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


def test_overlapping_callers_leave_the_users_limit():
    with one_thread:  # loads both libraries
        pass
    with threadpool_limits(2):
        one_thread.__enter__()
        with one_thread:
            one_thread.__exit__()  # the first caller leaves first
            assert n_threads() == {1}
        assert n_threads() == {2}


def test_each_thread_sets_a_limit_that_holds_only_for_itself(monkeypatch):
    own = threading.local()

    class Library:
        """A BLAS under OpenMP."""

        def limit(self, limits):
            before, own.n = getattr(own, "n", 4), limits
            restore = partial(setattr, own, "n", before)
            return SimpleNamespace(restore_original_limits=restore)

    def libraries(*, by_thread):
        return Library() if by_thread else real(by_thread=False)

    def inside_and_after():
        with one_thread:
            inside = own.n
        return inside, own.n

    real = threads._libraries
    monkeypatch.setattr(threads, "_libraries", libraries)
    with one_thread, ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside_and_after).result() == (1, 4)
        assert own.n == 1
    assert own.n == 4
