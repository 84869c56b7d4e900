"""Is there a response? And what a fit says of it as a whole."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from mne_altproj import (
    apply_ap,
    apply_ap_joint,
    datasets,
    fit_patch_source,
    make_ap_operator,
    make_template_head,
    read_dipole_set,
    refine_dipoles,
)
from mne_altproj._numerics.common.covariance import excess_sizes
from mne_altproj._numerics.solver import response
from mne_altproj.simulation import localization_error

from ..calls import METHODS
from ..helpers import AUDITORY, assert_same, positions
from ..subjects import CLINICAL, TIMES, WINDOW, Subject

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def case():
    subject = Subject()
    evoked = subject.epochs(30).average()
    return subject, evoked, apply_ap(evoked, subject.forward, subject.cov, **WINDOW)


@pytest.mark.parametrize("given", ["epochs", "average", "covariance", "window"])
def test_filtered_noise_is_no_response_in_any_window(given):
    subject, fits = Subject(), []
    cov = None
    if given in ("covariance", "window"):
        cov = mne.compute_covariance(subject.ongoing(200, size=0), verbose="error")
    for tmax in (0.05, 0.07, 0.1, 0.2) * 3:
        inst = subject.ongoing(5, size=0)
        inst = inst if given == "epochs" else inst.average()
        if given == "window":
            inst.crop(0.05, tmax, verbose="error")
        fits.append(apply_ap(inst, subject.forward, cov, tmin=0.05, tmax=tmax))
    assert sum(map(bool, fits)) <= 1
    assert all(bool(fit) == (fit.p_response <= 0.01) for fit in fits)


def test_a_baseline_is_a_fair_null_under_many_sensors():
    """Of 306 dimensions, those of the whitened fields avoid the baseline's noise."""
    subject = Subject("meg")
    averages = [subject.ongoing(5, size=0).average() for _ in range(6)]
    fits = [apply_ap(x, subject.forward, tmin=0.05) for x in averages]
    assert np.median([fit.p_response for fit in fits]) > 0.1
    assert sum(map(bool, fits)) <= 1


@pytest.mark.parametrize(
    ("given", "size"), [("epochs", 0.7), ("average", 3), ("covariance", 1.5)]
)
def test_a_brief_response_is_found_in_a_long_window(given, size, monkeypatch):
    subject = Subject()
    trials = subject.noise(30, 4 * len(TIMES))
    trials[..., : len(TIMES)] += size * subject.response
    inst = mne.EpochsArray(trials, subject.info, tmin=TIMES[0], baseline=(None, 0))
    inst = inst if given == "epochs" else inst.average()
    cov = subject.cov if given == "covariance" else None
    fit = apply_ap(inst, subject.forward, cov, tmin=0)
    assert len(fit) >= 1
    assert (localization_error(fit, subject.truth) < 0.02).all()
    monkeypatch.setattr(response, "MAX_HALVINGS", 0)
    assert apply_ap(inst, subject.forward, cov, tmin=0) == []


def test_the_whole_epoch_has_both_auditory_cortices(audvis):
    fit = apply_ap(*datasets.load_audvis("Right Auditory", spacing=0.008))
    assert fit.p_response < 1e-4
    assert localization_error(AUDITORY, fit).max() < 0.02


def test_an_empty_fit_says_so_and_doubts_no_position():
    subject = Subject()
    fit = apply_ap(subject.epochs(30, size=0), subject.forward, **WINDOW)
    assert fit == []
    assert f"no response (p = {fit.p_response:.2g})" in repr(fit)
    assert fit.checks["passed"].all()
    assert not fit.probability_map().data.any()
    assert np.isnan(fit.widespread_fraction)
    assert fit.residual_variance == {"eeg": pytest.approx(100)}
    assert fit.evidence["p_value"][1] == fit.p_response


def spikes(subject, sizes):
    """Return epochs of a 100 µV event, at some multiples of that."""
    field = subject.fields[:, 0] - subject.fields[:, 0].mean()
    event = np.outer(1e-4 * field / np.abs(field).max(), subject.courses[0] / 50e-9)
    trials = np.multiply.outer(sizes, event) + subject.noise(len(sizes), len(TIMES))
    return mne.EpochsArray(trials, subject.info, tmin=TIMES[0], baseline=(None, 0))


