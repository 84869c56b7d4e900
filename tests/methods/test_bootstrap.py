"""The bootstrap is seeded, and tells a steady source from a passing one."""

from collections import Counter

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mne_altproj import apply_ap, bootstrap_ap
from mne_altproj._numerics.solver.sampler import Sampler
from mne_altproj._numerics.solver.task import Task
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..helpers import assert_same, locations
from ..subjects import WINDOW, Subject


@pytest.fixture(scope="module")
def epochs(head, fixed):
    """Give a source that is in every epoch, and another that is in the first alone."""
    steady, passing = (
        simulate_dipoles(head.info, fixed, [i], snr=np.inf, random_state=i).evoked.data
        for i in (40, 500)
    )
    noise = simulate_dipoles(head.info, fixed, 0, n_times=500, random_state=0).evoked
    data = np.array(np.split(noise.data, 10, axis=1))
    data += steady * noise.data.std() / steady.std()
    data[0] += 5 * passing * noise.data.std() / passing.std()
    return mne.EpochsArray(data, noise.info)


def test_recurrence_and_hits(head, fixed, epochs):
    cov = mne.make_ad_hoc_cov(head.info)
    found, again = (
        bootstrap_ap(epochs, fixed, cov, 2, n_resamples=30, random_state=1, n_jobs=n)
        for n in (None, 2)
    )
    assert_array_equal(found.pos, again.pos)
    assert_same(found.dipoles, apply_ap(epochs.average(), fixed, cov, 2))
    steady, passing = map(locations(found.dipoles, fixed).index, (40, 500))
    # A resample holds the first epoch if it was drawn at least once.
    drawn = np.random.default_rng(1).multinomial(10, np.full(10, 0.1), 30)[:, 0] > 0
    apart = np.linalg.norm(found.pos[:, passing] - fixed["source_rr"][500], axis=1)
    assert_array_equal(apart < 1e-6, drawn)
    # Without it the second dipole fits noise, and may land near the source by chance.
    assert found.recurrence[[steady, passing]].tolist() == [1, np.mean(apart < 0.02)]
    # What only one trial has is noise to the count.
    counted = bootstrap_ap(epochs, fixed, cov, n_resamples=5, random_state=1)
    assert locations(counted.dipoles, fixed) == [40]
    assert_array_equal(counted.counts, 1 + drawn[:5])
    assert found.spread[steady] == 0
    assert found.to_stc().data[[40, 500], 0].tolist() == [1, drawn.mean()]
    assert found.to_data_frame()["recurrence_percent"][steady] == 100
    assert len(found.plot().axes) == 5
    assert "30 resamples" in repr(found)


def test_no_source_and_too_few_epochs(head, fixed, epochs):
    cov = mne.make_ad_hoc_cov(head.info)
    noise = simulate_dipoles(head.info, fixed, 0, n_times=500, random_state=0).evoked
    quiet = mne.EpochsArray(np.array(np.split(noise.data, 10, axis=1)), noise.info)
    found = bootstrap_ap(quiet, fixed, cov, n_resamples=3, random_state=0)
    assert found.pos.shape == (3, 0, 3)
    assert found.to_data_frame().empty
    assert len(found.plot().axes) == 5
    with pytest.raises(ValueError, match="at least 5 epochs"):
        bootstrap_ap(epochs[:3], fixed, cov)


def test_resamples_leave_the_grid():
    subject = Subject()
    src = mne.setup_volume_source_space(pos=10.0, sphere=(0, 0.012, 0.04, 0.085))
    grid = mne.make_forward_solution(subject.info, None, src, subject.sphere)
    options = {"n_resamples": 10, "random_state": 0, **WINDOW}
    found = bootstrap_ap(subject.epochs(40, size=4), grid, subject.cov, 2, **options)
    off = localization_error(found.dipoles, subject.truth)
    assert off.max() > 0.003
    assert localization_error(subject.truth, found.pos.mean(axis=0)).max() < 0.0015
    assert (found.spread > off - 0.001).all()


def test_only_significant_sources_start_the_resamples(head, fixed, epochs, monkeypatch):
    starts, solve = [], Task.solve
    monkeypatch.setattr(
        Task, "solve", lambda x, *a: starts.append(x.start) or solve(x, *a)
    )
    for n in (1, 3):  # the later epochs have one source
        cov = mne.make_ad_hoc_cov(head.info)
        bootstrap_ap(epochs[1:], fixed, cov, n, n_resamples=1, verbose="error")
    assert [x and [source.index for source in x] for x in starts] == [
        None,
        [40],
        None,
        None,
    ]


def test_resamples_have_short_chains(head, fixed, epochs, monkeypatch):
    sweeps, sweep = Counter(), Sampler.sweep
    monkeypatch.setattr(Sampler, "sweep", lambda x: sweeps.update([x]) or sweep(x))
    cov = mne.make_ad_hoc_cov(head.info)
    for n, expected in (1, 2 + 4), (3, 5 + 15):  # one source is sure, and three are not
        sweeps.clear()
        options = {"n_resamples": 3, "random_state": 0, "verbose": "error"}
        bootstrap_ap(epochs[1:], fixed, cov, n, **options)
        assert list(sweeps.values())[1:] == [expected] * 3


def test_max_iter_can_be_raised(head, fixed, epochs):
    inputs = epochs, fixed, mne.make_ad_hoc_cov(head.info), 2
    found = bootstrap_ap(*inputs, n_resamples=1, max_iter=1, verbose="error")
    assert found.dipoles.parameters["max_iter"] == 1
