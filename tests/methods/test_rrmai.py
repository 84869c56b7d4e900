"""The activity indices are the paper's, and their defaults are sound."""

from itertools import combinations

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    apply_rrmai,
    datasets,
    make_ap_operator,
    make_rrmai_map,
)
from mne_altproj._methods.indices.numerics.activity import terms
from mne_altproj._methods.power.numerics.excess import excess_of
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..helpers import (
    AUDITORY,
    assert_recovers,
    exact_covariances,
    full_cov,
    gain_at,
    locations,
    thinned,
)
from ..papers import activity_index

TRUE = [40, 500]


def peaks(stc):
    return stc.data.argmax(axis=0).tolist()


@pytest.mark.parametrize(("index", "r"), [("ai", 0), ("mai", 0), ("t1", 1), ("t2", 1)])
def test_maps_are_the_papers_equations(head, forward, index, r):
    data, noise, _ = exact_covariances(head.info, forward, TRUE)
    data["data"] += 0.3 * full_cov(head.info, seed=1).data
    r *= gain_at(forward, [0]).shape[1]
    options = {"index": index, "index_rank": r or "auto", "reg": 0, "data_cov": data}
    stc = make_rrmai_map(head.info, forward, noise, 2 - (index == "ai"), **options)
    found = peaks(stc)
    assert stc.data.shape == (forward["nsource"], 1 if index == "ai" else 2)
    for k, column in enumerate(stc.data.T):
        for p in (found[k], 7, 333, 641):
            A = gain_at(forward, [*found[:k], p, *found[k + 1 :]])
            expected = activity_index(index, A, data.data, noise.data, r)
            assert column[p] == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_theorems_1_and_2(head, forward):
    data, noise, power = exact_covariances(head.info, forward, TRUE)
    A = gain_at(forward, TRUE)
    strengths = power * np.linalg.eigvalsh(A.T @ np.linalg.solve(noise.data, A))[::-1]
    full = len(strengths)
    cases = [("mai", "auto"), ("t1", full), ("t2", full), ("t1", full - 1)]
    for index, r in cases:
        options = {"index": index, "index_rank": r, "reg": 0, "data_cov": data}
        stc = make_rrmai_map(head.info, forward, noise, 2, **options)
        assert sorted(peaks(stc)) == TRUE
        assert stc.data.min() > -1e-6
        assert_allclose(
            stc.data.max(axis=0), strengths[: full if r == "auto" else r].sum()
        )


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from(["t1", "t2"]))
def test_ranks_add_up_to_mai(seed, size, kind):
    a, b = np.random.default_rng(seed).normal(size=(2, size, 20))
    G, S = a @ a.T, b @ b.T
    total = terms(kind, G[None], S[None], np.array([size])).sum()
    assert total == pytest.approx(np.trace(G @ np.linalg.inv(S)) - size)


def test_exhaustive_search_within_a_label(head, fixed):
    data, noise, _ = exact_covariances(head.info, fixed, [3, 9, 14])
    data["data"] += full_cov(head.info, seed=1).data
    label = mne.Label(fixed["src"][0]["vertno"][:16], hemi="lh")
    options = {"index_rank": 2, "reg": 0, "data_cov": data, "label": label}
    stc = make_rrmai_map(head.info, fixed, noise, 3, search="exhaustive", **options)
    whitener = np.linalg.inv(np.linalg.cholesky(noise.data))
    A, R = whitener @ gain_at(fixed, range(16)), whitener @ data.data @ whitener.T
    # The indices see only the span of the gain, where the matrices are small.
    turn, A = np.linalg.qr(A)
    R = np.linalg.inv(turn.T @ np.linalg.solve(R, turn))
    best = max(
        combinations(range(16), 3),
        key=lambda c: activity_index("t2", A[:, c], R, np.eye(16), 2),
    )
    assert sorted(peaks(stc)) == list(best)


