"""Refinement finds dipoles off the grid, and its limits are MNE's and honest."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, datasets, read_dipole_set, refine_dipoles
from mne_altproj._methods.refinement.numerics.descent import descend
from mne_altproj._methods.refinement.numerics.limits import confidence
from mne_altproj._methods.refinement.numerics.state import OffGridDipoles
from mne_altproj._numerics.geometry.skull import Skull
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..helpers import ctf_info, positions
from ..subjects import WINDOW, Subject

CENTRE = np.array([0.0, 0.012, 0.04])
POINTS = CENTRE + np.array([[0.047, 0.004, 0.022], [-0.043, -0.011, 0.031]])


@pytest.fixture(scope="module")
def sphere():
    return mne.make_sphere_model(CENTRE, 0.09)


def off_grid(info, bem, points=POINTS, **options):
    normals = np.cross(points - CENTRE, [0.3, 1, 0])
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
    forward = mne.make_forward_solution(info, None, src, bem, ignore_ref=True)
    forward = mne.convert_forward_solution(forward, force_fixed=True)
    options = {"snr": 30, "correlation": 0.8, "random_state": 0, **options}
    return simulate_dipoles(info, forward, np.arange(len(points)), **options)


def nudged(dipoles):
    return [
        mne.Dipole(d.times, d.pos + 0.003, d.amplitude, d.ori + 0.1, d.gof)
        for d in dipoles
    ]


@pytest.mark.parametrize("picks", ["meg", "eeg", ["meg", "eeg"]])
def test_from_a_coarse_grid(both, sphere, picks, tmp_path):
    sim = off_grid(both[0], sphere)
    evoked = sim.evoked.pick(picks)
    start = apply_ap(evoked, both[1], sim.noise_cov, 2)
    fit = refine_dipoles(start, evoked, sim.noise_cov, sphere)
    assert localization_error(sim.dipoles, start).min() > 0.003
    assert localization_error(sim.dipoles, fit).max() < 0.0005
    assert fit.converged
    assert fit.gof > start.gof
    assert np.mean(fit[0].khi2 / fit[0].nfree) == pytest.approx(1, abs=0.15)
    fit.save(tmp_path / "a-dip.h5")
    read = read_dipole_set(tmp_path / "a-dip.h5")
    assert_allclose(
        read.to_data_frame()["conf_depth_mm"], [1e3 * d.conf["depth"][0] for d in fit]
    )


def test_one_dipole_is_mnes(head, sphere):
    sim = off_grid(head.info, sphere, POINTS[:1], n_times=1, snr=10)
    theirs = mne.fit_dipole(sim.evoked, sim.noise_cov, sphere)[0]
    ours = refine_dipoles(nudged(sim.dipoles), sim.evoked, sim.noise_cov, sphere)[0]
    assert_allclose(ours.pos, theirs.pos, atol=2e-4)
    assert_allclose(ours.khi2, theirs.khi2, rtol=0.01)
    assert_allclose(ours.nfree, theirs.nfree)
    # MNE takes the covariance's level, and we the residual's.
    level = np.sqrt(ours.khi2 / (306 - 6))
    for key, limit in theirs.conf.items():
        expected = limit * level ** (3 if key == "vol" else 1)
        assert_allclose(ours.conf[key], expected, rtol=0.03, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 12])
def test_limits_match_the_scatter(width):
    rng = np.random.default_rng(0)
    sensors = rng.normal(size=(60, 3))
    sensors *= 0.1 / np.linalg.norm(sensors, axis=1, keepdims=True)

    def fields_at(points):
        offsets = sensors - points[:, None]
        return (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).mT

    pos, ori = POINTS - CENTRE, np.eye(3)[:2]
    courses = np.sin(np.arange(40) / 12 + [[0], [1]]) / 30
    clean = np.einsum("na,nar,nt->rt", ori, fields_at(pos), courses)
    misses = []
    for _ in range(60):
        noise = np.lib.stride_tricks.sliding_window_view(
            rng.normal(size=(60, 39 + width)), width, 1
        )
        start = OffGridDipoles.at(
            fields_at,
            clean + noise.sum(axis=2) / width**0.5,
            pos,
            ori,
            np.zeros(2, bool),
            np.ones(2, bool),
        )
        state = descend(fields_at, Skull(np.zeros(3)), 0, 50, start)[0]
        cov = confidence(state, np.zeros(3), 1)[0]
        misses.append((state.pos - pos) / np.sqrt(np.einsum("nii->ni", cov)))
    assert np.std(misses) == pytest.approx(1, abs=0.15)


def test_dipoles_stay_inside(head):
    small = mne.make_sphere_model(CENTRE, 0.06)
    radius = small["layers"][0]["rad"]
    sim = off_grid(
        head.info, mne.make_sphere_model(CENTRE, None), CENTRE + 1.1 * (POINTS - CENTRE)
    )
    start = off_grid(head.info, small, CENTRE + 0.7 * (POINTS - CENTRE)).dipoles
    fit = refine_dipoles(start, sim.evoked, sim.noise_cov, small)
    assert_allclose(np.linalg.norm(positions(fit) - CENTRE, axis=1), radius - 0.005)


def test_depth_in_a_bem(head):
    surface = head.bem["surfs"][0]
    skull = Skull.of_surface(surface["rr"], surface["tris"])
    outside = surface["rr"][::20] + 0.004 * surface["nn"][::20]
    assert (skull.depth(outside)[0] < 0).all()
    moved = skull.confine(outside, np.full(len(outside), 0.002))
    assert np.linalg.norm(moved - outside, axis=1).max() < 0.01
    # MNE keeps only the points that are inside.
    src = mne.setup_volume_source_space(pos={"rr": moved, "nn": surface["nn"][::20]})
    assert mne.make_forward_solution(head.info, head.trans, src, head.bem)[
        "nsource"
    ] == len(moved)


@pytest.mark.slow
@pytest.mark.parametrize("snr", [-5, 40])
@pytest.mark.filterwarnings("ignore:Source .* which no brain makes")
def test_a_radial_moment_is_kept_only_if_it_shows(head, fixed, snr):
    sim = simulate_dipoles(head.info, fixed, [40], snr=snr, n_times=5, random_state=0)
    (fit,) = refine_dipoles(
        nudged(sim.dipoles), sim.evoked, sim.noise_cov, head.bem, head.trans
    )
    assert fit.nfree[0] == 306 - (2 if snr < 0 else 3)
    assert localization_error(sim.dipoles, [fit]) < (0.005 if snr < 0 else 0.0001)


@pytest.mark.parametrize("system", ["kit", "ctf"])
def test_reference_sensors(sphere, system):
    info = ctf_info()
    for ch in info["chs"][-3:]:
        ch["kind"] = FIFF.FIFFV_REF_MEG_CH
        ch["coil_type"] = {
            "kit": FIFF.FIFFV_COIL_KIT_REF_MAG,
            "ctf": FIFF.FIFFV_COIL_CTF_REF_MAG,
        }[system]
    sim = off_grid(info, sphere)
    refs = mne.pick_info(info, [271, 272, 273])
    evoked = sim.evoked.add_channels([mne.EvokedArray(np.zeros((3, 50)), refs)])
    if system == "ctf":
        names = {"row_names": evoked.ch_names[:-3], "col_names": refs.ch_names}
        weights = np.random.default_rng(0).normal(0, 0.3, (271, 3))
        comp = {"data": {"data": weights, "nrow": 271, "ncol": 3, **names}, "kind": 1}
        comp |= {"ctfkind": 0x47314252, "save_calibrated": True}
        comp |= {"rowcals": np.ones(271), "colcals": np.ones(3)}
        evoked.info["comps"].append(comp)
        for ch in evoked.info["chs"][:-3]:
            ch["coil_type"] += 1 << 16
        forward = mne.make_forward_dipole(sim.dipoles, sphere, evoked.info)[0]
        evoked.data[:-3] = forward["sol"]["data"][:, ::50] @ [
            d.amplitude for d in sim.dipoles
        ]
        with pytest.raises(ValueError, match="need their reference sensors"):
            refine_dipoles(
                sim.dipoles, evoked.copy().pick("mag"), sim.noise_cov, sphere
            )
    fit = refine_dipoles(nudged(sim.dipoles), evoked, sim.noise_cov, sphere)
    assert localization_error(sim.dipoles, fit).max() < 0.0005


def test_bad_input(head, both, sphere):
    sim = off_grid(both[0], sphere)
    meg = sim.evoked.copy().pick("meg")
    with pytest.warns(RuntimeWarning, match="ad hoc"):
        assert not refine_dipoles(sim.dipoles, meg, None, sphere)[0].conf
    no_mri = apply_ap(meg, both[1], sim.noise_cov, 2)
    in_mm = mne.Dipole([0], 1e3 * POINTS[:1], [1], [[1, 0, 0]], [0])
    for args, cause in [
        ((in_mm, meg, sim.noise_cov, sphere), "outside the inner skull"),
        ((no_mri, meg, sim.noise_cov, head.bem), "needs trans"),
        ((sim.dipoles, sim.evoked, sim.noise_cov, head.bem, head.trans), "EEG needs"),
        ((sim.dipoles, meg, sim.noise_cov, both[1]), "bem must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            refine_dipoles(*args)


def test_limits_follow_the_residual_and_the_registration():
    subject = Subject()
    evoked = subject.epochs().average().crop(**WINDOW)
    fit = apply_ap(evoked, subject.forward, subject.cov, 2)
    arguments = fit, evoked, subject.cov, subject.sphere
    plain = refine_dipoles(*arguments)[0].conf
    wider = refine_dipoles(*arguments, registration_error=(0.002, 0))[0].conf
    assert_allclose(wider["depth"], np.hypot(plain["depth"], 1.96 * 0.002))
    evoked.nave /= 3
    assert_allclose(refine_dipoles(*arguments)[0].conf["depth"], plain["depth"])
    with pytest.raises(ValueError, match="in m, must be"):
        refine_dipoles(*arguments, registration_error=(2, 1))


@pytest.mark.slow
def test_a_bem_takes_two_forwards_at_most_and_gives_exact_fields(
    head, free, monkeypatch
):
    sim = simulate_dipoles(head.info, head.forward, [1003], snr=26, random_state=0)
    start, calls = apply_ap(sim.evoked, free, sim.noise_cov, 1, model_error=0), []
    make = mne.make_forward_solution
    monkeypatch.setattr(
        mne, "make_forward_solution", lambda *a, **k: calls.append(1) or make(*a, **k)
    )
    fit = refine_dipoles(start, sim.evoked, sim.noise_cov, head.bem)
    assert 1 <= len(calls) <= 2
    assert localization_error(sim.dipoles, fit)[0] < 2e-4
    exact = mne.make_forward_dipole(fit[0][[0]], head.bem, head.info, head.trans)[0]
    expected = exact["sol"]["data"] * fit[0].amplitude
    error = fit.predict(sim.evoked).data - expected
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.slow
def test_a_dipole_beside_a_rough_surface_settles(audvis):
    evoked, forward, cov = datasets.load_audvis("Left Auditory")
    fit = apply_ap(evoked, forward, cov, tmin=0.05, tmax=0.15, verbose="error")
    bem = datasets.load_audvis_head().bem
    assert refine_dipoles(fit, evoked, cov, bem, verbose="error").converged


def test_interpolated_fields_settle_on_a_noisy_recording(audvis):
    """Each round interpolates anew, which must not change the weights."""
    evoked, forward, cov = datasets.load_audvis()
    bem = datasets.load_audvis_head().bem
    fit = apply_ap(evoked, forward, cov, tmin=0.05, tmax=0.15)
    nearly = evoked.copy()
    nearly.data *= np.random.default_rng(0).normal(1, 1e-4, evoked.data.shape)
    one, other = (refine_dipoles(fit, x, cov, bem) for x in (evoked, nearly))
    assert one.checks["passed"].all()
    assert localization_error(one, other).max() < 1e-4
