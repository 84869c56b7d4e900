"""A patch's error bars hold the truth, and its area's posterior is the stated one."""

from types import SimpleNamespace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from mne_altproj import datasets, fit_patch_source, make_ap_operator, make_template_head
from mne_altproj._methods.patches.numerics import extent, shapes
from mne_altproj.simulation import localization_error, move_head, simulate_patches

from ..helpers import with_data

AREAS = ["area_low_cm2", "area_cm2", "area_high_cm2"]


@pytest.fixture(scope="module")
def op(head):
    return make_ap_operator(head.info, head.forward, mne.make_ad_hoc_cov(head.info))


@pytest.fixture(scope="module")
def clear(head):
    return simulate_patches(head.info, head.forward, [6e-4], snr=15, random_state=0)


def areas(evoked, op, **options):
    table = fit_patch_source(evoked, op, None, 1, **options)[1].to_data_frame()
    return table.loc[0, AREAS].to_numpy(float)


def test_a_clear_patch(clear, op):
    (patch,) = patches = fit_patch_source(clear.evoked, op)[1]
    row = patches.to_data_frame().squeeze()
    low, area, high = row[AREAS]
    assert 2 < low < min(area, 6) and max(area, 6) < high < 15
    assert row["probability"] > 0.95
    error = 1e3 * localization_error(clear.dipoles, [patch.dipole])[0]
    assert error < row["radius_95_mm"] < 15
    expected = patches.probability_map()
    assert expected.data.sum() == pytest.approx(1, abs=0.1)
    assert expected.in_label(clear.labels[0]).data.sum() > 0.8
    legend = patches.plot().axes[-1].get_legend().get_texts()[0].get_text()
    assert f"({low:.1f} to {high:.1f})" in legend


@pytest.mark.filterwarnings("ignore:.*too uncertain")
def test_noise_widens_the_interval_and_the_possible_cortex(head, op):
    ratios, n_possible = [], []
    for snr in (15, -15):
        sim = simulate_patches(head.info, head.forward, [6e-4], snr=snr, random_state=0)
        patches = fit_patch_source(sim.evoked, op, None, 1)[1]
        low, _, high = patches.to_data_frame().loc[0, AREAS]
        assert low < 6 < high
        ratios.append(high / low)
        possible = patches._layout.possible[:, 1]
        assert np.isin(patches._layout.location, possible).all()
        n_possible.append(len(possible))
    assert ratios[1] > 5 * ratios[0] and n_possible[1] > 2 * n_possible[0]


@pytest.mark.filterwarnings("ignore:.*too uncertain")
def test_a_strong_current_needs_a_large_area(head):
    """The data and their noise grow alike, so only the limit on the density differs."""
    sim = simulate_patches(head.info, head.forward, [6e-4], snr=-15, random_state=0)
    gain = 600e-9 / np.abs(sim.dipoles[0].amplitude).max()
    lows = []
    for scale in (1, gain):
        cov = sim.noise_cov.copy()
        cov["data"] *= scale**2
        op = make_ap_operator(head.info, head.forward, cov)
        lows.append(areas(with_data(sim.evoked, scale * sim.evoked.data), op)[0])
    assert lows[1] > 2 * lows[0]


def test_an_impossible_current_warns(head, op):
    sim = simulate_patches(head.info, head.forward, [0], snr=30, random_state=0)
    with pytest.warns(RuntimeWarning, match="current density of .* makes 1 or 2"):
        checks = fit_patch_source(sim.evoked, op, None, 1)[1].checks
    size = sim.dipoles[0].amplitude
    assert (
        checks.set_index("check").loc["density", "value"] > 1e9 * abs(size).max() / 100
    )


def test_options(clear, op, monkeypatch):
    low, area, high = areas(clear.evoked, op, outline=False)
    assert low <= area <= high
    of_a_point = areas(clear.evoked, op, radii=[0], verbose="error")  # it is too dense
    assert np.isnan(of_a_point[[0, 2]]).all()
    monkeypatch.setattr(shapes, "CELL", 0.011)  # joins cells, as on a very fine mesh
    low, _, high = areas(clear.evoked, op)
    assert low < 6 < high


def test_error_bars_follow_the_list(sim, fixed):
    patches = fit_patch_source(sim.evoked, fixed, sim.noise_cov, 2)[1]
    columns = [*AREAS, "radius_95_mm", "probability"]
    whole, turned = (x.to_data_frame()[columns] for x in (patches, patches[::-1]))
    assert_allclose(turned, whole[::-1])


@given(st.integers(0, 10**6))
def test_each_term_is_the_gaussian_written_out(seed):
    rng, m = np.random.default_rng(seed), 4
    root, mean = rng.normal(size=(m + 1, 9)), rng.normal(0, 5, m + 1)
    covariance, deviations = root @ root.T, rng.uniform(1, 3, m)
    seen = 2 * mean[:m] + rng.normal(size=m)
    region = SimpleNamespace(seen=seen, deviations=lambda _: deviations)
    with pytest.MonkeyPatch.context() as patch:
        densities = np.array([[[1.5], [2.5]]])
        patch.setattr(extent, "_densities", lambda *_: (densities, 0))
        terms = extent._terms(region, mean[None], covariance[None], 1.0)
    for k, (factor, prior) in enumerate(extent.SHAPE_ERRORS.items()):
        for i, q in enumerate(densities.ravel()):
            H = factor * covariance
            total = np.diag(deviations**2) + q**2 * H[:m, :m]
            weights = np.linalg.solve(total, q * H[m, :m])
            log = multivariate_normal(q * mean[:m], total).logpdf(seen)
            log += m / 2 * np.log(2 * np.pi) + np.log(prior / (1 + (q / 1.5e-3) ** 2))
            area = mean[m] + weights @ (seen - q * mean[:m])
            variance = H[m, m] - q * weights @ H[m, :m]
            assert_allclose(terms[:, k, 0, i], [log, area, variance])


def test_quantiles_of_a_mixture_of_areas():
    rng = np.random.default_rng(0)
    parts = [rng.lognormal(0, 0.3, 30_000), rng.lognormal(1.5, 0.6, 70_000)]
    moments = (np.array([f(x) for x in parts]) for f in (np.mean, np.var))
    fractions = [0.025, 0.5, 0.975]
    found = extent._area_quantiles(np.array([0.3, 0.7]), *moments, fractions)
    assert_allclose(found, np.quantile(np.concatenate(parts), fractions), rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_intervals_hold_in_a_tilted_head(head, op):
    info = move_head(head.info, rotation=(0, 2, 0))
    true = mne.make_forward_solution(info, head.trans, head.forward["src"], head.bem)
    is_held = []
    for seed, area in enumerate(np.linspace(2, 10, 12)):
        sim = simulate_patches(head.info, true, [area / 1e4], snr=15, random_state=seed)
        low, _, high = areas(sim.evoked, op)
        is_held.append(low < area < high < 10 * low)
    assert sum(is_held) >= 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_two_windows_of_one_real_response_agree(sep):
    evoked = datasets.load_sep()[0]
    forward = make_template_head(evoked.info, source_space="cortex").forward
    intervals = []
    for tmax in (0.035, 0.045):
        table = fit_patch_source(evoked, forward, tmin=0.015, tmax=tmax)[
            1
        ].to_data_frame()
        apart = np.linalg.norm(table.filter(like="_mni_") - [-38, -26, 52], axis=1)
        assert apart.min() < table["radius_95_mm"][apart.argmin()]
        intervals.append(table.loc[apart.argmin(), AREAS[::2]].to_numpy(float))
    lows, highs = np.transpose(intervals)
    assert lows.max() < highs.min()
