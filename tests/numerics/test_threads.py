"""The solver's limit on BLAS threads ends with its last caller."""

from threadpoolctl import threadpool_info, threadpool_limits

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
