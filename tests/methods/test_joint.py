"""Shared dipoles for several inputs."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    apply_ap_joint,
    datasets,
    make_ap_operator,
    read_dipole_set,
    refine_dipoles,
)
from mne_altproj._methods.groups.inputs import Inputs
from mne_altproj._methods.groups.numerics.pooling import side_by_side
from mne_altproj._methods.groups.pool import Pool
from mne_altproj._numerics.solver.likelihood import Likelihood
from mne_altproj._numerics.solver.parts import joint_components
from mne_altproj.simulation import localization_error, move_head, simulate_dipoles

from ..helpers import assert_same, locations, moments, positions, restricted, with_data
from ..subjects import MODALITIES, TIMES, WINDOW, Subject


def condition(subject, sizes, n_trials=100):
    """Return epochs in which the two sources have some multiples of their sizes."""
    data = subject.fields @ (np.c_[list(sizes)] * subject.courses)
    trials = data + subject.noise(n_trials, len(TIMES))
    return mne.EpochsArray(trials, subject.info.copy(), tmin=-0.2, baseline=(None, 0))


def in_true_order(subject, fit):
    return [fit[i] for i in np.argsort(positions(fit)[:, 0])]


@pytest.mark.parametrize("channels", MODALITIES)
@pytest.mark.parametrize("kind", ["averages", "epochs", "no covariance"])
def test_an_absent_source_gets_a_flat_waveform(channels, kind):
    subject, sizes = Subject(channels), [(2, 0), (0, 2), (1, -1)]
    inputs = [
        condition(subject, x, n) for x, n in zip(sizes, (60, 40, 90), strict=True)
    ]
    inputs = [x.average() for x in inputs] if kind == "averages" else inputs
    cov = None if kind == "no covariance" else subject.cov
    fits = apply_ap_joint(inputs, subject.forward, cov, **WINDOW)
    assert localization_error(subject.truth, fits[0]).max() < 0.01
    for fit in fits:
        assert np.array_equal(positions(fit), positions(fits[0]))
        assert_allclose([x.ori[0] for x in fit], [x.ori[0] for x in fits[0]])
    peaks = [
        [
            d.amplitude[i]
            for d, i in zip(in_true_order(subject, x), (8, 15), strict=True)
        ]
        for x in fits
    ]
    assert_allclose(peaks / np.sum(peaks[:2], axis=0), np.divide(sizes, 2), atol=0.12)


def test_equal_inputs_are_one_average_side_by_side():
    subject = Subject()
    evokeds = [
        condition(subject, x).average().crop(**WINDOW) for x in [(1, 1), (2, -1)]
    ]
    both = mne.EvokedArray(np.hstack([x.data for x in evokeds]), subject.info, nave=100)
    expected = apply_ap(both, subject.forward, subject.cov, 2, model_error=0)
    operator = make_ap_operator(subject.info, subject.forward, subject.cov)
    fits = apply_ap_joint(evokeds, operator, None, 2, model_error=0)
    assert_allclose(positions(fits[1]), positions(expected))
    joined = np.hstack([[x.amplitude for x in fit] for fit in fits])
    assert_allclose(joined, [x.amplitude for x in expected], atol=1e-11)


@pytest.mark.parametrize("options", [{}, {"rotating": True}, {"symmetric": True}])
@pytest.mark.filterwarnings("ignore")
def test_one_input_is_apply_ap(options, tmp_path):
    subject = Subject()
    arguments = subject.forward, subject.cov, 2
    evoked = subject.epochs().average()
    (fit,) = apply_ap_joint([evoked], *arguments, **WINDOW, **options)
    expected = apply_ap(evoked, *arguments, **WINDOW, **options)
    assert_same(fit, expected, rtol=1e-3)
    fit.save(tmp_path / "a-dip.h5")
    assert_same(read_dipole_set(tmp_path / "a-dip.h5"), fit)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["nave", "a wrong nave", "covariance", "one channel"])
def test_a_noisy_input_does_no_harm(how):
    subject = Subject()
    good = subject.epochs(size=2).average()
    noisy, cov = subject.epochs(1).average(), subject.cov.copy()
    if how == "a wrong nave":
        noisy = with_data(good, 10 * noisy.data)
    elif how == "covariance":
        noisy.data *= 100
        cov["data"] = 1e4 * cov.data
    elif how == "one channel":
        noisy = subject.epochs().average()
        noisy.data[12] += 1e-4 * subject.rng.normal(size=len(TIMES))
        cov["data"] = cov.data + np.diag(1e-6 * (np.arange(64) == 12))
    fits = apply_ap_joint([noisy, good], subject.forward, [cov, subject.cov], **WINDOW)
    assert len(fits[0]) == 2
    assert localization_error(subject.truth, fits[0]).max() < 1e-6


def test_each_input_loses_only_its_own_bad_channels_and_projections():
    subject, evokeds = Subject(), []
    for i in range(8):  # no channel is good in all
        evoked = condition(subject, (2, 2)).average()
        evoked.info["bads"] = evoked.ch_names[i::8]
        evoked.data[i::8] = np.nan
        blink = subject.rng.normal(size=(1, 64))
        evoked.data += 1e-5 * blink.T * np.sin(30 * TIMES)
        vector = {
            "nrow": 1,
            "ncol": 64,
            "row_names": None,
            "col_names": evoked.ch_names,
        }
        evokeds.append(evoked.add_proj(mne.Projection(data=vector | {"data": blink})))
    before = [evoked.data.copy() for evoked in evokeds]
    fits = apply_ap_joint(evokeds, subject.forward, subject.cov, **WINDOW)
    assert len(fits[0]) == 2
    assert localization_error(subject.truth, fits[0]).max() < 1e-6
    assert_allclose([evoked.data for evoked in evokeds], before)


def spoilt(evoked, how):
    """Take from an average much of what shows its strongest source."""
    peak = np.abs(evoked.data).max(axis=1).argmax()
    pos = np.array([channel["loc"][:3] for channel in evoked.info["chs"]])
    apart = np.linalg.norm(pos - pos[peak], axis=1)
    if how == "bad neighbours":
        evoked.info["bads"] = [evoked.ch_names[i] for i in apart.argsort()[:8]]
        return evoked
    bump = mne.EvokedArray(np.exp(-apart / 0.05)[:, None] * [1e-6, 2e-6], evoked.info)
    return evoked.add_proj(mne.compute_proj_evoked(bump, n_eeg=1, verbose=False))


@pytest.mark.parametrize("how", ["bad neighbours", "a projector"])
@pytest.mark.parametrize("options", [{}, {"model_error": 0}])
def test_a_spoilt_input_keeps_the_source_that_it_alone_has(how, options):
    subject = Subject()
    first, second = (condition(subject, x).average() for x in [(3, 0), (0, 3)])
    arguments = subject.forward, subject.cov
    (alone,) = apply_ap(spoilt(first, how), *arguments, 1, **WINDOW)
    fits = apply_ap_joint([first, second], *arguments, 2, **WINDOW, **options)
    assert localization_error(subject.truth, fits[0]).max() < 1e-6
    together = in_true_order(subject, fits[0])[0]
    assert_allclose(moments(together), moments(alone), atol=1.5e-8)
    assert fits[0].checks["passed"].all()


def test_the_parts_costs_add():
    """Each part's share is its own Gaussian likelihood, with the field that it sees."""
    subject = Subject()
    evokeds = [condition(subject, x).average() for x in [(2, 1), (1, 2)]]
    evokeds[0].info["bads"] = evokeds[0].ch_names[:20]
    how = (0.05, 0.17), (None, None, "auto", None)
    inputs = Inputs.of(evokeds, subject.forward, subject.cov, None, *how)
    pool = Pool.of(inputs.all, inputs.searched)
    assert len(pool.sample.parts) == 2
    shared = pool.model.lead_field.blocks(np.array(subject.places))
    for part, each in zip(pool.sample.parts, inputs.all, strict=True):
        own = each.model.lead_field.blocks(np.array(subject.places))
        seen = shared @ part.seen.T
        assert_allclose(
            seen / np.linalg.norm(seen), own / np.linalg.norm(own), atol=1e-4
        )

    data = joint_components(pool.sample.parts, pool.model.head, 2, 2)
    assert sorted(data.is_seen.sum(axis=1)) == [43, 43, 63, 63]
    likelihood = Likelihood(data, 0.01)
    sites = [pool.model.space().site(i) for i in subject.places]
    fit = likelihood.at(sites, list(shared[:, :1]))
    phi, y = (
        x[..., data.is_seen.ravel()] for x in (fit.posterior.phi, fit.posterior.y)
    )
    sigma = np.eye(len(y)) + phi.T @ phi
    cost = y @ np.linalg.solve(sigma, y) + np.linalg.slogdet(sigma)[1]
    assert fit.posterior.cost == pytest.approx(cost)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"model_error": 0}, {"rotating": True}])
