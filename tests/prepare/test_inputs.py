"""Untidy inputs give the answer that clean ones do."""

import copy

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, make_ap_operator
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..calls import EACH_METHOD, METHODS
from ..helpers import (
    assert_same,
    ctf_info,
    full_cov,
    locations,
    moments,
    positions,
    restricted,
    whitened,
    with_data,
)

CLEAR = {"snr": 30, "equal": "field", "random_state": 3}


@pytest.fixture(params=EACH_METHOD)
def fit(request):
    """Give each method, asking for two sources."""
    return lambda *args, **options: METHODS[request.param](*args, 2, **options)


@pytest.fixture(scope="module")
def case(head, fixed):
    """Give clean inputs with a full covariance."""
    cov = full_cov(head.info)
    sim = simulate_dipoles(head.info, fixed, [40, 500], noise_cov=cov, **CLEAR)
    return sim.evoked, fixed, cov


@pytest.fixture(scope="module")
def mixed_sim(both):
    return simulate_dipoles(*both, 2, noise_cov=full_cov(both[0]), **CLEAR)


def transformed(cov, matrix):
    return mne.Covariance(matrix @ cov.data @ matrix.T, cov.ch_names, [], [], 10_000)


def saved(cov):
    """Round a covariance as a float32 file does."""
    rounded = cov.data.astype(np.float32).astype(float)
    return mne.Covariance(rounded, cov.ch_names, [], cov["projs"], 10_000)


def test_channel_order(fit, case):
    evoked, forward, cov = case
    a, b, c = (
        list(np.random.default_rng(i).permutation(evoked.ch_names)) for i in range(3)
    )
    shuffled = mne.pick_channels_forward(forward, b, ordered=True)
    shuffled["info"] = forward["info"]  # only row_names gives the gain's order
    other = evoked.copy().reorder_channels(a), shuffled, mne.pick_channels_cov(cov, c)
    assert_same(fit(*other), fit(*case))


def test_different_channels(fit, case):
    evoked, forward, cov = case
    names = evoked.ch_names
    extra = mne.create_info(["STI", "EOG", "REF"], 1000, ["stim", "eog", "ref_meg"])
    extra = mne.EvokedArray(np.full((3, 50), np.nan), extra)
    wider = evoked.copy().pick(names[3:]).add_channels([extra], force_update_info=True)
    fewer = mne.pick_channels_forward(forward, names[:-4])
    with mne.utils.catch_logging() as log:
        found = fit(
            wider,
            fewer,
            mne.pick_channels_cov(cov, names[:9] + names[12:]),
            verbose=True,
        )
    text = log.getvalue()
    assert all(part in text for part in ("296 of 306", "STI", "EOG", "REF", names[9]))
    common = evoked.copy().pick(names[3:9] + names[12:-4])
    assert_same(found, fit(common, forward, cov))


def test_a_lost_channel_type_warns(fit, case):
    evoked, forward, cov = case
    grads = evoked.copy().pick("grad")
    with pytest.warns(RuntimeWarning, match="No mag channel"):
        found = fit(evoked, forward, mne.pick_channels_cov(cov, grads.ch_names))
    assert_same(found, fit(grads, forward, cov))


@pytest.mark.parametrize("marked_in", range(3))
def test_bad_channels_go_before_the_projector(fit, case, marked_in):
    evoked, forward, cov = inputs = copy.deepcopy(case)
    evoked.add_proj(mne.compute_proj_evoked(noise_like(evoked), n_grad=1, n_mag=1))
    name = evoked.ch_names[7]
    expected = fit(evoked.copy().drop_channels([name]), forward, cov)
    evoked.data[7] = forward["sol"]["data"][7] = cov.data[7] = cov.data[:, 7] = np.nan
    [evoked.info, forward["info"], cov][marked_in]["bads"] = [name]
    assert_same(fit(*inputs), expected)


def noise_like(evoked):
    noise = np.random.default_rng(1).normal(size=evoked.data.shape)
    return with_data(evoked, noise * evoked.data.std(axis=1).mean())