def test_a_spike_of_varying_size_is_no_noise():
    subject = Subject()
    recordings = [spikes(subject, [0.4, 1.5, 1, 0.7, 1.4]) for _ in range(6)]
    fits = [apply_ap(epochs, subject.forward, **WINDOW) for epochs in recordings]
    for fit in fits:
        assert localization_error(subject.truth[:1], fit) == [0]
        assert (fit.to_data_frame()["probability"] > 0.9).sum() == 1
    assert sum(len(fit) == 1 for fit in fits) >= 5


def test_an_artefact_in_one_trial_is_no_response():
    subject = Subject()
    assert apply_ap(spikes(subject, np.eye(20)[0]), subject.forward, **WINDOW) == []


def test_sizes_are_found_only_where_they_vary():
    rng = np.random.default_rng(0)
    event = np.outer(rng.normal(size=8), np.exp(-((np.arange(60) - 30) ** 2) / 8))
    sizes, noise = rng.uniform(0.5, 1.5, 12), 0.02 * rng.normal(size=(12, 8, 60))
    arguments = np.zeros(12, int), np.ones(8)
    found = excess_sizes(np.multiply.outer(sizes, event) + noise, *arguments)
    assert_allclose(found, sizes / sizes.mean() - 1, atol=0.06)
    assert np.abs(excess_sizes(event + noise, *arguments)).max() < 0.01
    assert not excess_sizes(noise, *arguments).any()


def test_a_broad_response_gets_a_source_and_looks_broad():
    subject = Subject()
    field = subject.gain @ subject.rng.normal(size=subject.gain.shape[1])
    subject.response = np.outer(5e-6 * field / field.std(), subject.courses[0] / 50e-9)
    fit = apply_ap(subject.epochs().average(), subject.forward, **WINDOW)
    assert fit.p_response < 1e-4
    assert len(fit) >= 1
    assert fit.widespread_fraction > 0.4
    assert "distributed method" in repr(fit)
    assert "distributed" in fit.plot().get_suptitle()


def test_what_a_clear_fit_says(case, tmp_path):
    subject, evoked, fit = case
    assert fit.p_response < 1e-4
    assert fit.widespread_fraction < 0.1
    assert (fit.to_data_frame()["probability"] > 0.9).all()
    assert "probability 1.00, 1.00" in repr(fit)
    expected = fit.probability_map().data[:, 0]
    is_near = cdist(subject.truth, subject.forward["source_rr"]) < 0.025
    assert_allclose(is_near @ expected, 1, atol=0.1)

    data = evoked.copy().set_eeg_reference().crop(**WINDOW).data
    left = np.sum((data - fit.predict(evoked).data) ** 2) / np.sum(data**2)
    assert fit.residual_variance == {"eeg": pytest.approx(100 * left)}

    fit.save(tmp_path / "a-dip.h5")
    refined = refine_dipoles(fit, evoked, subject.cov, subject.sphere)
    for other in (read_dipole_set(tmp_path / "a-dip.h5"), refined):
        assert other.p_response == fit.p_response
        assert other.widespread_fraction == fit.widespread_fraction
        assert_array_equal(other.probability_map().data[:, 0], expected)
        assert (other.to_data_frame()["probability"] > 0.9).all()


def test_the_same_input_gives_the_same_output():
    subject = Subject(CLINICAL)
    evoked = subject.epochs(20).average()
    op = make_ap_operator(subject.info, subject.forward, subject.cov)
    first, second = (apply_ap(evoked, op, **WINDOW) for _ in range(2))
    assert len(first)
    assert_same(first, second, 1e-12)
    assert_array_equal(first.probability_map().data, second.probability_map().data)


def test_the_map_is_zero_outside_a_label(case):
    subject, evoked, _ = case
    left = mne.Label(subject.forward["src"][0]["vertno"], hemi="lh")
    stc = apply_ap(
        evoked, subject.forward, subject.cov, 1, label=left, **WINDOW
    ).probability_map()
    assert stc.lh_data.sum() >= 0.99
    assert not stc.rh_data.any()


