"""The solver's cost and scan are the guide's equations, and its moves only lower it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from mne_altproj._methods.options import checked_search
from mne_altproj._numerics.common.covariance import shrunk
from mne_altproj._numerics.search.candidates import StoredTopographies
from mne_altproj._numerics.search.dictionary import Dictionary
from mne_altproj._numerics.search.least_squares import LeastSquares
from mne_altproj._numerics.search.significance import Background
from mne_altproj._numerics.solver.components import Components
from mne_altproj._numerics.solver.likelihood import Likelihood, bilateral
from mne_altproj._numerics.solver.moves import Moves
from mne_altproj._numerics.solver.scan import Scan
from mne_altproj._numerics.solver.task import HeadFields, Sample, Sensors, Space

seeds, widths = st.integers(0, 10**6), st.sampled_from([1, 3])
M = 30


def scene(seed, k, noise=20):
    """Return the moves among 200 dipoles in an endless medium; three are active."""
    rng = np.random.default_rng(seed)
    electrodes = rng.normal(size=(M, 3))
    electrodes *= 0.09 / np.linalg.norm(electrodes, axis=1, keepdims=True)
    pos = rng.uniform(-0.04, 0.04, (200, 3))
    offsets = electrodes - pos[:, None]
    blocks = (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).mT[:, :k]
    head = HeadFields.of(blocks, Sensors(np.eye(M), np.eye(M), electrodes))
    space = Space(Dictionary.build(StoredTopographies(blocks), pos, sort=True), head)
    white = blocks[:3, 0].T @ rng.normal(size=(3, 12))
    white += noise * rng.normal(size=(M, 12))
    data = Components.of(Sample(white, Background()), head, 6)
    plain = LeastSquares(space.dictionary, white)
    return Moves(space, Likelihood(data, None), checked_search("pairs"), plain, ())


def at(moves, index):
    sites = [moves.space.site(i) for i in index]
    return moves.likelihood.at(sites, [site.whitened[0, :1] for site in sites])


def covariance(moves, state, p):
    """Write out equations 2 and 3."""
    data, widespread = moves.likelihood.data, moves.space.head.widespread
    noises = [np.linalg.inv(frame.T @ frame) for frame in data.frames[:p]]
    blocks = []
    for i, noise in enumerate(noises):
        frame, back = data.frames[i], np.linalg.inv(data.frames[i])
        rough = back * np.diag(frame @ moves.space.head.rough @ frame.T) @ back.T
        broad = np.trace(noise) * (widespread + 0.2 * rough)
        blocks.append(state.level[i] * noise + state.omega[i] * broad)
    sigma = block_diag(*blocks)
    for q, site in enumerate(state.sites):
        k, s = len(state.ori[q]), state.courses[q, :p]
        a, extent = state.ori[q] @ site.rows[0, :k], site.rows[0, k:]
        turns = site.sizes.T * site.rows[0, :k] @ (np.eye(M) - np.outer(a, a))
        errors = turns.T @ turns + state.extent[q] * extent.T @ extent
        sigma += np.kron(np.diag(state.gamma[q, :p]), np.outer(a, a))
        sigma += np.kron(np.outer(s, s), errors)
    return sigma


def deviance(moves, sigma):
    z = moves.likelihood.data.z[: len(sigma) // M].ravel()
    return -2 * multivariate_normal(cov=sigma).logpdf(z)


def priors(state, p):
    logs = np.r_[state.level[:p], state.omega[:p] / 0.2], state.extent / 0.01
    return np.sum(np.log(logs[0]) ** 2) + np.sum(np.log(logs[1]) ** 2) / 4


@given(seeds, widths)
def test_the_cost_is_a_gaussians(seed, k):
    moves = scene(seed, k)
    fit, empty = at(moves, [0, 5]), moves.likelihood.empty
    with_them, without = (
        deviance(moves, covariance(moves, x, 3)) + priors(x, 3)
        for x in (fit.state, empty)
    )
    first, second = (site.pos for site in fit.state.sites)
    apart = np.linalg.norm(first * [-1, 1, 1] - second)
    across = max(-first[0] * second[0], 0)
    odds = 100 * np.exp(-((apart / 0.015) ** 2) / 2) * across / (across + 0.015**2)
    mirror = 2 * np.log(1 + odds)
    assert fit.cost == pytest.approx(with_them - without - mirror, abs=1e-5)


@given(seeds, widths)
def test_the_scan_is_exact(seed, k):
    moves = scene(seed, k)
    fit, blocks = at(moves, [0, 1]), moves.space.blocks[:4].astype(float)
    scan = Scan.instead_of(moves.likelihood.data, fit, 1)
    others, s = covariance(moves, fit.state.without(1), 3), scan.courses[0, :3]
    expected = [
        deviance(moves, others)
        - deviance(moves, others + np.kron(np.outer(s, s), block.T @ block))
        for block in blocks
    ]
    assert_allclose(scan.gains(blocks)[0], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_climb_brings_a_misplaced_dipole_back(seed, k):
    moves = scene(seed, k, noise=0.2)
    pos = moves.space.dictionary.pos
    beside = 3 + np.linalg.norm(pos[3:] - pos[2], axis=1).argmin()
    start = at(moves, [0, 1, beside])
    end = moves.climb(start)
    assert end.state.places == {0, 1, 2}
    assert end.cost < start.cost


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_the_extent_is_estimated(share):
    found = []
    for seed in range(12):
        moves, rng = scene(seed, 3), np.random.default_rng(seed)
        rows, head = moves.space.site(0).rows[0], moves.space.head
        field = rows[0] + np.sqrt(share) * rng.normal(size=len(rows) - 3) @ rows[3:]
        white = np.outer(field @ head.axes, rng.normal(size=12))
        sample = Sample(white + 1e-3 * rng.normal(size=(M, 12)), Background())
        likelihood = Likelihood(Components.of(sample, head, 2), None)
        found.append(at(replace(moves, likelihood=likelihood), [0]).state.extent[0])
    assert share / 3 < np.median(found) < 3 * share


def test_only_the_mirror_image_is_favoured():
    site = replace(scene(0, 3).space.site(0), pos=np.array([0.05, 0.01, 0.06]))
    gains = bilateral(np.array([[-0.05, 0.01, 0.06], [0.05, 0.01, 0.06]]), [site])
    odds = 100 * 50**2 / (50**2 + 15**2)
    assert_allclose(gains, [[2 * np.log(1 + odds), 0]], atol=1e-3)
    central = replace(site, pos=np.array([0, 0.01, 0.06]))
    assert bilateral(central.pos[None], [central]) == 0


def test_shrinkage_keeps_a_strong_direction_and_evens_out_the_rest():
    samples = np.random.default_rng(0).normal(size=(2, M, 20))
    samples[1, 0] *= 30
    white, spiked = np.linalg.eigvalsh(shrunk(samples, np.zeros(2)))
    assert_allclose(white, 1, atol=0.5)
    assert spiked[-1] == pytest.approx(np.mean(samples[1, 0] ** 2), rel=0.2)
    assert spiked[0] > 0