@pytest.mark.parametrize("reference", ["electrode", "average", "projector", "gain"])
def test_eeg_reference(fit, both, mixed_sim, reference):
    evoked = mixed_sim.evoked.copy().pick("eeg")
    forward = mne.pick_channels_forward(both[1], evoked.ch_names)
    cov = mne.pick_channels_cov(mixed_sim.noise_cov, evoked.ch_names)
    expected = fit(evoked, forward, cov)
    assert_allclose(localization_error(mixed_sim.dipoles, expected), 0, atol=1e-7)
    if reference == "electrode":
        evoked.set_eeg_reference([evoked.ch_names[5]])
        cov = transformed(cov, np.eye(64) - np.eye(64)[5])
    elif reference == "gain":
        forward["sol"]["data"] -= forward["sol"]["data"].mean(axis=0)
    else:
        evoked.data += 1e-4
        evoked.set_eeg_reference(projection=reference == "projector")
    assert_same(fit(evoked, forward, cov), expected)


def test_ssp_active_or_not(fit, case):
    evoked, forward, cov = case
    projs = mne.compute_proj_evoked(noise_like(evoked), n_grad=2, n_mag=0)
    clean = evoked.copy().add_proj(projs)
    dirty = clean.copy()
    dirty.data[mne.pick_types(dirty.info, meg="grad")] += (
        1e-9 * projs[0]["data"]["data"].T
    )
    assert make_ap_operator(dirty.info, forward, cov).rank == 304
    expected = fit(clean, forward, cov)
    assert sorted(locations(expected, forward)) == [40, 500]
    assert_same(fit(dirty, forward, cov), expected)
    assert_same(fit(dirty.apply_proj(), forward, cov), expected)


def test_whitening_is_mnes(both, mixed_sim):
    evoked = mixed_sim.evoked.copy().set_eeg_reference(projection=True)
    evoked.add_proj(mne.compute_proj_evoked(noise_like(evoked), n_eeg=1))
    found, residual = apply_ap(evoked, both[1], mixed_sim.noise_cov, 2, True)
    data, left = (
        whitened(e, both[1], mixed_sim.noise_cov)[1] for e in (evoked, residual)
    )
    assert found.gof == pytest.approx(100 * (1 - np.sum(left**2) / np.sum(data**2)))


@pytest.fixture(scope="module")
def filtered(head, case):
    """Give the case after Maxwell filtering, and its rank."""
    evoked, forward, cov = case
    noise = np.linalg.cholesky(cov.data) @ np.random.default_rng(0).normal(
        size=(306, 2000)
    )
    raw = mne.io.RawArray(np.hstack([evoked.data, noise]), head.info)
    raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0.01, 0.04), verbose="error")
    evoked = mne.EvokedArray(raw.get_data(stop=50), raw.info)
    cov = saved(
        mne.Covariance(np.cov(raw.get_data(start=50)), raw.ch_names, [], [], 1999)
    )
    return evoked, forward, cov, mne.compute_rank(raw, "info")["meg"]


def test_maxwell_filtering(fit, filtered):
    evoked, forward, cov, true_rank = filtered
    for rank in (None, "info", "full", {"meg": true_rank}):
        with mne.utils.catch_logging() as log:
            found = fit(evoked, forward, cov, rank=rank, verbose=True)
        assert f"MEG in rank {true_rank}\n" in log.getvalue()
        assert sorted(locations(found, forward)) == [40, 500]


def test_a_rank_that_is_asked_for(case):
    evoked, forward, cov = case
    rank = {"mag": 50, "grad": 100}
    assert make_ap_operator(evoked.info, forward, cov, rank=rank).rank == 150
    assert rank == {"mag": 50, "grad": 100}
    with pytest.warns(RuntimeWarning, match="rank 306, so that is used"):
        assert (
            make_ap_operator(evoked.info, forward, cov, rank={"meg": 400}).rank == 306
        )


def test_diagonal_covariance(fit, sim, fixed):
    cov = sim.noise_cov
    assert cov.data.ndim == 1
    square = mne.Covariance(np.diag(cov.data), cov.ch_names, [], [], 100)
    assert_same(fit(sim.evoked, fixed, cov), fit(sim.evoked, fixed, square))


def test_units_of_one_channel_type(fit, both, mixed_sim):
    evoked, cov, forward = mixed_sim.evoked, mixed_sim.noise_cov, both[1].copy()
    units = {"mag": 1e15, "grad": 1e-6, "eeg": 1e6}
    factor = np.array([[units[kind]] for kind in evoked.get_channel_types()])
    forward["sol"]["data"] = forward["sol"]["data"] * factor
    scaled = with_data(evoked, factor * evoked.data)
    found = fit(scaled, forward, transformed(cov, np.diag(factor[:, 0])))
    assert_same(found, fit(evoked, both[1], cov))


