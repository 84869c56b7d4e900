"""Known dipoles stay while more are sought."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, apply_ap_epochs

from ..helpers import as_epochs, assert_recovers, assert_same, locations


def one_sample(pos, ori):
    return mne.Dipole([0.3], [pos], [1e-8], [ori], [100])


@pytest.mark.parametrize("first", [0, 1])
def test_a_model_is_built_up(sim, forward, first, tmp_path):
    sim.dipoles[first].save(tmp_path / "a.dip")
    known = mne.read_dipole(tmp_path / "a.dip").crop(0.01, 0.02)
    fit = apply_ap(sim.evoked, forward, sim.noise_cov, 1, known=known)
    assert locations(fit[1:], forward) == [[500, 40][first]]
    assert_allclose(fit[0].pos[0], known.pos[0])
    assert abs(fit[0].ori[0] @ known.ori[0]) == pytest.approx(1, abs=1e-4)
    assert np.corrcoef(fit[0].amplitude, sim.dipoles[first].amplitude)[0, 1] ** 2 > 0.99
    (same,) = apply_ap_epochs(
        as_epochs([sim.evoked]), forward, sim.noise_cov, 1, known=known
    )
    assert_same(same, fit)


def test_only_time_courses(sim, fixed):
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 0, known=sim.dipoles)
    assert_recovers(fit, sim.dipoles, rtol=0.05)
    assert locations(fit, fixed) == [40, 500]


def test_outside_the_label(sim, fixed):
    right = mne.Label(fixed["src"][1]["vertno"], hemi="rh")
    fit = apply_ap(
        sim.evoked, fixed, sim.noise_cov, 1, known=sim.dipoles[:1], label=right
    )
    assert_recovers(fit, sim.dipoles, rtol=0.05)
    assert [list(v) for v in fit.to_stc().vertices] == [
        list(v) for v in sim.stc.vertices
    ]


@pytest.mark.parametrize("force_fixed", [False, True])
def test_off_the_grid(head, force_fixed):
    forward = mne.convert_forward_solution(head.forward, force_fixed=force_fixed)
    rng = np.random.default_rng(0)
    pos = forward["source_rr"][[100, 900, 3000, 4000]] + 0.002 * rng.normal(size=(4, 3))
    ori = np.cross(pos - [0, 0.01, 0.04], rng.normal(size=(4, 3)))
    ori /= np.linalg.norm(ori, axis=1, keepdims=True)
    known = [one_sample(*pose) for pose in zip(pos, ori, strict=True)]
    gain = mne.make_forward_dipole(known, head.bem, head.info, head.trans)[0]["sol"][
        "data"
    ]
    evoked = mne.EvokedArray(1e-8 * gain, head.info)
    fit = apply_ap(evoked, forward, mne.make_ad_hoc_cov(head.info), 0, known=known)
    assert_allclose([d.amplitude for d in fit], 1e-8 * np.eye(4), atol=2e-10)
    assert fit[0].gof.min() > 99.9


def test_unusable_dipoles(sim, fixed):
    first = sim.dipoles[0]
    moving = mne.Dipole(
        [0, 1], [first.pos[0], first.pos[0] + 0.01], [1, 1], first.ori[:2], [1, 1]
    )
    for known, cause in [
        (one_sample(1e3 * first.pos[0], first.ori[0]), "in m in the head frame"),
        (one_sample(first.pos[0], np.zeros(3)), "an orientation"),
        (moving, "moves or turns"),
        ([first, first], "repeats"),
        ([first, first.pos[0]], "must be Dipole"),
        (3, "must be Dipole or list"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            apply_ap(sim.evoked, fixed, sim.noise_cov, 1, known=known)
