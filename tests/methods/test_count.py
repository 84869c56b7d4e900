"""The automatic count, and the empty result."""

import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_altproj import (
    apply_ap,
    apply_ap_epochs,
    apply_rap,
    datasets,
    make_ap_operator,
    read_dipole_set,
    refine_dipoles,
    viz,
)
from mne_altproj._numerics.search.significance import log_tail
from mne_altproj.simulation import localization_error, move_head, simulate_dipoles

from ..calls import METHODS
from ..helpers import AUDITORY, as_epochs, assert_same

NOISY = {"lowpass": 40, "n_times": 100, "equal": "field"}


@pytest.mark.parametrize(("m", "level"), [(1, 0.1), (8, 0.2), (8, 0.6)])
def test_the_tail_is_that_of_a_beta_distribution(m, level):
    weights = np.r_[np.ones(m), np.zeros(200 - m)]
    exact = stats.beta(m / 2, (200 - m) / 2).logsf(level)
    assert log_tail(weights, level) == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize("correlation", [0, 1])
def test_counts_in_low_passed_noise(head, fixed, forward, correlation):
    op = make_ap_operator(head.info, forward, mne.make_ad_hoc_cov(head.info))
    for n in range(4):
        options = {"correlation": correlation, "snr": 3, "random_state": n, **NOISY}
        fit = apply_ap(simulate_dipoles(head.info, fixed, n, **options).evoked, op)
        assert len(fit) == n
        assert fit.evidence["accepted"].tolist() == [True] * (n + 1) + [False]
        assert fit.evidence["gof_percent"][n] == pytest.approx(fit.gof, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Source . has a moment")  # 30 dB takes one
@pytest.mark.parametrize(("snr", "n_wrong"), [(30, 0), (np.inf, 1)])
def test_model_error_is_not_counted(head, fixed, snr, n_wrong):
    """With no noise at all, an error can pass for a neighbour with its own course."""
    info = move_head(head.info, rotation=(0, 2, 0))
    tilted = mne.make_forward_solution(info, head.trans, fixed["src"], head.bem)
    free = mne.convert_forward_solution(fixed, force_fixed=False)
    counts = []
    for seed in range(5):
        sim = simulate_dipoles(
            head.info, tilted, [40, 500], snr=snr, random_state=seed, **NOISY
        )
        counts.append(len(apply_ap(sim.evoked, free, sim.noise_cov)))
    assert set(counts) <= {2, 3}
    assert counts.count(3) <= n_wrong


@pytest.mark.filterwarnings("ignore:Signal remains", "ignore:The noise covariance")
@pytest.mark.parametrize("nave", [0.5, 200])
def test_a_wrong_noise_level_changes_nothing(sim, fixed, nave):
    evoked = sim.evoked.copy()
    evoked.nave = nave
    assert_same(
        apply_ap(evoked, fixed, sim.noise_cov),
        apply_ap(sim.evoked, fixed, sim.noise_cov, 2),
    )


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.filterwarnings(
    "ignore:The residual's chi-square",
    "ignore:Source 1 lies at the edge",
    "ignore:.*too uncertain",
)
def test_every_method_counts(sim, fixed, name):
    method, limit = METHODS[name], "max_patches" if name == "patch" else "max_dipoles"
    assert len(method(sim.evoked, fixed, sim.noise_cov)) == 2
    with pytest.warns(RuntimeWarning, match=f"reached {limit}"):
        assert len(method(sim.evoked, fixed, sim.noise_cov, **{limit: 1})) == 1
    with (
        pytest.raises(ValueError, match="without a noise covariance"),
        warnings.catch_warnings(action="ignore"),
    ):
        method(sim.evoked, fixed)


def test_known_dipoles_and_epochs(head, sim, fixed):
    assert len(apply_ap(sim.evoked, fixed, sim.noise_cov, known=sim.dipoles[0])) == 2
    assert len(apply_ap(sim.evoked, fixed, sim.noise_cov, known=sim.dipoles)) == 2
    noise = simulate_dipoles(head.info, fixed, 0, random_state=0).evoked
    fits = apply_ap_epochs(as_epochs([sim.evoked, noise]), fixed, sim.noise_cov)
    assert list(map(len, fits)) == [2, 0]
    assert apply_ap(sim.evoked, fixed, sim.noise_cov, 2).evidence is None


@pytest.mark.parametrize(
    "method", [apply_ap, pytest.param(apply_rap, marks=pytest.mark.slow)]
)
def test_an_empty_set_works_everywhere(head, forward, method, tmp_path):
    sim = simulate_dipoles(head.info, forward, 0, random_state=0)
    fit, residual = method(sim.evoked, forward, sim.noise_cov, return_residual=True)
    fit.save(tmp_path / "a-dip.h5")
    fit = read_dipole_set(tmp_path / "a-dip.h5")
    assert (fit, fit.gof) == ([], 0)
    assert_allclose(residual.data, sim.evoked.data)
    assert not fit.predict(sim.evoked).data.any()
    assert fit.to_stc().shape == (0, 50)
    assert fit.to_stc(vector=True).shape == (0, 3, 50)
    assert fit.score_map().shape == (642, 0)
    assert fit.to_data_frame(subjects_dir=head.subjects_dir).empty
    assert "0 dipoles" in fit._repr_html_()
    assert refine_dipoles(fit, sim.evoked, sim.noise_cov, head.bem) == []
    if method is apply_ap:
        viz.add_to_report(report := mne.Report(), fit, sim.evoked)
        assert len(report) == 4


def test_the_real_recording(audvis):
    evoked, forward, cov = datasets.load_audvis()
    op = make_ap_operator(evoked.info, forward, cov)
    assert apply_ap(evoked.copy().crop(-0.15, -0.05), op) == []
    fit = apply_ap(evoked.crop(0.05, 0.15), op)
    assert len(fit) == 2
    assert localization_error(AUDITORY, fit).max() < 0.015