@pytest.fixture(
    scope="module",
    params=[
        FIFF.FIFFV_COIL_CTF_GRAD,
        FIFF.FIFFV_COIL_KIT_GRAD,
        FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2,
    ],
)
def other_system(request):
    """Give a simulation and its forward, with each kind of coil in CTF's helmet."""
    info = ctf_info()
    for ch in info["chs"]:
        ch["coil_type"] = request.param
    sphere = mne.make_sphere_model((0.0, 0.01, 0.04), 0.09)
    src = mne.setup_volume_source_space(pos=20.0, sphere=sphere, exclude=30.0)
    forward = mne.make_forward_solution(info, None, src, sphere)
    return simulate_dipoles(info, forward, 2, **CLEAR), forward


def test_other_meg_systems(fit, other_system):
    sim, forward = other_system
    found = fit(sim.evoked, forward, sim.noise_cov)
    assert_allclose(localization_error(sim.dipoles, found), 0, atol=1e-7)


def test_compensation_grades(fit, case):
    evoked, forward, cov = copy.deepcopy(case)
    for ch in evoked.info["chs"]:
        ch["coil_type"] += 3 << 16
    with pytest.raises(ValueError, match=r"grades differ: \[3\] in the data and \[0\]"):
        fit(evoked, forward, cov)
    for ch in forward["info"]["chs"]:
        ch["coil_type"] += 3 << 16
    assert_same(fit(evoked, forward, cov), fit(*case))


def test_fractional_nave(fit, case):
    evoked, forward, cov = case
    contrast = evoked.copy()
    contrast.nave = 2.5
    scaled = transformed(cov, np.eye(306) * 2.5**0.5)
    assert_same(fit(contrast, forward, scaled), fit(*case))
    residual = apply_ap(contrast, forward, scaled, 2)._record.residual
    assert np.mean(residual**2) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("form", ["surf_ori", "float64", "disk", "mri"])
def test_forms_of_a_forward(fit, case, free, form, tmp_path):
    evoked, _, cov = case
    other = free.copy()
    if form == "surf_ori":
        other = mne.convert_forward_solution(free, surf_ori=True)
    elif form == "float64":
        other["sol"]["data"] = np.ascontiguousarray(other["sol"]["data"], float)
    elif form == "disk":
        other.save(tmp_path / "é a-fwd.fif")
        other = mne.read_forward_solution(tmp_path / "é a-fwd.fif")
    else:
        to_mri = invert_transform(free["mri_head_t"])
        gain = other["sol"]["data"].reshape(306, -1, 3) @ to_mri["trans"][:3, :3].T
        other["sol"]["data"] = gain.reshape(306, -1)
        other["source_rr"] = apply_trans(to_mri, other["source_rr"])
        other["coord_frame"] = FIFF.FIFFV_COORD_MRI
    assert_same(fit(evoked, other, cov), fit(evoked, free, cov), rtol=1e-3)


def test_an_edited_gain_is_used(fit, case, free):
    evoked, _, cov = case
    edited = mne.convert_forward_solution(free, surf_ori=True)
    plain = fit(evoked, edited, cov)
    edited["sol"]["data"] *= 2
    for half, whole in zip(fit(evoked, edited, cov), plain, strict=True):
        assert_allclose(2 * moments(half), moments(whole), rtol=1e-4, atol=1e-14)


@pytest.mark.parametrize("kind", ["surface", "one side", "volume", "discrete", "mixed"])
def test_source_spaces(head, free, kind):
    sphere = mne.make_sphere_model((0.0, 0.01, 0.04), 0.1)
    classes = mne.VolSourceEstimate, mne.VolVectorSourceEstimate
    if kind in ("surface", "one side"):
        classes = mne.SourceEstimate, mne.VectorSourceEstimate
        left, right = (s["vertno"] for s in free["src"])
        forward = restricted(free, [left[: 100 * (kind == "surface")], right[::2]])
        sources = [forward["nsource"] - 1, 20]
    else:
        src = mne.setup_volume_source_space(pos=25.0, sphere=(0, -0.02, 0.01, 0.06))
        if kind == "discrete":
            points = src[0]["rr"][src[0]["vertno"]]
            src = mne.setup_volume_source_space(pos={"rr": points, "nn": points + 1})
        elif kind == "mixed":
            classes = mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate
            options = {"subjects_dir": head.subjects_dir, "add_dist": False}
            src = mne.setup_source_space(head.subject, "ico2", **options) + src
        forward = mne.make_forward_solution(head.info, head.trans, src, sphere)
        sources = [forward["nsource"] - 1, 20]
    sim = simulate_dipoles(head.info, forward, sources, **{**CLEAR, "snr": np.inf})
    found = apply_ap(sim.evoked, forward, sim.noise_cov, 2, tol=1e-12)
    stc, vector = found.to_stc(), found.to_stc(vector=True)
    assert (type(stc), type(vector), type(found.score_map())) == (*classes, classes[0])
    in_order = sorted(found, key=lambda dipole: locations([dipole], forward))
    pos = [s["rr"][v] for s, v in zip(forward["src"], stc.vertices, strict=True)]
    assert_allclose(np.vstack(pos), positions(in_order), atol=1e-7)
    assert_allclose(stc.data, [dipole.amplitude for dipole in in_order])
    field = mne.apply_forward(forward, vector, head.info).data
    assert_allclose(field, sim.evoked.data, atol=1e-4 * np.abs(field).max())


