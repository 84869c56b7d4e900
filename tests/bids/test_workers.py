"""Workers, clusters and killed runs all give the serial run's tables."""

import os
import subprocess
import sys
import threading
import time
from dataclasses import replace
from io import BytesIO

import pandas as pd
import pytest

from mne_altproj import bids
from mne_altproj.bids import _participants

from .studies import simulate, snapshot, write_subject

pytestmark = pytest.mark.slow

# Each wait ends within this many seconds.
PATIENCE = 120


@pytest.fixture(scope="module")
def study(tmp_path_factory, head, free, fixed):
    """Give a study, and its tables from a serial run."""
    root = tmp_path_factory.mktemp("workers")
    for i in range(4):
        (sim,) = simulate(head.info, fixed, ["tone"], i)
        write_subject(root, f"0{i}", [sim.evoked], free, sim.noise_cov)
    bids.run_participants(root, root / "serial")
    tables = snapshot(root / "serial", "*.tsv")
    assert len(tables) == 12
    return root, tables


def assert_same_tables(tables, serial):
    """Allow for the last of six digits, which BLAS's number of threads can change."""
    for name, text in tables.items():
        found, expected = (pd.read_table(BytesIO(x)) for x in (text, serial[name]))
        pd.testing.assert_frame_equal(found, expected, rtol=1.1e-5, atol=0)


def wait_for_a_file(folder):
    deadline = time.monotonic() + PATIENCE
    while not list(folder.rglob("sub-*.json")) and time.monotonic() < deadline:
        time.sleep(0.002)


def test_a_killed_run_restarts_on_two_workers(study, tmp_path):
    command = [
        sys.executable,
        "-m",
        "mne_altproj",
        "bids",
        study[0],
        tmp_path,
        "participant",
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        wait_for_a_file(tmp_path)
        process.kill()
    assert len(snapshot(tmp_path, "sub-*.tsv")) < 8
    bids.run_participants(study[0], tmp_path, n_jobs=2)
    tables = snapshot(tmp_path, "*.tsv")
    assert tables.keys() == study[1].keys()
    assert_same_tables(tables, study[1])
    assert snapshot(tmp_path).keys() == snapshot(study[0] / "serial").keys()


class Lethal(str):
    """Ends the worker that unpickles it, as a lack of memory would."""

    def __reduce__(self):
        """Exit on arrival."""
        return os._exit, (1,)


def test_a_killed_worker_stops_one_subject(study, tmp_path, monkeypatch):
    dispatch = _participants.dispatch

    def with_a_lethal_job(jobs, *options):
        return dispatch([replace(jobs[0], results=Lethal()), *jobs[1:3]], *options)

    monkeypatch.setattr(_participants, "dispatch", with_a_lethal_job)
    with pytest.warns(RuntimeWarning, match="sub-00.*was killed"):
        outcomes = bids.run_participants(
            study[0], tmp_path, participants=["00", "01", "02"], n_jobs=2
        )
    assert [outcome.status == "failed" for outcome in outcomes] == [True, False, False]
    tables = snapshot(tmp_path, "*.tsv")
    assert len(tables) == 6
    assert_same_tables(tables, study[1])


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_that_loses_a_worker(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, **options
    ) as cluster:
        victim = cluster.workers[0].process.process

        def lose_a_worker():
            wait_for_a_file(tmp_path)
            cluster.sync(victim.kill)

        thread = threading.Thread(target=lose_a_worker)
        thread.start()
        outcomes = bids.run_participants(
            study[0], tmp_path, scheduler=cluster.scheduler_address
        )
        thread.join()
        assert not victim.is_alive()
    assert {outcome.status for outcome in outcomes} <= {"done", "skipped"}
    tables = snapshot(tmp_path, "*.tsv")
    assert tables.keys() == study[1].keys()
    assert_same_tables(tables, study[1])