def test_runs_at_other_head_positions_each_take_their_forward(head, free, options):
    runs, forwards = [], []
    for i, shift in enumerate((-0.01, 0.01)):
        info = move_head(head.info, translation=(shift, 0, 0), rotation=(0, 0, 5 * i))
        forwards.append(
            mne.make_forward_solution(info, head.trans, free["src"], head.bem)
        )
        fixed = mne.convert_forward_solution(forwards[-1], force_fixed=True)
        runs.append(
            simulate_dipoles(
                info, fixed, [40, 500], snr=15, equal="field", random_state=i
            )
        )
    evokeds = [run.evoked for run in runs]
    fits = apply_ap_joint(evokeds, forwards, runs[0].noise_cov, **options)
    for fit in fits:
        assert sorted(locations(fit, free)) == [40, 500]
        assert fit.checks["passed"].all()


def test_forwards_may_lack_a_few_locations_but_must_correspond():
    subject = Subject()
    evokeds = [condition(subject, x).average() for x in [(2, 1), (1, 2)]]
    vertices = [space["vertno"] for space in subject.forward["src"]]
    fewer = restricted(subject.forward, [x[3:] for x in vertices])
    for forwards in ([subject.forward, fewer], [fewer, subject.forward]):
        fits = apply_ap_joint(evokeds, forwards, subject.cov, **WINDOW)
        for fit, forward in zip(fits, forwards, strict=True):
            assert localization_error(subject.truth, fit).max() < 1e-6
            expected = fit.probability_map().data[:, 0]
            assert expected[locations(fit, forward)].min() > 0.5

    fixed = mne.convert_forward_solution(subject.forward, force_fixed=True)
    for other, cause in [
        (restricted(subject.forward, [x[::2] for x in vertices]), "make_template_head"),
        (fixed, "both fixed"),
    ]:
        with pytest.raises(ValueError, match=rf"evokeds\[1\].*{cause}"):
            apply_ap_joint(evokeds, [subject.forward, other], subject.cov, **WINDOW)
    with pytest.raises(ValueError, match="forward has 1"):
        apply_ap_joint(evokeds, [subject.forward], subject.cov)


