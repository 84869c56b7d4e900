"""The pair search and the exhaustive one."""

import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mne_altproj import apply_ap
from mne_altproj._numerics.search.alternating import Limits, climb, grow
from mne_altproj._numerics.search.joint import CandidatePool, Joint
from mne_altproj._numerics.search.least_squares import LeastSquares
from mne_altproj._numerics.search.pairs import leave_optimum
from mne_altproj.simulation import simulate_dipoles

from .. import papers
from ..helpers import assert_same, locations, thinned, whitened
from ..numerics.test_search import dictionary_of, problem, seeds, widths

pytestmark = pytest.mark.filterwarnings("ignore:.*unreliable")


def share(data, fields):
    return papers.ap_fit(data @ data.T, [(0, field) for field in fields])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residual's chi-square")
@pytest.mark.filterwarnings("ignore:Source .* (no brain makes|at the edge)")
def test_pairs_leave_the_papers_optimum(head, fixed, forward):
    trapped = 0
    for seed in range(6):
        options = {"correlation": 1, "snr": 30, "equal": "field", "random_state": seed}
        sim = simulate_dipoles(head.info, fixed, 3, **options)
        arguments = sim.evoked, forward, sim.noise_cov, 3
        single, pairs = apply_ap(*arguments, search="single"), apply_ap(*arguments)
        truth = set(locations(sim.dipoles, forward))
        trapped += set(locations(single, forward)) != truth
        assert set(locations(pairs, forward)) == truth
    assert trapped >= 2
    assert_same(apply_ap(*arguments), pairs, rtol=0)


@given(seeds, widths, st.integers(2, 5), st.integers(6, 60), st.integers(0, 1))
def test_pairs_never_lose(seed, k, n, n_candidates, n_fixed):
    gain, data = problem(seed, k, n=n_candidates)
    criterion, limits = (
        LeastSquares(dictionary_of(gain), data),
        Limits(100, 1e-6, n_fixed),
    )
    single = climb(criterion, grow(criterion, [], n), limits)
    pairs = leave_optimum(criterion, criterion, single, limits)
    assert pairs.value >= single.value
    assert pairs.value == pytest.approx(
        share(data, [s.topographies[0] for s in pairs.sources])
    )
    assert len({s.index for s in pairs.sources}) == n
    assert pairs.sources[:n_fixed] == single.sources[:n_fixed]


@given(seeds, widths)
def test_pair_gains_are_least_squares(seed, k):
    gain, data = problem(seed, k, n=7)
    criterion = LeastSquares(dictionary_of(gain), data)
    held = criterion.fix(grow(criterion, [], 1))
    index = np.setdiff1d(range(7), held.sources[0].index)
    gains = CandidatePool.of(
        gain[:, index].transpose(1, 2, 0), held
    ).pair_improvements()
    for i, j in combinations(range(6), 2):
        fields = [*held.basis, *gain[:, index[i]].T, *gain[:, index[j]].T]
        if np.isfinite(gains[j, i]):
            assert held.value + gains[j, i] == pytest.approx(share(data, fields))
    assert np.isfinite(gains).sum() >= 10


def test_joint_orientations_are_the_best():
    gain, data = problem(0, 3, n=3)
    joint = Joint(LeastSquares(dictionary_of(gain), data), [], np.arange(3))

    def loss(x):
        return -share(data, np.einsum("rnk,nk->nr", gain, x.reshape(3, 3)))

    starts = np.random.default_rng(0).normal(size=(5, 9))
    best = max(-minimize(loss, start).fun for start in starts)
    assert joint.values(np.arange(3)[None], 0.0)[0] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("n", [2, 3])
def test_exhaustive_tries_everything(head, fixed, n, monkeypatch):
    monkeypatch.setattr(
        "mne_altproj._numerics.search.kinds.leave_optimum", lambda *a, **_: a[2]
    )
    monkeypatch.setattr("mne_altproj._numerics.search.exhaustive.CHUNK_ELEMENTS", 500)
    small, beaten = thinned(fixed, 30), 0
    for seed in range(8):
        sim = simulate_dipoles(head.info, fixed, 4, correlation=1, random_state=seed)
        gain, data = whitened(sim.evoked, small, sim.noise_cov)
        best = max(
            combinations(range(small["nsource"]), n),
            key=lambda c: np.linalg.norm(np.linalg.qr(gain[:, c, 0])[0].T @ data),
        )
        arguments = sim.evoked, small, sim.noise_cov, n
        fit = apply_ap(*arguments, search="exhaustive")
        assert sorted(locations(fit, small)) == list(best)
        beaten += fit.gof > apply_ap(*arguments, search="single").gof + 1e-6
    assert beaten


@pytest.mark.filterwarnings("ignore:Source .* which no brain makes")
def test_exhaustive_with_free_orientation(head, free, monkeypatch):
    monkeypatch.setattr(
        "mne_altproj._numerics.search.kinds.leave_optimum", lambda *a, **_: a[2]
    )
    small = thinned(free, 4)
    for seed in range(4):
        options = {"correlation": 1, "snr": 40, "equal": "field", "random_state": seed}
        sim = simulate_dipoles(head.info, small, 2, **options)
        fit = apply_ap(sim.evoked, small, sim.noise_cov, 2, search="exhaustive")
        assert set(locations(fit, small)) == set(locations(sim.dipoles, small))


def test_exhaustive_refuses_at_once(sim, fixed, monkeypatch):
    monkeypatch.delattr("mne_altproj._numerics.search.dictionary.Dictionary.build")
    with pytest.raises(
        ValueError, match=f"{math.comb(642, 4):,} combinations.*Pass a label"
    ):
        apply_ap(sim.evoked, fixed, sim.noise_cov, 4, search="exhaustive")


@pytest.mark.filterwarnings("ignore:Source .* which no brain makes")
@pytest.mark.filterwarnings("ignore:The position of source")
def test_few_channels(sim, free):
    evoked = sim.evoked.copy().pick(sim.evoked.ch_names[::60])
    fit = apply_ap(evoked, free, sim.noise_cov, 4, model_error=0)
    assert len(apply_ap(evoked, free, sim.noise_cov, 4)) == 4
    assert (
        fit.gof >= apply_ap(evoked, free, sim.noise_cov, 4, search="single").gof - 1e-9
    )
