"""Run subjects here, on local workers, or on a Dask cluster."""

import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from .._logging import log_level
from ._jobs import Job, Outcome, failure
from ._shared import SharedFitter
from ._subject import run_job

KILLED = (
    "The process that fitted this subject was killed, most often for lack of memory. "
    "Use a lower --n-jobs, or --ignore epochs."
)
# Warnings, MNE's log level and Matplotlib belong to a whole process, so the threads
# of one Dask worker take turns.
_TURN = threading.Lock()
Finished = tuple[str, list[Outcome]]


def dispatch(
    jobs: list[Job], n_jobs: int | None, scheduler: str | None
) -> Iterator[Finished]:
    """Yield each job's name and outcomes, as it finishes."""
    if jobs and jobs[0].settings.shared:
        return _together(jobs)
    return _locally(jobs, n_jobs) if scheduler is None else _on_cluster(jobs, scheduler)


def _run_quietly(job: Job, shared: SharedFitter | None = None) -> Finished:
    with log_level("error"):
        return job.name, run_job(job, shared)


def _together(jobs: list[Job]) -> Iterator[Finished]:
    with log_level("error"):
        shared = SharedFitter(jobs)
    for job in jobs:
        yield _run_quietly(job, shared)


def _locally(jobs: list[Job], n_jobs: int | None) -> Iterator[Finished]:
    """Run the jobs through joblib, which loses its whole pool with one worker."""
    left = {job.name: job for job in jobs}

    def run(some: list[Job]) -> Iterator[Finished]:
        pool = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        for name, outcomes in pool(map(delayed(_run_quietly), some)):
            del left[name]
            yield name, outcomes

    while left:
        try:
            yield from run(list(left.values()))
        except BrokenExecutor:
            # Any job that was running may be the cause. Alone, each shows if it is.
            for job in list(left.values())[: effective_n_jobs(n_jobs)]:
                try:
                    yield from run([job])
                except BrokenExecutor:
                    del left[job.name]
                    yield job.name, [failure(job.name, None, ChildProcessError(KILLED))]


def _run_on_worker(job: Job) -> Finished:
    from distributed import get_worker

    with _TURN, threadpool_limits(get_worker().state.nthreads):
        return _run_quietly(job)


def _on_cluster(jobs: list[Job], scheduler: str) -> Iterator[Finished]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError(
            "A scheduler needs Dask. Install mne-altproj's 'cluster' extra."
        ) from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from error
    with client:
        futures = {client.submit(_run_on_worker, job, pure=False): job for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            name = futures[future].name
            try:
                finished = future.result()
            except Exception as error:  # such as a subject that kills every worker
                finished = name, [failure(name, None, error)]
            yield finished