def test_a_sphere_has_two_columns_a_source(head, both):
    forward = mne.pick_types_forward(both[1], meg=True)
    data, noise, power = exact_covariances(head.info, forward, [30, 200])
    stc = make_rrmai_map(
        head.info, forward, noise, 2, data_cov=data, index="mai", reg=0
    )
    A = gain_at(forward, [30, 200])
    assert isinstance(stc, mne.VolSourceEstimate)
    assert sorted(peaks(stc)) == [30, 200]
    assert_allclose(
        stc.data.max(), power * np.trace(A.T @ np.linalg.solve(noise.data, A))
    )


def test_defaults_count_and_give_time_courses(sim, forward, tmp_path):
    fit, residual = apply_rrmai(
        sim.evoked, forward, sim.noise_cov, return_residual=True
    )
    assert_recovers(fit, sim.dipoles, rtol=0.3)
    k = gain_at(forward, [0]).shape[1]
    assert (fit.parameters["index"], fit.parameters["index_rank"]) == ("t2", 2 * k)
    assert fit.evidence["accepted"].tolist() == [True, True, True, False]
    assert peaks(fit.score_map()) == locations(fit, forward)
    assert_allclose(residual.data + fit.predict(sim.evoked).data, sim.evoked.data)
    stc = make_rrmai_map(sim.evoked, forward, sim.noise_cov)
    stc.save(tmp_path / "map")
    assert sorted(peaks(mne.read_source_estimate(tmp_path / "map"))) == TRUE