def test_a_contrast_of_other_inputs_is_no_further_evidence():
    subject = Subject()
    evokeds = [condition(subject, x).average() for x in [(1, 1), (2, 1)]]
    arguments = subject.forward, subject.cov
    expected = apply_ap_joint(evokeds, *arguments, **WINDOW)
    contrast = mne.combine_evoked(evokeds, [-1, 1])
    fits = apply_ap_joint([*evokeds, contrast], *arguments, **WINDOW)
    assert fits[0].evidence.equals(expected[0].evidence)
    difference = fits[1][0].amplitude - fits[0][0].amplitude
    assert_allclose(fits[2][0].amplitude, difference, atol=1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The position of source")
@pytest.mark.parametrize("averaged", [False, True])
def test_noise_has_no_source(averaged):
    subject, found = Subject(), 0
    for _ in range(8):
        inputs = [subject.ongoing(n, size=0) for n in (20, 30, 45)]
        inputs = [x.average() for x in inputs] if averaged else inputs
        found += bool(apply_ap_joint(inputs, subject.forward, **WINDOW)[0])
    assert found <= 1


@given(st.lists(st.integers(2, 9), min_size=1, max_size=4))
def test_joined_trials_keep_each_mean_and_standard_error(counts):
    rng = np.random.default_rng(0)
    trials = [rng.normal(size=(n, 3, 2)) for n in counts]
    joined = side_by_side(trials)
    assert_allclose(joined.mean(axis=0), np.hstack([x.mean(axis=0) for x in trials]))
    errors = np.hstack([x.var(axis=0, ddof=1) / len(x) for x in trials])
    assert_allclose(joined.var(axis=0, ddof=1) / len(joined), errors)


def test_runs_at_other_head_positions_are_named(head, sim, fixed):
    runs = []
    for name, shift in (("first", -0.004), ("second", 0.004)):
        info = move_head(head.info, translation=(shift, 0, 0))
        runs.append(mne.EvokedArray(sim.evoked.data, info, comment=name))
    with pytest.warns(
        RuntimeWarning, match=r"8 mm.*'first'.*evokeds\[1\] \('second'\)"
    ):
        fits = apply_ap_joint(runs, fixed, sim.noise_cov)
    assert [fit.checks["passed"].all() for fit in fits] == [True, False]


def test_bad_input():
    subject = Subject()
    evoked, arguments = subject.epochs().average(), (subject.forward, subject.cov)
    for inputs, error, cause in [
        (evoked, TypeError, "must be a list"),
        ([], ValueError, "at least one"),
        ([evoked, "a-ave.fif"], TypeError, r"evokeds\[1\].*Read the file"),
        ([evoked, evoked.copy().crop(0.1)], ValueError, r"evokeds\[1\].*run from"),
    ]:
        with pytest.raises(error, match=cause):
            apply_ap_joint(inputs, *arguments, **WINDOW)
    with pytest.raises(ValueError, match="one for each"):
        apply_ap_joint([evoked] * 2, subject.forward, [subject.cov])
    with pytest.raises(TypeError, match="apply_ap_joint"):
        apply_ap([evoked], *arguments)


def test_a_joint_fit_is_refined_once_for_all_inputs():
    subject = Subject()
    inputs = [subject.epochs(40, size=size).average() for size in (3, 4)]
    inputs[0].comment, inputs[1].comment = "weak", "strong"
    fits = apply_ap_joint(inputs, subject.forward, subject.cov, 2, **WINDOW)
    head, mean = (subject.cov, subject.sphere), mne.combine_evoked(inputs, "nave")
    backwards = fits[0][::-1]
    refined = refine_dipoles(backwards, mean, *head)
    assert_allclose([x.pos for x in refined], [x.pos for x in backwards], atol=0.008)
    with pytest.warns(RuntimeWarning, match="shared by several inputs"):
        refine_dipoles(fits[0], inputs[0], *head, verbose="warning")
    with pytest.raises(TypeError, match="is a list of fits"):
        refine_dipoles(fits, mean, *head)


@pytest.mark.slow
def test_both_ears_give_two_sources(audvis):
    left, forward, cov = datasets.load_audvis("Left Auditory")
    inputs = [left, datasets.load_audvis("Right Auditory")[0]]
    fit = apply_ap_joint(inputs, forward, cov, tmin=0.05, tmax=0.15)[0]
    assert fit.evidence["accepted"].tolist() == [True, True, True, False]
    assert fit.evidence["probability"].iloc[-1] < 0.5
