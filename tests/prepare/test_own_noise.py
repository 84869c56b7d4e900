"""The noise that trials or a baseline show, when no covariance is given."""

import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, make_ap_operator, refine_dipoles
from mne_altproj._numerics.common.covariance import contrasts
from mne_altproj._numerics.common.own_covariance import estimated
from mne_altproj._prepare.data import Data
from mne_altproj.simulation import localization_error

from ..calls import EACH_METHOD, METHODS
from ..helpers import assert_same
from ..subjects import CLINICAL, TIMES, WINDOW, Subject


def _uneven_brain(rng, m=40):
    """Return fields, and a root of noise in which a few of them are 20 times louder."""
    fields = rng.normal(size=(300, m)) * np.geomspace(1, 0.05, m)
    loud = np.where(np.arange(300) < 15, 20, 1)[:, None]
    return fields, np.linalg.cholesky(fields.T @ (loud * fields) + 5 * np.eye(m))


def test_every_field_sees_the_noise_that_the_estimate_says():
    rng = np.random.default_rng(0)
    fields, root = _uneven_brain(rng)
    segments = root @ rng.normal(size=(10, 40, 8))
    cov, n = estimated(segments, fields, np.eye(40))
    assert 70 < n <= 80

    def worst(cov):
        filters = np.linalg.solve(cov, fields.T).T
        return np.max(np.sum((filters @ root) ** 2, 1) / np.vecdot(filters, fields))

    assert worst(cov) < 1.7
    assert worst(np.cov(np.hstack(segments))) > 2.5


@given(st.integers(0, 1000), st.integers(10, 80))
def test_the_estimate_depends_on_no_basis_and_no_channel_order(seed, n_samples):
    rng = np.random.default_rng(seed)
    fields, root = _uneven_brain(rng)
    segments = root @ rng.normal(size=(n_samples, 40, 1))
    segments *= np.geomspace(1, 0.1, n_samples)[:, None, None]
    cov, n = estimated(segments, fields, np.eye(40))
    turn = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    turned = estimated(turn @ segments, fields @ turn.T, rng.permutation(turn.T))
    assert_allclose(turned[1], n)
    assert_allclose(turn.T @ turned[0] @ turn, cov, atol=1e-8 * cov.max())


def test_many_samples_give_their_own_covariance():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 12)) + 3 * np.eye(12)  # which no brain explains
    segments = root @ rng.normal(size=(2000, 12, 20))
    cov, _ = estimated(segments, rng.normal(size=(100, 12)), np.eye(12))
    assert_allclose(np.linalg.eigvals(np.linalg.solve(cov, root @ root.T)), 1, atol=0.1)


@given(st.lists(st.integers(0, 2), min_size=5, max_size=20))
def test_contrasts_are_independent_and_hold_no_response(kinds):
    kinds = np.array(kinds)
    weights = contrasts(np.eye(len(kinds))[..., None], kinds)[..., 0]
    assert_allclose(weights @ weights.T, np.eye(len(weights)), atol=1e-12)
    assert_allclose(weights.sum(axis=1), 0, atol=1e-12)
    assert len(weights) >= len(kinds) - 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The position of source")
@pytest.mark.parametrize(
    ("channels", "n_trials", "averaged"),
    [("eeg", 5, False), ("eeg", 30, False), ("eeg", 30, True), (CLINICAL, 10, False)],
)
def test_coloured_noise_is_no_source(channels, n_trials, averaged):
    subject = Subject(channels)
    runs = (subject.ongoing(n_trials, size=0) for _ in range(12))
    data = (epochs.average() if averaged else epochs for epochs in runs)
    assert sum(bool(apply_ap(x, subject.forward, **WINDOW)) for x in data) <= 1


@pytest.mark.parametrize("averaged", [False, True])
def test_two_meg_sources_in_coloured_noise(averaged):
    subject = Subject("meg")
    epochs = subject.ongoing(30)
    fit = apply_ap(epochs.average() if averaged else epochs, subject.forward, **WINDOW)
    # A baseline alone can leave a further source in doubt.
    n_sure = np.sum(fit.to_data_frame()["probability"] > 0.9)
    assert (n_sure if averaged else len(fit)) == 2
    assert localization_error(subject.truth, fit).max() < 0.01


@pytest.mark.parametrize("name", EACH_METHOD)
@pytest.mark.parametrize("window", [WINDOW, {}])
def test_an_imported_average_needs_nothing_else(name, window):
    """It has no nave and no stated baseline."""
    subject = Subject()
    data = subject.ongoing(100, size=2).average().data
    evoked = mne.EvokedArray(data.copy(), subject.info, TIMES[0])
    fit = METHODS[name](evoked, subject.forward, **window)
    assert len(fit) == 2
    assert localization_error(subject.truth, fit).max() < 0.015
    assert np.array_equal(evoked.data, data)


