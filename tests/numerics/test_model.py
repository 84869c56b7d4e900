"""The terms of the model and of its test, each against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from mne_altproj._numerics.search.significance import Background
from mne_altproj._numerics.solver.filters import Filters
from mne_altproj._numerics.solver.null import null_of
from mne_altproj._numerics.solver.response import ResponseTest
from mne_altproj._numerics.solver.task import Reference, Sample, Sensors
from mne_altproj._numerics.solver.variances import Variances

from .test_likelihood import M, scene


@pytest.fixture(scope="module")
def moves():
    return scene(0, 3)


def test_the_prior_of_widespread_activity_follows_the_sources(moves):
    data, head = moves.likelihood.data, moves.space.head
    omega = np.random.default_rng(0).lognormal(size=len(data.z))
    variances = Variances(data, head, np.ones(len(omega)), omega)
    # The sensors are white, so energies there are the whitened ones.
    energies = np.sum(data.z**2, axis=1)
    shares = np.array([0.01, 0.2, 0.9])
    medians = 0.05 * shares[:, None] * energies
    expected = norm.logpdf(np.log(omega * data.noise / medians) / 1.5).sum(axis=1)
    found = variances.log_prior(shares * energies.sum())
    assert_allclose(np.diff(found), np.diff(expected))


def test_an_extent_holds_what_a_dipoles_own_fields_lack(moves):
    space = moves.space
    own = space.blocks[7].astype(float)
    around = np.concatenate(space.blocks[space.around(7, 0.016)]).astype(float)
    lacking = around - around @ np.linalg.pinv(own) @ own
    variances, axes = np.linalg.eigh(lacking.T @ lacking)
    leading = axes[:, -M // 5 :] * np.sqrt(variances[-M // 5 :])
    expected = leading @ leading.T / np.sum(leading**2)
    for rows in (space.rows(7), space.site(7).rows):
        extent = rows[0, 3:]
        assert_allclose(extent.T @ extent, expected, atol=1e-5)


def test_a_misplaced_electrode_errs_by_the_potentials_slope():
    along = 0.02 * np.arange(8)
    electrodes = np.c_[along, np.zeros((8, 2))]
    potential = 50 * along  # a slope of 50 per m
    sensors = Sensors(np.eye(8), np.eye(8), electrodes)
    (variances,) = sensors.error_variances(potential[None])
    assert_allclose(variances, (0.003 * 50) ** 2 + (0.01 * potential) ** 2)


def noise(n_trials, n_times, seed=0):
    trials = np.random.default_rng(seed).normal(size=(n_trials, M, n_times))
    reference = Reference(np.empty((M, 0)), 1 / n_trials)
    return Sample(
        trials.mean(axis=0), Background(n_times / n_trials), trials, reference
    )


def test_few_trials_give_the_noise_of_their_average(moves):
    null = null_of(noise(3, 2000), Filters.of(moves.space, is_own=False))
    assert_allclose(null.broad.covariance, np.eye(M) / 3, atol=0.03)


def test_a_resample_has_the_noise_that_it_states():
    sample = noise(40, 50)
    draws = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40), 30) / 40
    resamples = [sample.resampled(draw) for draw in draws]
    variance = np.mean([x.white**2 for x in resamples])
    assert resamples[0].reference.variance == pytest.approx(variance, rel=0.1)
    assert resamples[0].background.energy == pytest.approx(50 * variance, rel=0.1)


def test_the_least_p_value_is_corrected_for_the_number_of_tests(moves):
    white = 1.6 * np.random.default_rng(0).normal(size=(M, 4))
    reference = Reference(np.empty((M, 0)), 1.0)
    sample = Sample(white, Background(4.0), reference=reference)
    test = ResponseTest.of(sample, moves.space)
    covariance = test.data @ test.data.T / 4
    least = min(test._focal(covariance).p_value, test._broad(covariance).p_value)
    assert least < 0.5
    assert test.p_value() == pytest.approx(2 * least)
