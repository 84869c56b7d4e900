"""Epochs and a window as input, and the three outcomes of a count."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    apply_ap_epochs,
    datasets,
    make_ap_operator,
    refine_dipoles,
)
from mne_altproj.simulation import localization_error

from ..calls import METHODS
from ..helpers import assert_same
from ..subjects import CLINICAL, WINDOW, Subject


@pytest.fixture
def subject():
    return Subject()


@pytest.mark.parametrize("name", METHODS)
def test_epochs_need_nothing_else(subject, name):
    epochs = subject.epochs()
    before = epochs.get_data()
    fit = METHODS[name](epochs, subject.forward, **WINDOW)
    assert_allclose(localization_error(subject.truth, fit), 0, atol=1e-7)
    assert len(fit) == 2
    assert_allclose(fit[0].times[[0, -1]], list(WINDOW.values()))
    assert np.array_equal(epochs.get_data(), before)
    assert len(METHODS[name](epochs, subject.forward, tmax=-0.01)) == 0


@pytest.mark.parametrize("name", METHODS)
def test_a_window_is_a_crop(subject, name):
    evoked, arguments = subject.epochs().average(), (subject.forward, subject.cov, 2)
    cropped = METHODS[name](evoked.copy().crop(0.052, 0.168), *arguments)
    assert_same(METHODS[name](evoked, *arguments, tmin=0.052, tmax=0.168), cropped)


@pytest.mark.filterwarnings("ignore:.* epochs")
def test_windows_elsewhere(subject):
    epochs, forward = subject.epochs(10), subject.forward
    fit, residual = apply_ap(epochs, forward, subject.cov, 2, True, **WINDOW)
    assert_allclose(residual.times, fit[0].times)
    assert_allclose(fit.predict(epochs).data, fit.predict(epochs.average()).data)
    refined = refine_dipoles(fit, epochs, subject.cov, subject.sphere)
    assert_allclose(refined[0].times, fit[0].times)
    options = {"model_error": 0, **WINDOW}
    fits = apply_ap_epochs(subject.epochs(40)[:40], forward, None, 1, **options)
    assert_allclose(fits[-1][0].times, fit[0].times)


@pytest.mark.parametrize(
    ("window", "cause"),
    [
        ({"tmin": 50, "tmax": 150}, "run from -0.2 to 0.2 s"),
        ({"tmin": 0.1, "tmax": 0.05}, "Swap them"),
        ({"tmax": "end"}, "tmax must be a number"),
    ],
)
def test_bad_windows(subject, window, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        apply_ap(subject.epochs(5), subject.forward, **window)


@pytest.mark.filterwarnings("ignore:The residual's chi-square")
def test_trials_overrule_a_covariance_without_brain_noise(subject):
    hiss = mne.make_ad_hoc_cov(subject.info, {"eeg": subject.hiss})
    with pytest.warns(RuntimeWarning, match="does not match"):
        assert apply_ap(subject.epochs(size=0), subject.forward, hiss, **WINDOW) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ap", "rrmai"])
def test_two_sources_on_few_electrodes(name):
    subject = Subject(CLINICAL)
    spikes = (subject.epochs(1, size=8).average() for _ in range(6))
    fits = [METHODS[name](x, subject.forward, subject.cov, **WINDOW) for x in spikes]
    assert list(map(len, fits)) == [2] * 6


@pytest.mark.parametrize("name", METHODS)
def test_widespread_activity_is_the_third_outcome(subject, name):
    evoked = subject.epochs(size=0).average()
    pattern = np.random.default_rng(0).normal(size=(64, 1))
    evoked.data += 3e-6 * pattern * np.exp(-(((evoked.times - 0.1) / 0.03) ** 2))
    with pytest.warns(RuntimeWarning) as said:
        assert len(METHODS[name](evoked, subject.forward, subject.cov, **WINDOW)) <= 1
    assert any("may be widespread" in str(warning.message) for warning in said)


@pytest.mark.slow
def test_the_p300(visual):
    epochs, forward, cov = datasets.load_visual()
    assert len(epochs) == 77
    for inputs in ((epochs, forward), (epochs.average(), forward, cov)):
        with pytest.warns(RuntimeWarning) as said:
            assert len(apply_ap(*inputs, tmin=0.25, tmax=0.45)) <= 1
        assert any("may be widespread" in str(warning.message) for warning in said)
        assert apply_ap(*inputs, tmax=0) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_real_rhythms_are_no_sources_in_an_average(visual):
    epochs, forward, cov = datasets.load_visual()
    evoked, trials = epochs.average(), epochs.subtract_evoked().get_data()
    operator, rng = (
        make_ap_operator(evoked.info, forward, cov),
        np.random.default_rng(0),
    )
    n_false = 0
    for signs in rng.choice([-1, 1], (40, len(trials))):
        evoked.data = np.tensordot(signs, trials, 1) / len(trials)
        fit = apply_ap(evoked, operator, tmin=0.15, tmax=0.3)
        n_false += bool(fit)
        if len(fit) == 1:
            row = fit.evidence.iloc[1]
            assert row.p_value <= 0.001 or row.p_dipolar <= 0.01
    assert n_false <= 2  # a rate of 2% gives more in under 5% of such tests


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_real_noise_seldom_adds_a_source_to_a_true_one(visual):
    epochs, forward, cov = datasets.load_visual()
    evoked, trials = epochs.average(), epochs.subtract_evoked().get_data()
    operator = make_ap_operator(evoked.info, forward, cov)
    gain = forward["sol"]["data"]
    course = np.exp(-(((evoked.times - 0.225) / 0.04) ** 2))
    rng = np.random.default_rng(0)
    counts = []
    for signs in rng.choice([-1, 1], (60, len(trials))):
        noise = np.tensordot(signs, trials, 1) / len(trials)
        field = gain[:, rng.integers(gain.shape[1])]
        field = (field - field.mean()) / field.std()
        evoked.data = noise + 5 * noise.std() * np.outer(field, course)
        counts.append(len(apply_ap(evoked, operator, tmin=0.15, tmax=0.3)))
    assert min(counts) == 1
    # A rate of 3% gives more in under 5% of such tests.
    assert sum(n > 1 for n in counts) <= 4


def test_the_difference_between_events_is_no_noise():
    """Half the trials have a strong response, and the others its opposite."""
    subject = Subject()
    signs = np.repeat([1, -1], 20)
    strong = subject.gain[:, [900]] * np.abs(subject.response).max(axis=0)
    strong *= 30 * np.abs(subject.response).max() / np.abs(strong).max()
    data = subject.epochs(40).get_data() + signs[:, None, None] * strong
    events = np.c_[100 * np.arange(40), 0 * signs, 2 + signs]
    epochs = mne.EpochsArray(data, subject.info, events, -0.2)
    fit = apply_ap(epochs, subject.forward, subject.cov, **WINDOW)
    assert len(fit) == 2
    assert localization_error(subject.truth, fit).max() < 0.015