def test_nave_and_scale_do_not_matter_to_an_average_alone():
    subject = Subject()
    evoked = subject.ongoing(100).average()
    expected = apply_ap(evoked, subject.forward, **WINDOW)
    evoked.nave, evoked.data = 1, 3 * evoked.data
    fit = apply_ap(evoked, subject.forward, **WINDOW)
    assert_allclose(fit.evidence["p_value"], expected.evidence["p_value"], rtol=1e-3)
    assert_allclose(fit[0].amplitude, 3 * expected[0].amplitude, atol=1e-10)


def test_an_average_alone_gets_confidence_limits():
    subject = Subject()
    evoked = subject.ongoing(100, size=2).average()
    fit = apply_ap(evoked, subject.forward, **WINDOW)
    refined = refine_dipoles(fit, evoked, None, subject.sphere)
    assert localization_error(subject.truth, refined).max() < 0.008
    assert all(0 < dipole.conf["depth"][0] < 0.01 for dipole in refined)


def test_without_a_baseline_the_advice_can_be_followed():
    subject = Subject()
    evoked = subject.epochs().average()
    silent = mne.EvokedArray(subject.response, subject.info, TIMES[0])
    for data in (evoked.copy().crop(0), silent):
        with pytest.raises(ValueError, match=r"n_dipoles=2.*uncropped average"):
            apply_ap(data, subject.forward)
    with pytest.warns(RuntimeWarning, match="ad hoc"):
        fit = apply_ap(evoked.copy().crop(0), subject.forward, None, 2)
    with pytest.warns(RuntimeWarning, match="ad hoc"):
        operator = make_ap_operator(evoked.info, subject.forward)
    assert_same(apply_ap(evoked, operator, None, 2, tmin=0), fit)
    with pytest.warns(RuntimeWarning, match="ad hoc"):
        assert not refine_dipoles(fit, evoked, None, subject.sphere, tmin=0)[0].conf


def test_four_epochs_are_told_how_many_are_needed():
    subject = Subject()
    epochs = subject.epochs(4, size=10)
    with pytest.warns(RuntimeWarning, match="takes 5 epochs.*there are 4"):
        assert len(apply_ap(epochs, subject.forward, **WINDOW)) == 2
    with pytest.raises(ValueError, match="Five or more epochs"):
        apply_ap(epochs.crop(0), subject.forward)


@pytest.mark.parametrize(
    ("stated", "tmin", "ends"),
    [
        (None, None, (-0.2, -0.005)),
        (None, -0.1, (-0.2, -0.105)),
        ((None, -0.1), 0.05, (-0.2, -0.1)),
        ((0.15, 0.2), None, (0.15, 0.2)),
        ((None, None), 0.05, (-0.2, -0.005)),
    ],
)
def test_which_samples_are_the_baseline(stated, tmin, ends):
    evoked = mne.EvokedArray(np.ones((64, 81)), Subject().info, -0.2, baseline=stated)
    assert_allclose(TIMES[Data.of(evoked, tmin).baseline][[0, -1]], ends)


@pytest.mark.parametrize("stated", [(None, -0.15), None])
@pytest.mark.parametrize("sustained", [False, True])
def test_activity_before_zero_is_no_fault(stated, sustained):
    subject = Subject()
    outermost = np.linalg.norm(subject.gain, axis=0).argmax()
    course = (TIMES > -0.14) * (TIMES < 0) * (1 if sustained else np.sin(40 * TIMES))
    data = subject.response + subject.noise(81) / 10
    data += 2e-7 * np.outer(subject.gain[:, outermost], course)
    evoked = mne.EvokedArray(data, subject.info, -0.2, nave=100, baseline=stated)
    fit = apply_ap(evoked, subject.forward, subject.cov, **WINDOW)
    assert len(fit) == 2
    assert fit.checks["passed"].all()


@pytest.mark.filterwarnings("ignore")
def test_refinement_needs_no_matrix_of_samples_by_samples():
    subject, n = Subject(), 4000
    data = np.tile(subject.response, 50)[:, :n] + subject.noise(n) / 10
    evoked = mne.EvokedArray(data, subject.info, nave=100)
    fit = apply_ap(evoked, subject.forward, subject.cov, 2)
    tracemalloc.start()
    refine_dipoles(fit, evoked, subject.cov, subject.sphere)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**2 / 2