@pytest.mark.parametrize("picks", ["meg", "eeg"])
def test_sphere_model(fit, both, picks):
    info = mne.pick_info(both[0], mne.pick_types(both[0], **{picks: True}))
    centre = np.array([0.0, 0.012, 0.04])
    sphere = mne.make_sphere_model(centre, 0.09)
    points = np.vstack([centre, both[1]["source_rr"]])
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.ones_like(points)})
    with np.errstate(all="ignore"):
        forward = mne.make_forward_solution(info, None, src, sphere)
    sim = simulate_dipoles(info, forward, [30, 200], **CLEAR)
    found = fit(sim.evoked, forward, sim.noise_cov)
    assert sorted(locations(found, forward)) == [30, 200]
    for dipole in found if picks == "meg" else []:
        assert abs(dipole.ori[0] @ (dipole.pos[0] - centre)) < 1e-8


@pytest.mark.filterwarnings("ignore:The position of source")
def test_a_radial_dipole_in_a_sphere_is_skipped(head):
    sphere = mne.make_sphere_model((0.0, 0.0, 0.04), 0.09)
    offsets = np.array([[0.03, 0.02, 0.04], [0.05, 0, 0.02], [-0.05, 0, 0.02]])
    normals = np.array([offsets[0], [0, 1, 0], [0, 1, 0]])
    src = mne.setup_volume_source_space(
        pos={"rr": offsets + sphere["r0"], "nn": normals}
    )
    forward = mne.make_forward_solution(head.info, None, src, sphere)
    forward = mne.convert_forward_solution(forward, force_fixed=True)
    for seed in range(5):
        sim = simulate_dipoles(head.info, forward, 0, random_state=seed)
        found = apply_ap(sim.evoked, forward, sim.noise_cov, 2)
        assert sorted(locations(found, forward)) == [1, 2]


@pytest.mark.parametrize("n_times", [1, 2, 50])
@pytest.mark.parametrize("snr", [30, np.inf])
@pytest.mark.filterwarnings("ignore:The position of source")
def test_degenerate_data(head, fixed, forward, n_times, snr):
    options = {**CLEAR, "snr": snr, "correlation": 1, "n_times": n_times}
    sim = simulate_dipoles(head.info, fixed, [40, 500], **options)
    found = apply_ap(sim.evoked, forward, sim.noise_cov, 4)
    assert len(set(locations(found, forward))) == 4
    assert {40, 500} < set(locations(found, forward))
    assert found.gof > 99.8


def test_numpy_integers(case):
    found = apply_ap(
        *case, np.int8(2), max_iter=np.int64(9), rank={"meg": np.int32(306)}
    )
    assert_same(found, apply_ap(*case, 2))


@pytest.mark.parametrize("fit", METHODS, indirect=True)
def test_inputs_are_not_modified(fit, both, mixed_sim):
    evoked, forward, cov = copy.deepcopy(
        (mixed_sim.evoked, both[1], mixed_sim.noise_cov)
    )
    evoked.add_proj(mne.compute_proj_evoked(noise_like(evoked)))
    cov["bads"] = [evoked.ch_names[3]]
    before = copy.deepcopy([evoked.info, dict(forward), dict(cov)])
    for array in (evoked.data, forward["sol"]["data"], cov.data):
        array.flags.writeable = False
    fit(evoked, forward, cov, rank="info")
    assert mne.utils.object_diff([evoked.info, dict(forward), dict(cov)], before) == ""
