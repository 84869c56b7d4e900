"""Properties of the array kernels, on random problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh

from mne_altproj._numerics.common.blocks import (
    gram,
    orthonormalizer,
    reduce_pencil,
    strength,
    top_eigenvalue,
    weakest_last,
)
from mne_altproj._numerics.common.whitening import principal_axes
from mne_altproj._numerics.search.alternating import Limits, climb, grow
from mne_altproj._numerics.search.candidates import WhitenedLeadField
from mne_altproj._numerics.search.dictionary import Dictionary
from mne_altproj._numerics.search.least_squares import ExhaustedError, LeastSquares

from .. import papers

seeds = st.integers(0, 2**32 - 1)
widths = st.sampled_from([1, 3])


def dictionary_of(gain):
    rank, n, _ = gain.shape
    gain.flags.writeable = False
    return Dictionary.build(
        WhitenedLeadField(gain, np.arange(rank), np.arange(n), np.eye(rank)),
        np.zeros((n, 3)),
    )


def problem(seed, k, noise=0.3, n=60):
    """Return a gain whose columns overlap strongly, and data from three of them."""
    rng = np.random.default_rng(seed)
    gain = rng.normal(size=(20, n, k)) * 0.7 ** np.arange(20)[:, None, None]
    data = gain[:, :3, 0] @ rng.normal(size=(3, 8))
    return gain, data + noise * data.std() * rng.normal(size=data.shape)


@given(seeds, widths, st.integers(1, 4))
def test_the_fit_never_falls(seed, k, n):
    gain, data = problem(seed, k)
    values = []

    class Watched(LeastSquares):
        def best(self, others):
            source, value = super().best(others)
            placed = [(s.index, s.topographies[0]) for s in [*others, source]]
            values.append(papers.ap_fit(data @ data.T, placed))
            assert value == pytest.approx(values[-1], abs=1e-10)
            return source, value

    criterion = Watched(dictionary_of(gain), data)
    fit = climb(criterion, grow(criterion, [], n), Limits(100, 0.0))
    assert np.diff(values).min() > -1e-12
    assert len({source.index for source in fit.sources}) == n


@given(seeds, widths, st.integers(0, 4), st.sampled_from([1, 1e-2, 1e-4]))
def test_the_screen_keeps_its_bound_and_the_winner(seed, k, n, noise):
    gain, data = problem(seed, k, noise, n=400)
    criterion = LeastSquares(dictionary_of(gain), data)
    sources = grow(criterion, [], n)
    held = criterion.fix(sources)
    Q = papers.projector_out([s.topographies[0] for s in sources], 20)
    R = Q @ criterion.data
    exact = papers.scan(gain, R @ R.T, Q, [s.index for s in sources])[0]
    for screen in (criterion._screen.updated, criterion._screen.afresh):
        rough, slack = screen(held)
        assert (np.abs(rough - exact) <= slack)[np.isfinite(exact)].all()
    assert criterion.best(sources)[0].index == exact.argmax()


@given(seeds, widths, st.integers(-30, 30), st.integers(-30, 30))
def test_units_do_not_matter(seed, k, gain_power, data_power):
    gain, data = problem(seed, k)
    plain = LeastSquares(dictionary_of(gain), data)
    scaled = LeastSquares(
        dictionary_of(gain * 10.0**gain_power), data * 10.0**data_power
    )
    assert [s.index for s in grow(plain, [], 3)] == [
        s.index for s in grow(scaled, [], 3)
    ]


def test_duplicate_columns_are_one_source():
    gain, data = problem(0, 1)
    criterion = LeastSquares(dictionary_of(gain[:, [0, 1, 0, 1]]), data)
    assert {s.index % 2 for s in grow(criterion, [], 2)} == {0, 1}
    with pytest.raises(ExhaustedError, match="only 2 independent"):
        grow(criterion, [], 3)


@given(seeds, st.integers(0, 3))
def test_blocks_get_their_true_rank(seed, rank):
    rng = np.random.default_rng(seed)
    blocks = rng.normal(size=(5, 3, rank)) @ rng.normal(size=(5, rank, 12))
    grams = gram(blocks)
    unit = orthonormalizer(grams, strength(grams)) @ blocks
    assert_allclose(
        gram(unit), np.tile(np.diag(np.arange(3) < rank), (5, 1, 1)), atol=1e-7
    )
    assert_allclose(blocks @ unit.mT @ unit, blocks, atol=1e-7)


@given(seeds)
def test_closed_form_is_the_generalized_eigenvalue(seed):
    a, b = gram(np.random.default_rng(seed).normal(size=(2, 3, 5)))
    b /= np.trace(b)
    numerator = a[..., None].copy()
    determinant = reduce_pencil(numerator, b[..., None].copy())
    assert_allclose(top_eigenvalue(numerator), eigh(a, b)[0][-1], rtol=1e-7)
    assert_allclose(determinant, np.linalg.det(b))


@given(seeds, st.integers(1, 32), st.sampled_from([np.float32, np.float64]))
def test_rank_survives_rounding(seed, rank, dtype):
    factor = np.random.default_rng(seed).normal(size=(32, rank))
    factor = np.linalg.qr(factor)[0] * np.geomspace(1, 0.01, rank)
    cov = (factor @ factor.T).astype(dtype).astype(float)
    assert len(principal_axes(cov)[0]) == rank


def test_strong_interference_does_not_hide_the_rest():
    interference = 1e4 * np.random.default_rng(0).normal(size=(50, 3))
    assert len(principal_axes(interference @ interference.T + np.eye(50))[0]) == 50


@given(seeds, st.sampled_from([1, 1e-2, 1e-7, 0]), st.sampled_from([0.5, 1]))
def test_the_weakest_direction_is_lapacks(seed, weakest, middle):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(50, 3, 3)))[0]
    grams = 1e-20 * axes * np.square([1, middle, middle * weakest]) @ axes.mT
    turns = weakest_last(grams)
    assert_allclose(turns @ turns.mT, np.tile(np.eye(3), (50, 1, 1)), atol=1e-9)
    least = (turns @ grams @ turns.mT)[:, 2, 2]
    assert_allclose(least, np.linalg.eigvalsh(grams)[:, 0], atol=1e-29)
