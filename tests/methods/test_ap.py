"""apply_ap is the paper's algorithm, and works on real data."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, apply_ap_epochs, datasets, make_ap_operator
from mne_altproj.simulation import localization_error, simulate_dipoles

from .. import papers
from ..helpers import (
    AUDITORY,
    as_epochs,
    assert_recovers,
    assert_same,
    full_cov,
    locations,
    whitened,
    with_data,
)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_same_as_the_paper(head, fixed, forward, n):
    cov = full_cov(head.info)
    options = {"correlation": 0.9, "noise_cov": cov, "equal": "field"}
    evoked = simulate_dipoles(head.info, fixed, n, random_state=n, **options).evoked
    expected, fit = papers.alternating_projection(*whitened(evoked, forward, cov), n)
    found = apply_ap(
        evoked, forward, cov, n, search="single", tol=1e-8, reduce_rank=False
    )
    assert sorted(locations(found, forward)) == sorted(expected)
    assert found.gof == pytest.approx(100 * fit, abs=1e-4)
    assert found.converged


def test_one_dipole_agrees_with_fit_dipole(head):
    sphere = mne.make_sphere_model((0.0, 0.01, 0.04), 0.09)
    step = 0.008
    src = mne.setup_volume_source_space(pos=1e3 * step, sphere=sphere)
    forward = mne.make_forward_solution(head.info, None, src, sphere)
    true = mne.Dipole([0.0], [[0.043, 0.021, 0.074]], [8e-8], [[0.0, 1.0, 0.0]], [100])
    cov = mne.make_ad_hoc_cov(head.info)
    gain = mne.make_forward_dipole(true, sphere, head.info)[0]["sol"]["data"]
    evoked = mne.EvokedArray(gain * true.amplitude, head.info)
    evoked.data[:, 0] += np.sqrt(cov.data) * np.random.default_rng(0).normal(size=306)
    theirs = mne.fit_dipole(evoked, cov, sphere)[0]
    (ours,) = apply_ap(evoked, forward, cov, 1)
    assert np.linalg.norm(ours.pos - theirs.pos) < step
    assert theirs.gof[0] - 3 < ours.gof[0] <= theirs.gof[0] + 1e-3
    assert ours.ori[0] @ theirs.ori[0] > 0.98


def test_noise_free_sources_come_back_whole(head, forward):
    sim = simulate_dipoles(head.info, forward, 3, snr=np.inf, random_state=1)
    fit = apply_ap(sim.evoked, forward, sim.noise_cov, 3, tol=1e-12)
    assert_recovers(fit, sim.dipoles)
    assert fit.gof == pytest.approx(100)


def test_a_source_a_million_times_fainter_is_found(head, fixed):
    gain = fixed["sol"]["data"].astype(float)
    data = np.c_[gain[:, 40], 1e-6 * gain[:, 500]] * 1e-8
    evoked = mne.EvokedArray(data, head.info)
    fit = apply_ap(evoked, fixed, mne.make_ad_hoc_cov(head.info), 2)
    assert locations(fit, fixed) == [40, 500]


@pytest.mark.parametrize("picks", ["meg", "eeg", ["meg", "eeg"], "mag", "grad"])
def test_each_kind_of_sensor(both, picks):
    info, forward = both
    sim = simulate_dipoles(info, forward, 2, snr=40, equal="field", random_state=3)
    fit = apply_ap(sim.evoked.pick(picks), forward, sim.noise_cov, 2)
    assert_allclose(localization_error(sim.dipoles, fit), 0, atol=1e-7)


def test_many_more_samples_than_channels(head, fixed):
    sim = simulate_dipoles(head.info, fixed, 2, n_times=2000, snr=-10, random_state=2)
    gain, data = whitened(sim.evoked, fixed, sim.noise_cov)
    expected, share = papers.alternating_projection(gain, data, 2)
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2, search="single")
    assert sorted(locations(fit, fixed)) == sorted(expected)
    assert fit.gof == pytest.approx(100 * share)


def test_replaces_rap_music(sim, fixed):
    arguments = (sim.evoked, fixed, sim.noise_cov)
    options = {"n_dipoles": 2, "return_residual": True, "verbose": False}
    theirs, their_residual = mne.beamformer.rap_music(*arguments, **options)
    ours, residual = apply_ap(*arguments, **options)
    assert_recovers(ours, theirs, rtol=1e-5)
    assert residual.ch_names == their_residual.ch_names
    assert_allclose(residual.data, their_residual.data, rtol=1e-3, atol=1e-18)


@pytest.mark.filterwarnings("ignore:The residual's chi-square")
def test_label_restricts_the_search(sim, fixed):
    left, right = (
        mne.Label(s["vertno"], hemi=hemi, subject="fsaverage5")
        for s, hemi in zip(fixed["src"], ["lh", "rh"], strict=True)
    )
    operator = make_ap_operator(sim.evoked.info, fixed, sim.noise_cov)
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 1, label=right)
    # Only least squares is the same: a label leaves widespread activity everywhere.
    alone = mne.forward.restrict_forward_to_label(fixed, right)
    assert_same(
        apply_ap(sim.evoked, fixed, sim.noise_cov, 1, label=right, model_error=0),
        apply_ap(sim.evoked, alone, sim.noise_cov, 1, model_error=0),
    )
    assert_same(fit, apply_ap(sim.evoked, operator, n_dipoles=1, label=right))
    within = make_ap_operator(sim.evoked.info, fixed, sim.noise_cov, label=right)
    assert_same(fit, apply_ap(sim.evoked, within, n_dipoles=1))
    assert_allclose(fit.to_stc().vertices[1], fixed["src"][1]["vertno"][500 - 321])
    assert [len(v) for v in fit.score_map().vertices] == [0, len(right)]
    for label in ([left, right], left + right):
        fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2, label=label)
        assert sorted(locations(fit, fixed)) == [40, 500]


@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_epochs_are_fitted_one_by_one(head, fixed, n_jobs, capsys):
    sims = [simulate_dipoles(head.info, fixed, 2, random_state=i) for i in range(3)]
    cov = sims[0].noise_cov
    epochs = as_epochs([sim.evoked for sim in sims])
    fits = apply_ap_epochs(epochs, fixed, cov, 2, n_jobs=n_jobs, verbose=True)
    assert "3/3" in capsys.readouterr().err
    for fit, sim in zip(fits, sims, strict=True):
        assert_same(fit, apply_ap(sim.evoked, fixed, cov, 2))


def test_lazy_epochs_are_left_alone(sim, fixed):
    data = np.hstack([sim.evoked.data, 1e3 * sim.evoked.data])
    raw = mne.io.RawArray(data, sim.evoked.info)
    reject = {"grad": 10 * np.ptp(sim.evoked.get_data("grad"))}
    events = np.array([[0, 0, 1], [50, 0, 1]])
    epochs = mne.Epochs(raw, events, {"tone": 1}, 0, 0.049, None, reject=reject)
    (fit,) = apply_ap_epochs(epochs, fixed, sim.noise_cov, 2)
    assert len(epochs.events) == 2
    assert "tone" in repr(fit)
    assert_same(
        fit, apply_ap(with_data(sim.evoked, data[:, :50]), fixed, sim.noise_cov, 2)
    )


@pytest.mark.parametrize("ch_type", ["meg", "both"])
def test_both_auditory_cortices(audvis, ch_type):
    evoked, forward, cov = datasets.load_audvis(ch_type=ch_type, spacing=0.007)
    fit = apply_ap(evoked.crop(0.05, 0.15), forward, cov, 2)
    errors = 1e3 * localization_error(fit, AUDITORY)
    assert (errors < np.minimum(20, fit.to_data_frame()["radius_95_mm"])).all()


@pytest.mark.parametrize("verbose", [True, False])
def test_a_long_fit_shows_progress(sim, fixed, verbose, monkeypatch, capsys):
    monkeypatch.setattr("mne_altproj._parallel.PATIENCE", 0)
    apply_ap(sim.evoked, fixed, sim.noise_cov, verbose=verbose)
    assert ("Fitting dipoles" in capsys.readouterr().err) == verbose
