"""A strong source that is no point does not draw the dipole of a weak one."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    datasets,
    fit_patch_source,
    make_ap_operator,
    refine_dipoles,
)
from mne_altproj._methods.refinement.numerics.weighted import Damping
from mne_altproj.simulation import (
    localization_error,
    simulate_dipoles,
    simulate_lifelike,
)

from ..helpers import AUDITORY, assert_same, positions, whitened

SPHERE = (0.0, 0.012, 0.04), 0.095


@pytest.fixture(scope="module")
def lifelike(head):
    """Give a maker of trials, and the operator of a 9 mm grid in a sphere."""
    info = mne.EvokedArray(np.zeros((306, 100)), head.info).resample(200).info
    sphere = mne.make_sphere_model(*SPHERE)
    src = mne.setup_volume_source_space(pos=9.0, sphere=sphere, exclude=20.0)
    grid = mne.make_forward_solution(info, None, src, sphere)
    cov = simulate_lifelike(info, head.forward, []).noise_cov
    op = make_ap_operator(info, grid, cov)

    def simulate(seed, *args, **options):
        options |= {"fit_forward": op, "random_state": seed}
        return simulate_lifelike(info, head.forward, *args, **options)

    return simulate, op, sphere


def test_lifelike_trials_are_what_they_say(head):
    sim = simulate_lifelike(head.info, head.forward, [12], random_state=0)
    field = mne.apply_forward(
        mne.convert_forward_solution(head.forward, force_fixed=True), sim.stc, head.info
    )
    signal = whitened(field, head.forward, sim.noise_cov)[1]
    noise = whitened(sim.evoked, head.forward, sim.noise_cov)[1] - signal
    assert sim.evoked.nave * np.mean(signal**2) == pytest.approx(10**1.2, rel=1e-3)
    assert sim.evoked.nave * np.mean(noise**2) == pytest.approx(1, rel=0.1)
    assert len(sim.labels[0]) > 3
    alone = apply_ap(field, head.forward, sim.noise_cov, 1, model_error=0)
    assert_allclose(positions(alone), positions(sim.dipoles))


@pytest.mark.slow
@pytest.mark.parametrize("synchronous", [False, True])
@pytest.mark.filterwarnings(
    "ignore:The residual's chi-square", "ignore:The position of"
)
def test_the_weakest_source_is_found(lifelike, synchronous):
    simulate, op, _ = lifelike
    errors = []
    for seed in range(4):
        sim = simulate(seed, synchronous=synchronous)
        fits = (apply_ap(sim.evoked, op, None, 3, model_error=x) for x in ("auto", 0))
        errors.append([localization_error(sim.dipoles, fit).mean() for fit in fits])
    default, plain = np.median(errors, axis=0)
    assert default < min(0.007, plain / 2)
    if not synchronous:  # a strong source's error never takes the weakest one's place
        assert np.max(errors, axis=0)[0] < 0.015


@pytest.mark.slow
def test_a_strong_patch_counts_once(head):
    sims = [
        simulate_lifelike(head.info, head.forward, [20], random_state=seed)
        for seed in range(5)
    ]
    op = make_ap_operator(head.info, head.forward, sims[0].noise_cov)
    fits = [apply_ap(sim.evoked, op) for sim in sims]
    assert list(map(len, fits)) == [1] * 5
    assert all(0 < fit.parameters["model_error_used"] <= 0.3 for fit in fits)


@pytest.mark.slow
def test_refinement_and_maps_keep_the_model(lifelike):
    simulate, op, sphere = lifelike
    sim = simulate(0)
    for model_error in ("auto", 0.03):
        fit = apply_ap(sim.evoked, op, None, 3, model_error=model_error)
        peaks = op._model.grid.pos[fit.score_map().data.argmax(axis=0)]
        assert localization_error(fit, peaks).max() < 0.01
        refined = refine_dipoles(fit, sim.evoked, sim.noise_cov, sphere)
        assert refined.parameters["model_error"] == model_error
        assert localization_error(sim.dipoles, refined).max() < 0.012


def test_patches_allow_for_it_too(head):
    sim = simulate_lifelike(head.info, head.forward, [20, 0], random_state=2)
    patches = fit_patch_source(sim.evoked, head.forward, sim.noise_cov)[1]
    centres = [label.pos.mean(axis=0) for label in sim.labels]
    found = [patch.label.pos.mean(axis=0) for patch in patches]
    assert len(patches) == 2
    assert localization_error(np.array(centres), np.array(found)).max() < 0.015


def test_point_sources_get_least_squares(sim, fixed):
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2)
    assert_same(fit, apply_ap(sim.evoked, fixed, sim.noise_cov, 2, model_error=0), 1e-9)
    assert fit.parameters["model_error_used"] < 1e-3


def test_synchronous_neighbours_stay_two(head):
    forward = mne.convert_forward_solution(head.forward, force_fixed=True)
    op = make_ap_operator(head.info, forward, mne.make_ad_hoc_cov(head.info))
    for first in (100, 1500, 4000):
        apart = np.linalg.norm(
            forward["source_rr"] - forward["source_rr"][first], axis=1
        )
        pair = [first, np.abs(apart - 0.02).argmin()]
        options = {"correlation": 1, "snr": 10, "equal": "field", "random_state": 0}
        sim = simulate_dipoles(head.info, forward, pair, **options)
        assert (
            localization_error(sim.dipoles, apply_ap(sim.evoked, op, None, 2)).max()
            == 0
        )


@given(st.integers(0, 10**6), st.integers(0, 12))
def test_damping_is_the_inverse_root(seed, n):
    factors = 3 * np.linalg.qr(np.random.default_rng(seed).normal(size=(12, n)))[0].T
    root = Damping.of(factors).apply(np.eye(12))
    assert_allclose(
        root @ (np.eye(12) + factors.T @ factors) @ root, np.eye(12), atol=1e-9
    )


@pytest.mark.parametrize("value", [-0.1, 3, "some", None])
def test_bad_values(sim, fixed, value):
    with pytest.raises((TypeError, ValueError), match="model_error"):
        apply_ap(sim.evoked, fixed, sim.noise_cov, 2, model_error=value)


def test_real_moments_are_plausible(audvis):
    evoked, forward, cov = datasets.load_audvis()
    fit = apply_ap(evoked, forward, cov, tmin=0.05, tmax=0.15)
    assert len(fit) == 2
    assert localization_error(AUDITORY, fit).max() < 0.015
    assert all(20e-9 < np.abs(dipole.amplitude).max() < 80e-9 for dipole in fit)
    kept = apply_ap(evoked, forward, cov, 2, tmin=0.05, tmax=0.15, reduce_rank=False)
    for with_radial, without in zip(kept, fit, strict=True):
        assert np.abs(with_radial.amplitude).max() > np.abs(without.amplitude).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_opposed_pair_in_the_somatosensory_response(sep):
    evoked, forward, cov = datasets.load_sep()
    fit = apply_ap(evoked, forward, cov, 3, tmin=0.015, tmax=0.035)
    sphere = mne.make_sphere_model("auto", "auto", evoked.info)
    refined = refine_dipoles(fit, evoked, cov, sphere)
    assert_allclose(refined[0].times, fit[0].times)
    assert max(np.abs(dipole.amplitude).max() for dipole in [*fit, *refined]) < 60e-9
    assert localization_error(np.array([[-0.02, 0, 0.092]]), refined) < 0.02
