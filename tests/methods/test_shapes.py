"""Mirrored pairs and rotating dipoles."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    apply_ap_epochs,
    bootstrap_ap,
    read_dipole_set,
    refine_dipoles,
)
from mne_altproj._numerics.geometry.mirror import Midline
from mne_altproj.simulation import localization_error

from ..helpers import moments, positions, restricted
from ..subjects import TIMES, WINDOW, Subject

PAIR = np.array([[-0.048, 0.012, 0.06], [0.048, 0.012, 0.06]])
BUMPS = 6e-8 * np.exp(-(((TIMES - [[0.09], [0.13]]) / 0.02) ** 2))


@pytest.fixture(scope="module", params=["eeg", "meg"])
def subject(request):
    """Give a subject with a 12 mm grid."""
    subject = Subject(request.param)
    src = mne.setup_volume_source_space(pos=12.0, sphere=(0, 0.012, 0.04, 0.075))
    subject.grid = mne.make_forward_solution(subject.info, None, src, subject.sphere)
    return subject


def epochs_of(subject, pos, ori, courses):
    dipole = mne.Dipole(
        np.arange(len(pos)), pos, np.ones(len(pos)), ori, np.ones(len(pos))
    )
    gain = mne.make_forward_dipole(dipole, subject.sphere, subject.info)[0]["sol"][
        "data"
    ]
    subject.response = gain @ courses
    return subject.epochs(40)


def test_the_midline_is_the_anatomys(head):
    turn = mne.transforms.rotation(z=0.1)[:3, :3]
    midline = Midline.of(head.forward["source_rr"] @ turn.T + [0.005, 0, 0])
    across = turn @ head.forward["mri_head_t"]["trans"][:3, 0]
    assert midline.normal @ across > np.cos(np.deg2rad(1.5))


def test_a_mirrored_pair(subject):
    ori = np.array([[0, 1.0, 0], [0, 0.6, 0.8]])
    epochs = epochs_of(subject, PAIR + [[-0.003], [0.003]] * np.eye(3)[0], ori, BUMPS)
    fit = apply_ap(epochs, subject.grid, subject.cov, symmetric=True, **WINDOW)
    assert fit.evidence["n_sources"].tolist()[:2] == [0, 2]
    assert_allclose(np.sort(positions(fit), axis=0), PAIR, atol=1e-6)
    assert fit.score_map().shape == (subject.grid["nsource"], 2)
    refined = refine_dipoles(fit, epochs, subject.cov, subject.sphere)
    left, right = sorted(refined, key=lambda dipole: dipole.pos[0, 0])
    assert_allclose(left.pos[0] * [-1, 1, 1], right.pos[0], atol=1e-6)
    assert right.pos[0, 0] == pytest.approx(0.051, abs=0.002)
    assert abs(left.ori[0, 1]) > 0.95
    assert left.times[np.abs(left.amplitude).argmax()] == pytest.approx(0.09, abs=0.006)
    options = {"symmetric": True, "n_resamples": 2, "random_state": 0, **WINDOW}
    found = bootstrap_ap(epochs, subject.grid, subject.cov, 2, **options)
    assert found.recurrence.tolist() == [1, 1]


def test_a_rotating_source(subject, tmp_path):
    radial = PAIR[0] - subject.sphere["r0"]
    ori = np.linalg.svd(radial[None])[2][1:]
    epochs = epochs_of(subject, PAIR[[0, 0]], ori, BUMPS)
    model = subject.grid, subject.cov
    fit = apply_ap(epochs, *model, rotating=True, **WINDOW)
    fit.save(tmp_path / "a-dip.h5")
    refined = refine_dipoles(fit, epochs, subject.cov, subject.sphere)
    true = (ori.T @ BUMPS[:, 50:75]).T
    for each in (fit, read_dipole_set(tmp_path / "a-dip.h5"), refined):
        assert len(each) == 1
        assert localization_error(PAIR[:1], each) < 0.003
        assert np.linalg.norm(moments(each[0]) - true) < 0.25 * np.linalg.norm(true)
        assert_allclose(each.to_stc(vector=True).data[0].T, moments(each[0]))
        assert each.gof == pytest.approx(each._record.gof)
        assert each.plot().axes
    field = mne.apply_forward(subject.grid, fit.to_stc(vector=True), epochs.info).data
    field -= field.mean(axis=0) * ("eeg" in epochs)
    assert_allclose(fit.predict(epochs).data, field, atol=1e-4 * np.abs(field).max())
    assert 0 < refined[0].conf["depth"][0] < 0.005
    fit[0].crop(0.12, 0.14)
    assert abs(fit.to_data_frame().filter(like="ori").values[0] @ ori[1]) > 0.9
    fits = apply_ap_epochs(
        epochs[:1], *model, 1, rotating=True, verbose="error", **WINDOW
    )
    assert np.ptp(fits[0][0].ori, axis=0).max() > 0.5


def test_refusals(sim, fixed):
    one_side = restricted(fixed, [fixed["src"][0]["vertno"], np.array([], int)])
    for forward, options, cause in [
        (fixed, {"n_dipoles": 3, "symmetric": True}, "must be even"),
        (one_side, {"symmetric": True}, "one side only"),
        (fixed, {"rotating": True}, "free orientation"),
    ]:
        with pytest.raises(ValueError, match=cause):
            apply_ap(sim.evoked, forward, sim.noise_cov, **options)
