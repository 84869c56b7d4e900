"""Heads and recordings that the tests share. Treat them as read-only."""

import os

import matplotlib
import mne
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from mne_altproj import datasets
from mne_altproj.simulation import simulate_dipoles

from .helpers import thinned

matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow what needs the audvis head, which takes a minute to build."""
    for item in items:
        if "audvis" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def _environment(tmp_path_factory):
    """Keep the user's cache untouched, unless they name one for the tests."""
    is_worker = "PYTEST_XDIST_WORKER" in os.environ
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if is_worker else folder  # so that each head is built once
    with pytest.MonkeyPatch.context() as patch, mne.use_log_level("warning"):
        if "MNE_ALTPROJ_CACHE" not in os.environ:
            patch.setenv("MNE_ALTPROJ_CACHE", str(folder / "cache"))
        with threadpool_limits(1 if is_worker else None):
            yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def head():
    return datasets.load_template("neuromag")


@pytest.fixture(scope="session")
def free(head):
    """Give a cortex of 642 locations, small enough for plain loops."""
    return thinned(head.forward, 8)


@pytest.fixture(scope="session")
def fixed(free):
    return mne.convert_forward_solution(free, force_fixed=True)


@pytest.fixture(scope="session", params=["fixed", "free"])
def forward(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def sim(head, fixed):
    """Give two correlated sources that every method finds."""
    options = {"correlation": 0.5, "snr": 15, "equal": "field", "random_state": 0}
    return simulate_dipoles(head.info, fixed, [40, 500], **options)


@pytest.fixture(scope="session")
def both(head):
    """Give the info and forward of MEG and EEG around a sphere, on a volume grid."""
    meg = mne.EvokedArray(np.zeros((306, 1)), head.info)
    cap = datasets.load_template("eeg").info
    eeg = mne.EvokedArray(np.zeros((64, 1)), cap).del_proj()
    info = meg.add_channels([eeg], force_update_info=True).info
    sphere = mne.make_sphere_model((0.0, 0.012, 0.04), 0.09)
    src = mne.setup_volume_source_space(pos=18.0, sphere=sphere, exclude=20.0)
    return info, mne.make_forward_solution(info, None, src, sphere)


def _recording(name):
    """Make a fixture that gives the folder of a real recording, or skips."""

    def folder():
        try:
            return getattr(datasets, f"fetch_{name}")(download=False)
        except FileNotFoundError:
            pytest.skip(f"needs the {name} recording: run datasets.fetch_{name}()")

    return pytest.fixture(folder, scope="session", name=name)


audvis, sep, visual, words = map(_recording, ("audvis", "sep", "visual", "words"))
