"""The sampler draws from the posterior that the guide states."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from mne_altproj._numerics.search.candidates import StoredTopographies
from mne_altproj._numerics.search.dictionary import Dictionary
from mne_altproj._numerics.search.significance import Background
from mne_altproj._numerics.solver import sampler
from mne_altproj._numerics.solver.components import Components
from mne_altproj._numerics.solver.draw import Dipole, Draw
from mne_altproj._numerics.solver.grouping import groups
from mne_altproj._numerics.solver.likelihood import Likelihood
from mne_altproj._numerics.solver.picks import moved_on_lattice
from mne_altproj._numerics.solver.sampler import Sampler
from mne_altproj._numerics.solver.start import Start
from mne_altproj._numerics.solver.summary import Draws
from mne_altproj._numerics.solver.task import HeadFields, Sample, Sensors, Space
from mne_altproj._numerics.solver.terms import Terms
from mne_altproj._numerics.solver.variances import Variances

# Four sensors leave no room for an extent, so that all can be integrated.
M = 4
# Three places on each side, of which the outer ones mirror each other.
PLACES = np.array(
    [
        [x, y, 0.05]
        for x, y in [
            (-0.05, 0),
            (-0.04, 0.01),
            (-0.01, 0.06),
            (0.05, 0),
            (0.04, -0.03),
            (0.01, -0.06),
        ]
    ]
)


def space_of(blocks, pos):
    m = blocks.shape[2]
    sensors = Sensors(np.eye(m), np.eye(m), np.full((m, 3), np.nan))
    dictionary = Dictionary.build(StoredTopographies(blocks), pos)
    return Space(dictionary, HeadFields.of(blocks, sensors))


def chain(seed, k):
    """Return a chain of two slots over six places, in noise of a known level."""
    rng = np.random.default_rng(seed)
    blocks = rng.normal(size=(len(PLACES), k, M))
    space = space_of(blocks, PLACES)
    white = 2 * blocks[0, :1].T + 1.5 * blocks[3, :1].T + rng.normal(size=(M, 1))
    data = Components.of(Sample(white, Background(1.0)), space.head, 1)
    site = space.site(0)
    fit = Likelihood(data, None).at([site], [site.whitened[0, :1]])
    options = {"n_fixed": 0, "fewest": 1, "n_slots": 2, "model_error": 0.01}
    return Sampler(space, data, Start(fit, fit), **options), blocks


def enumerated(chain, blocks):
    """Return the posterior of each place and of every two places, by quadrature."""
    data, unit = chain.data, chain.space.blocks.astype(float)
    frame = np.linalg.inv(data.frames[0])
    noise = frame / chain.variances.weights[0] ** 2 @ frame.T
    deviations = np.sqrt(chain.course_prior.covariances.ravel())
    quantiles = norm.ppf(0.5 + (np.arange(40) + 0.5) / 80)
    squares = np.outer(deviations, quantiles).ravel() ** 2  # all equally likely
    shapes = squares[:, None, None] * (unit.mT @ unit)[:, None]

    steps = np.arange(len(deviations)).repeat(len(quantiles))
    balance = np.exp(-(((steps[:, None] - steps) / 1.5) ** 2) / 2)

    def evidence(covariances, weights):
        misfits = np.linalg.solve(covariances, data.z[0]) @ data.z[0]
        return np.mean(
            weights * np.exp(-misfits / 2) / np.sqrt(np.linalg.det(covariances))
        )

    # The widespread part is expected to be 5% of the sources' energy. The sensors are
    # white, so each source has that of its time course.
    widespread = chain.variances.omega[0] * data.noise[0]

    def omega_prior(focal):
        median = 0.05 * np.minimum(focal, data.z[0] @ data.z[0])
        return norm.pdf(np.log(widespread / median) / 1.5)

    energies = np.sum(blocks**2, axis=(1, 2))
    prior = np.minimum(energies, np.quantile(energies, 0.8))
    prior = 0.5 * prior / prior.sum()
    one = prior * [evidence(noise + x, omega_prior(squares)) for x in shapes]
    two = np.outer(prior, prior)
    for i, j in product(range(len(PLACES)), repeat=2):
        apart = np.linalg.norm(PLACES[i] * [-1, 1, 1] - PLACES[j])
        across = max(-PLACES[i, 0] * PLACES[j, 0], 0)
        mirror = 100 * np.exp(-((apart / 0.015) ** 2) / 2)
        mirror *= across / (across + 0.015**2)
        weights = (1 + mirror * balance) * omega_prior(squares[:, None] + squares)
        two[i, j] *= evidence(noise + shapes[i][:, None] + shapes[j], weights)
    total = one.sum() + two.sum()
    return one / total, two / total


@pytest.mark.parametrize(("seed", "k"), [(3, 1), (0, 2)])
def test_it_agrees_with_an_exact_enumeration(seed, k, monkeypatch):
    monkeypatch.setattr(Variances, "draw", lambda *_: None)
    monkeypatch.setattr(sampler, "N_TRIED", 8)
    drawn, blocks = chain(seed, k)
    one, two = enumerated(drawn, blocks)
    sweeps = [drawn.sweep().dipoles for _ in range(4000)]
    numbers = np.bincount(list(map(len, sweeps)), minlength=3) / len(sweeps)
    assert_allclose(numbers, [0, one.sum(), two.sum()], atol=0.04)
    assert 0.15 < two.sum() < 0.9  # or the case would be too easy to tell
    expected = np.zeros(len(PLACES))
    for dipole in (x for dipoles in sweeps for x in dipoles):
        expected[dipole.near] += dipole.weights / len(sweeps)
    assert_allclose(expected, one + 2 * two.sum(axis=0), atol=0.05)


def test_a_variance_is_drawn_from_its_posterior():
    rng = np.random.default_rng(0)
    values = np.ones(2000)
    for _ in range(20):
        values = moved_on_lattice(values, lambda x: ((np.log(x) - 2) / 0.7) ** 2, rng)
    assert_allclose([np.log(values).mean(), np.log(values).std()], [2, 0.7], atol=0.05)


def terms_of(rng, j):
    """Return terms that hold two sources of three, and their Φ and data, whitened."""
    p, m, n = 3, 6, 2
    head = space_of(rng.normal(size=(20, 3, m)), rng.normal(size=(20, 3))).head
    data = Components.of(Sample(rng.normal(size=(m, 9)), Background()), head, p)
    weights = rng.uniform(0.5, 2, (p, m))
    whitener = block_diag(*(weights[..., None] * data.frames))

    def phi(rows, courses):
        each = zip(courses, rows, strict=True)
        return np.vstack([np.kron(s, x) for s, x in each]) @ whitener.T

    terms = Terms(data, weights, 3 * j * n)
    where = np.arange(3 * j * n).reshape(3, j, n)
    sources = {}
    for q in (0, 1, 2, 0):  # the first then moves
        sources[q] = rng.normal(size=(j, n, m)), rng.normal(size=(j, p))
        terms.put(where[q], *sources[q])
    terms.remove(where[1:])
    terms.restore(where[2])
    present = np.vstack([phi(*sources[0]), phi(*sources[2])])
    return terms, present, (weights * data.framed).ravel(), phi


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_the_scan_of_several_time_courses_is_exact(seed, j, k):
    rng = np.random.default_rng(seed)
    terms, present, y, phi = terms_of(rng, j)
    courses, blocks = rng.normal(size=(j, 3)), rng.normal(size=(1, j, k, 6))
    rows = phi(blocks[0], courses)
    others = np.eye(len(y)) + present.T @ present
    without, with_it = (
        multivariate_normal(cov=x).logpdf(y) for x in (others, others + rows.T @ rows)
    )
    (gain,) = terms.scan(courses).gains(blocks)
    assert gain == pytest.approx(2 * (with_it - without), rel=1e-6)


def test_coefficients_are_drawn_from_their_posterior():
    rng = np.random.default_rng(0)
    terms, present, y, _ = terms_of(rng, 1)
    drawn = np.array([terms.draw(rng) for _ in range(4000)])
    assert not drawn[:, 2:4].any()
    precision = np.eye(4) + present @ present.T
    mean = np.linalg.solve(precision, present @ y)
    white = (drawn[:, [0, 1, 4, 5]] - mean) @ np.linalg.cholesky(precision)
    assert_allclose(white.T @ white / len(white), np.eye(4), atol=0.08)


LINE = np.c_[np.arange(-60, 61, 5), np.zeros(25), np.zeros(25)] / 1e3


def at(mm, course=(100.0, 0.0), extent=0.1):
    """Return a dipole on the line, whose topography turns with its place."""
    index, angle = np.array([(mm + 60) // 5]), mm / 40
    topography = np.array([[np.cos(angle), np.sin(angle), 0, 0]])
    return Dipole(
        index, np.ones(1), LINE[index[0]], topography, np.array([course]), extent
    )


def summary_of(draws, fewest=1, widespread=(0.0, 0.0)):
    blocks = np.random.default_rng(0).normal(size=(len(LINE), 2, M))
    space = space_of(blocks, LINE)
    kept = Draws(space, 0, fewest)
    for dipoles in draws:
        kept.add(Draw(dipoles, np.ones(2), np.array(widespread)))
    return space, kept.summary()


def test_a_source_is_reported_if_more_likely_than_not():
    draws = [[at(-50)]] * 3 + [[at(-50), at(50)]] * 5 + [[at(-50), at(0), at(50)]] * 2
    _, found = summary_of(draws)
    assert {LINE[x.index, 0]: x.probability for x in found.peaks} == {
        -0.05: 1,
        0.05: 0.7,
    }
    assert found.runner_up.probability == 0.2
    assert found.expected.sum() == pytest.approx(1.9)


def test_the_likeliest_is_reported_and_its_radius_holds_its_strays():
    draws = [[at(-60)]] * 4 + [[at(-20)]] * 3 + [[at(50)]] * 3
    space, found = summary_of(draws)
    (peak,) = found.peaks
    assert (peak.index, peak.probability) == (0, 0.4)
    assert 0.04 < peak.radius(space) < 0.05


@pytest.mark.parametrize(
    ("second", "fewest", "n"),
    [
        (at(20, (50, 0)), 1, 1),  # a neighbour with the same time course
        (at(20, (50, 0)), 2, 2),  # unless two are asked for
        (at(20, (0, 50)), 1, 2),  # with a time course of its own
        (at(50, (50, 0)), 1, 2),  # far away
    ],
)
def test_which_dipoles_make_one_source(second, fewest, n):
    assert len(groups(Draw([at(0), second], np.ones(2), np.zeros(2)), 0, fewest)) == n


def test_two_exact_points_stay_two():
    dipoles = [at(0, extent=1e-4), at(20, (50, 0), 1e-4)]
    assert len(groups(Draw(dipoles, np.ones(2), np.zeros(2)), 0, 1)) == 2


@pytest.mark.parametrize(
    ("course", "fewest", "n"),
    [
        ((30, 0), 1, 1),  # weaker than the activity that it is synchronous with
        ((30, 0), 2, 2),  # unless two are asked for
        ((0, 30), 1, 2),  # with a time course of its own
        ((60, 0), 1, 2),  # as strong as that activity
    ],
)
def test_a_lump_of_widespread_activity_is_no_source(course, fewest, n):
    _, found = summary_of([[at(-50), at(50, course)]] * 4, fewest, (3600.0, 0.0))
    assert len(found.peaks) == n
    assert found.expected.sum() == pytest.approx(n)
    if n == 1:
        assert found.widespread_fraction == pytest.approx(4500 / 14500)


def test_the_strongest_stays_where_all_are_lumps():
    _, found = summary_of([[at(-50, (20, 0)), at(50, (30, 0))]] * 4, 1, (1e4, 0.0))
    assert [LINE[x.index, 0] for x in found.peaks] == [0.05]


@pytest.mark.parametrize("n_electrodes", [0, 2, 4])
def test_the_radius_allows_for_the_skull_by_the_share_of_eeg(n_electrodes):
    electrodes = np.full((M, 3), np.nan)
    electrodes[:n_electrodes] = PLACES[:n_electrodes]
    head = HeadFields.of(np.eye(M)[:, None], Sensors(np.eye(M), np.eye(M), electrodes))
    space, found = summary_of([[at(0)]])
    (peak,) = found.peaks
    exact = peak.radius(space)
    radius = peak.radius(Space(space.dictionary, head))
    assert radius == pytest.approx(np.hypot(exact, 0.006 * n_electrodes / M))