def test_the_figure_has_the_map_behind_the_dipoles(case):
    fit = case[2]
    ax = fit.plot().axes[0]
    (image,) = ax.images
    left, right, _, _ = image.get_extent()
    opacity = image.get_array()[..., 3].max(axis=0)
    xs = np.linspace(left, right, len(opacity))
    for circle in ax.patches[-2:]:
        assert np.interp(circle.center[0], xs, opacity) > 0.6
        assert circle.zorder > image.zorder
    assert np.interp(0, xs, opacity) < 0.4


@pytest.mark.parametrize("name", METHODS)
def test_every_method_tests_for_a_response(sim, fixed, name):
    arguments = sim.evoked, fixed, sim.noise_cov, 2
    fit = (
        fit_patch_source(*arguments)[1]
        if name == "patch"
        else METHODS[name](*arguments)
    )
    assert fit.p_response < 1e-4
    assert set(fit.residual_variance) == {"mag", "grad"}
    assert fit.probability_map().shape == (fixed["nsource"], 1)


def test_least_squares_has_no_probability(case):
    subject, evoked, fit = case
    plain = apply_ap(evoked, subject.forward, subject.cov, 2, model_error=0, **WINDOW)
    assert plain.p_response == fit.p_response
    assert plain.to_data_frame()["probability"].isna().all()
    assert np.isnan(plain.probability_map().data).all()


def test_inputs_add_up_their_evidence():
    subject = Subject()
    evokeds = [subject.epochs(30, size=0.4).average() for _ in range(6)]
    arguments = subject.forward, subject.cov, 1
    alone = [apply_ap(x, *arguments, **WINDOW).p_response for x in evokeds]
    assert apply_ap_joint(evokeds, *arguments, **WINDOW)[0].p_response < min(alone)


@pytest.mark.slow
def test_a_deep_midline_dipole_or_a_pair_shows_as_both():
    info = Subject(CLINICAL).info
    sphere = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(pos=10.0, sphere=sphere)
    forward = mne.make_forward_solution(info, None, src, sphere)
    pos = forward["source_rr"]
    pair = cdist(sphere["r0"] + [[-0.03, -0.03, 0], [0.03, -0.03, 0]], pos).argmin(1)
    field = forward["sol"]["data"][:, 3 * pair + 1].sum(axis=1)
    cov = mne.make_ad_hoc_cov(info)
    signal = np.outer(field / field.std(), np.hanning(30))
    noise = np.random.default_rng(0).normal(size=signal.shape)
    evoked = mne.EvokedArray(np.sqrt(cov.data)[:, None] * (1.2 * signal + noise), info)
    expected = apply_ap(evoked, forward, cov).probability_map().data[:, 0]
    sides = np.digitize(pos[:, 0] - sphere["r0"][0], [-0.015, 0.015])
    assert (np.bincount(sides, expected) > 0.15).all()


@pytest.mark.parametrize("spacing", [0.005, 0.008])
@pytest.mark.parametrize("ear", ["Left", "Right"])
def test_both_auditory_cortices(audvis, ear, spacing):
    recording = datasets.load_audvis(f"{ear} Auditory", spacing=spacing)
    fit = apply_ap(*recording, tmin=0.05, tmax=0.15)
    assert len(fit) == 2
    assert localization_error(AUDITORY, fit).max() < 0.02


@pytest.mark.slow
def test_the_words_recording(words):
    evokeds = datasets.load_words()
    assert {key: len(x) for key, x in evokeds.items()} == {"word": 20, "nonword": 20}
    grand = mne.grand_average(evokeds["word"])
    assert (len(grand.ch_names), grand.info["sfreq"]) == (31, 250)
    forward = make_template_head(grand.info, spacing=0.01).forward
    p1 = apply_ap(grand, forward, tmin=0.085, tmax=0.12)
    x, y, _ = positions(p1).T
    assert set(np.sign(x[(y < -0.03) & (np.abs(x) > 0.012)])) == {-1, 1}
    n170 = [apply_ap(x, forward, tmin=0.14, tmax=0.22) for x in evokeds["word"][10:]]
    assert sum(map(bool, n170)) >= 9
