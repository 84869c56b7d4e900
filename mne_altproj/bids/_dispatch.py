"""Run subjects here, on local workers, or on a Dask cluster."""

import threading

import mne
from threadpoolctl import threadpool_limits

from .._parallel import parallel_map, progress
from ._jobs import Job, Outcome, cause
from ._subject import run_job

MESSAGE = "Fitting subjects"
# Warnings, MNE's log level and Matplotlib belong to a whole process, so the threads
# of one Dask worker take turns.
_TURN = threading.Lock()


def dispatch(
    jobs: list[Job], n_jobs: int | None, scheduler: str | None
) -> list[Outcome]:
    """Return every job's outcomes, in the jobs' order."""
    if scheduler is None:
        results = parallel_map(_run_quietly, [(job,) for job in jobs], n_jobs, MESSAGE)
    else:
        results = _on_cluster(jobs, scheduler)
    return [outcome for outcomes in results for outcome in outcomes]


def _run_quietly(job: Job) -> list[Outcome]:
    with mne.use_log_level("error"):
        return run_job(job)


def _run_on_worker(job: Job) -> list[Outcome]:
    from distributed import get_worker

    with _TURN, threadpool_limits(get_worker().state.nthreads):
        return _run_quietly(job)


def _on_cluster(jobs: list[Job], scheduler: str) -> list[list[Outcome]]:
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
        results = {}
        for future in progress(
            as_completed(futures, loop=client.loop), len(jobs), MESSAGE
        ):
            job = futures[future]
            try:
                results[job.name] = future.result()
            except Exception as error:  # such as a subject that kills every worker
                results[job.name] = [Outcome(job.name, None, "failed", cause(error))]
    return [results[job.name] for job in jobs]