def test_an_evoked_is_its_samples_covariance(sim, fixed):
    evoked = sim.evoked.copy()
    evoked.nave = 3
    cov = mne.Covariance(
        3 * evoked.data @ evoked.data.T / 50, evoked.ch_names, [], [], 50
    )
    op = make_ap_operator(evoked.info, fixed, sim.noise_cov)
    first = make_rrmai_map(evoked, fixed, sim.noise_cov, 2)
    assert_allclose(
        make_rrmai_map(evoked.info, op, None, 2, data_cov=cov).data, first.data
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(unresolved|too uncertain)")
def test_a_lowered_rank_helps_close_sources(head):
    forward = mne.convert_forward_solution(thinned(head.forward, 2), force_fixed=True)
    op = make_ap_operator(head.info, forward, mne.make_ad_hoc_cov(head.info))
    pos, errors = forward["source_rr"], []
    for seed in range(6):
        close = np.argsort(np.linalg.norm(pos - pos[300 * seed], axis=1))[:7:3]
        options = {"snr": -22, "n_times": 300, "equal": "field", "random_state": seed}
        sim = simulate_dipoles(head.info, forward, close, **options)
        fits = (apply_rrmai(sim.evoked, op, None, 3, index=i) for i in ("t2", "mai"))
        fits = [*fits, 3 * list(apply_rrmai(sim.evoked, op, None, 1))]
        errors.append([localization_error(sim.dipoles, fit).mean() for fit in fits])
    reduced, full, repeated = np.mean(errors, axis=0)
    assert reduced < min(0.75 * full, repeated)


def test_a_spare_free_source_stays_by_the_clear_one(head, free):
    data, noise, _ = exact_covariances(head.info, free, [40])
    with pytest.warns(RuntimeWarning, match="1 of the 2 sources is unresolved"):
        stc = make_rrmai_map(head.info, free, noise, 2, data_cov=data)
    apart = np.linalg.norm(
        free["source_rr"][peaks(stc)] - free["source_rr"][40], axis=1
    )
    assert apart.max() < 0.025


@pytest.mark.parametrize("n_samples", [10, 60])
def test_a_short_covariance_does_not_raise_the_count(head, fixed, n_samples):
    options = {"n_times": n_samples, "snr": 3, "equal": "field", "random_state": 0}
    sim = simulate_dipoles(head.info, fixed, TRUE, **options)
    data = sim.evoked.data
    cov = mne.Covariance(np.cov(data), sim.evoked.ch_names, [], [], n_samples - 1)
    stc = make_rrmai_map(head.info, fixed, sim.noise_cov, data_cov=cov)
    assert sorted(peaks(stc)) == TRUE


def test_noise_gives_no_source(head, fixed):
    sim = simulate_dipoles(head.info, fixed, 0, lowpass=40, random_state=0)
    assert apply_rrmai(sim.evoked, fixed, sim.noise_cov) == []
    with pytest.warns(RuntimeWarning, match="No source stands out"):
        assert make_rrmai_map(sim.evoked, fixed, sim.noise_cov).data.shape == (642, 0)


def test_covariances_of_different_rank(head, fixed):
    data, noise, _ = exact_covariances(head.info, fixed, TRUE)
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(306, 306)))[0][:, :20]
    levels = np.sqrt(noise.data.diagonal())
    cleaning = (np.eye(306) - vectors @ vectors.T) * levels[:, None] / levels
    data["data"] = cleaning @ data.data @ cleaning.T
    with pytest.warns(RuntimeWarning, match="data_cov has rank 286 and noise_cov 306"):
        stc = make_rrmai_map(head.info, fixed, noise, 2, data_cov=data)
    assert sorted(peaks(stc)) == TRUE
    noise["data"] = cleaning @ noise.data @ cleaning.T
    assert (
        sorted(peaks(make_rrmai_map(head.info, fixed, noise, 2, data_cov=data))) == TRUE
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reg": 0}, "rank 50 and the noise's 306.*too few samples"),
        ({"reg": -1}, "reg must be"),
        ({"index": "t3"}, "index must be one of"),
        ({"index": "mai", "index_rank": 1}, "has no rank"),
        ({"index_rank": 3}, "above the sources' 2 gain columns"),
        ({"index_rank": 0}, "at least 1"),
        ({"data_cov": np.eye(306)}, "data_cov must be Covariance"),
    ],
)
def test_bad_options(sim, fixed, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        apply_rrmai(sim.evoked, fixed, sim.noise_cov, 2, **options)


def test_covariances_that_hold_no_data(sim, fixed):
    with pytest.raises(TypeError, match="Pass data_cov"):
        make_rrmai_map(sim.evoked.info, fixed, sim.noise_cov, 2)
    with pytest.raises(ValueError, match="diagonal"):
        make_rrmai_map(sim.evoked, fixed, sim.noise_cov, 2, data_cov=sim.noise_cov)


def test_auditory_cortices(audvis):
    evoked, forward, cov = datasets.load_audvis()
    fit = apply_rrmai(evoked.crop(0.05, 0.15), forward, cov, 2)
    assert localization_error(AUDITORY, fit).mean() < 0.02


def test_one_source_is_all_that_ai_describes(free, sim):
    inputs = sim.evoked, free, sim.noise_cov, 2
    with pytest.warns(RuntimeWarning) as said:
        stc = make_rrmai_map(*inputs, index="ai", verbose="warning")
        (dipole,) = apply_rrmai(*inputs, index="ai", verbose="warning")
    assert sum("n_dipoles=2 is ignored" in str(x.message) for x in said) == 2
    assert_allclose(dipole.pos[0], free["source_rr"][stc.data.argmax()])


def test_error_bars_are_from_the_posterior(sim, forward):
    fit = apply_rrmai(sim.evoked, forward, sim.noise_cov, 2)
    table = fit.to_data_frame()
    assert (table["probability"] > 0.95).all() and fit.p_response < 1e-4
    dipoles = apply_ap(sim.evoked, forward, sim.noise_cov, 2).to_data_frame()
    assert_allclose(sorted(table["radius_95_mm"]), sorted(dipoles["radius_95_mm"]), 0.3)
    assert fit.probability_map().data[TRUE].sum() == pytest.approx(2, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*(unresolved|too uncertain)")
def test_a_source_that_is_only_asked_for_is_vague_or_unlikely(head, fixed):
    sim = simulate_dipoles(head.info, fixed, [40], snr=5, random_state=0)
    fit = apply_rrmai(sim.evoked, fixed, sim.noise_cov, 2, index="mai")
    table = fit.to_data_frame().set_axis(locations(fit, fixed))
    spare = table.drop(40).squeeze()
    assert table.loc[40, "probability"] > 0.95
    assert spare["probability"] < 0.7 and spare["radius_95_mm"] > 40


def sample_covariance(rng, n, rank, powers=(), n_repeats=1):
    """Return one of noise and sources, whose samples each recur, and the fields."""
    fields = np.linalg.qr(rng.normal(size=(rank, rank)))[0][:, : len(powers)]
    n_distinct = n // n_repeats
    samples = rng.normal(size=(rank, n_distinct))
    samples += fields * np.sqrt(powers) @ rng.normal(size=(len(powers), n_distinct))
    return samples @ samples.T / n_distinct, fields


@pytest.mark.parametrize("rank", [19, 64])
@pytest.mark.parametrize(("n", "n_repeats"), [(40, 1), (10**4, 1), (10**4, 50)])
def test_noise_has_no_excess_however_slow_it_is(rank, n, n_repeats):
    rng = np.random.default_rng(0)
    draws = (sample_covariance(rng, n, rank, (), n_repeats)[0] for _ in range(50))
    assert sum(excess_of(x, n, 1, np.inf).p_value < 0.01 for x in draws) <= 1


@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from([0.1, 1, 10]))
def test_the_excess_is_the_sources_span_at_any_gain(seed, n_sources, gain):
    powers = np.geomspace(1000, 20, n_sources)
    white, fields = sample_covariance(np.random.default_rng(seed), 2000, 19, powers)
    sample = excess_of(gain * white, 2000, 1, np.inf)
    assert sample.p_value < 1e-4 and sample.white.shape[1] == n_sources
    errors = sample.white - fields @ fields.T @ sample.white
    assert 0.2 < errors.std() < 1.3


def test_the_count_and_error_bars_of_a_covariance(head, fixed):
    data, noise, _ = exact_covariances(head.info, fixed, TRUE)
    blank = simulate_dipoles(
        head.info, fixed, 0, noise_cov=noise, random_state=0
    ).evoked
    fit = apply_rrmai(blank, fixed, noise, data_cov=data)
    assert sorted(locations(fit, fixed)) == TRUE and fit.p_response < 1e-4
    assert (fit.to_data_frame()["probability"] > 0.95).all()
    assert fit.evidence["accepted"].tolist() == [True, True, True, False]
    assert "-\\log" in fit.plot_evidence().axes[1].get_ylabel()
    noise_alone = apply_rrmai(blank, fixed, noise, data_cov=noise)
    assert noise_alone == [] and noise_alone.p_response > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_two_halves_of_one_condition_have_no_source(visual):
    epochs, forward, _ = datasets.load_visual()
    n_false = 0
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(len(epochs))
        data, noise = (mne.compute_covariance(epochs[order[i::2]]) for i in (0, 1))
        stc = make_rrmai_map(epochs.info, forward, noise, data_cov=data)
        n_false += bool(stc.data.size)
    assert n_false <= 1


def test_a_short_covariance_of_a_real_response(audvis):
    evoked, forward, cov = datasets.load_audvis()
    counts = []
    for window in ((0.05, 0.15), (-0.15, -0.05)):
        data = evoked.get_data(tmin=window[0], tmax=window[1])
        matrix = evoked.nave * data @ data.T / data.shape[1]
        data_cov = mne.Covariance(matrix, evoked.ch_names, [], [], data.shape[1])
        stc = make_rrmai_map(
            evoked.info, forward, cov, data_cov=data_cov, verbose="error"
        )
        counts.append(stc.data.shape[1])
    assert counts[0] in (2, 3) and counts[1] == 0  # a third is as likely as not


def test_coherent_sources_in_a_covariance_are_two(head, fixed):
    data, noise, _ = exact_covariances(head.info, fixed, TRUE)
    fields = gain_at(fixed, TRUE)
    fields /= np.sqrt(np.diag(fields.T @ np.linalg.solve(noise.data, fields)))
    data["data"] = noise.data + 50 * np.outer(fields.sum(axis=1), fields.sum(axis=1))
    assert sorted(peaks(make_rrmai_map(head.info, fixed, noise, data_cov=data))) == TRUE
    with pytest.warns(RuntimeWarning, match="reached max_dipoles"):
        make_rrmai_map(head.info, fixed, noise, data_cov=data, max_dipoles=1)
