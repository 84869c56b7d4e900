"""A faulty channel is named and left out, and a sound one is not."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    apply_ap_epochs,
    apply_ap_joint,
    datasets,
    extract_source_waveforms,
    make_ap_operator,
    make_rrmai_map,
    refine_dipoles,
)
from mne_altproj._numerics.sensors.evidence import Evidence
from mne_altproj._numerics.sensors.prediction import Prediction
from mne_altproj._numerics.sensors.stand_ins import channels_over_sources
from mne_altproj._prepare.data import Data
from mne_altproj._prepare.operator import prepare

from ..calls import EACH_METHOD, METHODS
from ..helpers import assert_same
from ..subjects import CLINICAL, MODALITIES, TIMES, WINDOW, Subject

FAULTS = "dead", "weak", "bridged", "noisy"


def spoilt(inst, fault, rows, seed=0):
    """Return a copy with a fault in some channels, or in one pair."""
    rng = np.random.default_rng(seed)

    def spoil(data):
        if fault == "bridged":
            own = 0.01 * data.std() * rng.normal(size=data.shape)
            return data.mean(axis=-2, keepdims=True) + own
        if fault == "noisy":
            return data + 6 * data.std() * rng.normal(size=data.shape)
        return data * {"dead": 0, "weak": 0.2}[fault]

    return inst.copy().apply_function(spoil, list(rows), channel_wise=False)


def marked(inst, rows):
    inst = inst.copy()
    inst.info["bads"] = [inst.ch_names[i] for i in rows]
    return inst


def left_out(inst, forward, cov=None):
    faults = prepare(Data.of(inst), forward, cov).channels.faults
    return {inst.ch_names.index(name) for names in faults for name in names}


def strongest(subject):
    return np.abs(subject.response / np.c_[subject.hiss]).max(axis=1).argmax()


def nearest(subject, row):
    """Return the nearest other sensor of the same type."""
    pos = np.array([channel["loc"][:3] for channel in subject.info["chs"]])
    types = np.array(subject.info.get_channel_types())
    apart = np.linalg.norm(pos - pos[row], axis=1)
    return np.where((apart > 0.005) & (types == types[row]), apart, np.inf).argmin()


@given(st.floats(0.05, 3), st.integers(0, 5))
def test_the_gain_is_that_of_the_channel(gain, seed):
    root = np.random.default_rng(seed).normal(size=(6, 6))
    cov = root @ root.T + np.eye(6)
    variances, axes = np.linalg.eigh(cov)
    scales = np.r_[gain, np.ones(5)]
    prediction = Prediction(axes.T, variances)
    root = np.linalg.cholesky(cov)
    assert_allclose(prediction.surprises(root), 1)
    regression = prediction.regression(scales[:, None] * root)
    assert_allclose(regression.gains[0], gain)
    assert_allclose(regression.slopes[0], gain)


@given(st.integers(2, 8), st.integers(0, 5))
def test_a_projector_makes_no_channel_weak(rank, seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(8, rank)))[0].T
    variances = rng.uniform(0.1, 10, rank)
    regression = Prediction(axes, variances).regression(axes.T * np.sqrt(variances))
    assert_allclose(regression.gains, 1)


@given(st.integers(1, 12), st.integers(0, 5))
def test_the_root_keeps_channels_of_any_size(n_samples, seed):
    data = np.random.default_rng(seed).normal(size=(8, n_samples))
    sizes = np.array([1e-12, 1e-12, 0, 1e-3, 1e-12, 1e-15, 1e-12, 1e-12])
    moments = data @ data.T * np.outer(sizes, sizes)
    root = Evidence.of_moments(moments, n_samples).root
    assert_allclose(root @ root.T, moments, rtol=1e-6)


@given(st.integers(0, 20))
def test_a_channel_in_place_of_a_source(seed):
    rng = np.random.default_rng(seed)
    whitener = rng.normal(size=(30, 32))
    whitener[:, 9] = 0
    fields = rng.normal(size=(3, 30))
    fields[2] = whitener[:, 5] + 0.4 * fields[2]
    true = np.c_[fields[:2].T, whitener[:, 5]]
    white = true @ rng.normal(size=(3, 20)) * 10 + rng.normal(size=(30, 20))

    def explained(columns):
        return np.sum((columns @ np.linalg.lstsq(columns, white)[0]) ** 2)

    without = explained(fields[:2].T)
    expected = (explained(true) - without) / (explained(fields.T) - without)
    ratios = channels_over_sources(white, fields, whitener)
    assert_allclose(ratios[2, 5], expected)
    assert np.argwhere(ratios > 1).tolist() == [[2, 5]]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fault_that_is_kept_draws_no_source_in_silence():
    subject = Subject()
    evoked = subject.epochs().average().crop(**WINDOW)
    n_drawn = 0
    for row in range(0, 64, 8):
        faulty = evoked.copy()
        level = np.sqrt(subject.cov.data[row, row] / evoked.nave)
        faulty.data[row] += 4 * level * subject.rng.normal(size=len(evoked.times))
        fit = apply_ap(faulty, subject.forward, subject.cov)
        if len(fit) > 2:
            n_drawn += 1
            advice = fit.checks.set_index("check")["advice"]["stand-in"]
            assert f"channel {evoked.ch_names[row]} alone" in advice
    assert n_drawn


@pytest.mark.parametrize("channels", [CLINICAL, "eeg", "meg"], ids=["19", "64", "306"])
@pytest.mark.parametrize("fault", FAULTS)
def test_up_to_three_are_found(channels, fault):
    subject = Subject(channels)
    epochs = subject.ongoing(20)
    rows = subject.rng.permutation(len(epochs.ch_names))[:3]
    cases = [rows[:1], rows]
    if fault == "bridged":
        cases = [[row, nearest(subject, row)] for row in rows[:2]]
    for each in cases:
        faulty = spoilt(epochs, fault, each)
        assert left_out(faulty, subject.forward) == set(each)
    if channels != "meg":
        assert left_out(faulty.set_eeg_reference(), subject.forward) == set(each)


@pytest.mark.parametrize("fault", ["dead", "weak"])
def test_against_a_distant_reference(fault):
    subject = Subject()
    epochs = subject.ongoing(20).set_eeg_reference(["P9"]).drop_channels("P9")
    assert not left_out(epochs, subject.forward)
    assert left_out(spoilt(epochs, fault, [12, 40]), subject.forward) == {12, 40}


@pytest.mark.parametrize("name", EACH_METHOD)
@pytest.mark.parametrize("fault", FAULTS)
def test_the_fit_is_that_of_marking_it_bad(name, fault):
    subject = Subject()
    rows = [strongest(subject)]
    rows += [nearest(subject, rows[0])] * (fault == "bridged")
    epochs = spoilt(subject.epochs(), fault, rows)
    named = f"{epochs.ch_names[rows[0]]}.*{fault}"
    with pytest.warns(RuntimeWarning, match=named):
        fit = METHODS[name](epochs, subject.forward, **WINDOW)
    assert epochs.info["bads"] == []
    assert len(fit) == 2
    assert_same(fit, METHODS[name](marked(epochs, rows), subject.forward, **WINDOW))


@pytest.mark.parametrize("channels", MODALITIES)
@pytest.mark.parametrize("fault", ["dead", "noisy"])
def test_in_a_cropped_average_and_with_an_operator(channels, fault):
    subject = Subject(channels)
    evoked, row = subject.epochs().average().crop(**WINDOW), strongest(subject)
    faulty = spoilt(evoked, fault, [row])
    expected = apply_ap(marked(evoked, [row]), subject.forward, subject.cov)
    operator = make_ap_operator(evoked.info, subject.forward, subject.cov)
    for model in ([subject.forward, subject.cov], [operator]):
        with pytest.warns(RuntimeWarning, match=evoked.ch_names[row]):
            fit = apply_ap(faulty, *model)
        assert_same(fit, expected)
        assert fit.checks.set_index("check")["value"]["bad channels"] == 1
    assert apply_ap(evoked, operator).checks["passed"].all()


def test_in_a_covariance_alone():
    subject = Subject()
    epochs = subject.epochs()
    cov = mne.compute_covariance(spoilt(epochs, "weak", [9]), tmax=0)
    assert left_out(epochs.average(), subject.forward, cov) == {9}
    with pytest.warns(RuntimeWarning, match=epochs.ch_names[9]):
        assert len(make_ap_operator(epochs.info, subject.forward, cov).ch_names) == 63
    data_cov = mne.compute_covariance(
        spoilt(epochs, "dead", [9]), verbose="error", **WINDOW
    )
    with pytest.warns(RuntimeWarning, match=epochs.ch_names[9]):
        stc = make_rrmai_map(
            epochs.info, subject.forward, subject.cov, 2, data_cov=data_cov
        )
    assert set(stc.data.argmax(axis=0)) == set(subject.places)


def test_every_other_function_leaves_it_out():
    subject = Subject()
    epochs, row = subject.epochs(size=2), strongest(subject)
    faulty, bad = spoilt(epochs, "dead", [row]), marked(epochs, [row])
    model = subject.forward, subject.cov
    clean = apply_ap(epochs, *model, 2, **WINDOW)
    calls = (
        lambda x: refine_dipoles(clean, x, subject.cov, subject.sphere),
        lambda x: apply_ap_joint([x, epochs], *model, 2, **WINDOW)[0],
        lambda x: apply_ap_epochs(x[:3], *model, 2, model_error=0, **WINDOW)[0],
    )
    for call in calls:
        with pytest.warns(RuntimeWarning) as said:
            fit = call(faulty)
        assert any(epochs.ch_names[row] in str(x.message) for x in said)
        with mne.use_log_level("error"):
            assert_same(fit, call(bad))
    with pytest.warns(RuntimeWarning, match=epochs.ch_names[row]):
        ours = extract_source_waveforms(clean, faulty, *model).get_data()
    assert_allclose(ours, extract_source_waveforms(clean, bad, *model).get_data())


def test_a_refinement_keeps_the_finding_of_its_fit():
    subject = Subject()
    faulty = spoilt(subject.epochs().average(), "dead", [strongest(subject)])
    with pytest.warns(RuntimeWarning, match="Faulty"):
        fit = apply_ap(faulty, subject.forward, subject.cov, **WINDOW)
    checks = refine_dipoles(fit, faulty, subject.cov, subject.sphere).checks
    assert checks.query("not passed")["check"].tolist() == ["bad channels"]


@pytest.mark.parametrize("channels", [CLINICAL, "eeg"], ids=["19", "64"])
def test_the_reference_and_interpolated_channels_are_sound(channels):
    subject = Subject(channels)
    epochs = subject.ongoing(20)
    for name in ("Cz", "C3", "T7"):
        referenced = epochs.copy().set_eeg_reference([name])
        assert not left_out(referenced, subject.forward)
    assert not left_out(marked(epochs, [2, 8]).interpolate_bads(), subject.forward)


@pytest.mark.parametrize("channels", [CLINICAL, "eeg"], ids=["19", "64"])
def test_a_strong_source_under_one_electrode_is_no_fault(channels):
    subject = Subject(channels)
    trials = subject.ongoing(20, size=0).get_data()
    blocks = subject.gain.reshape(len(subject.gain), -1, 3)
    for row in range(0, len(blocks), len(blocks) // 9):
        block = blocks[:, np.linalg.norm(blocks[row], axis=1).argmax()]
        field = 5e-7 * block @ block[row] / np.linalg.norm(block[row])
        response = np.outer(field, np.exp(-(((TIMES - 0.1) / 0.02) ** 2)))
        epochs = mne.EpochsArray(trials + response, subject.info, tmin=TIMES[0])
        for inst in (epochs, epochs.average(), epochs.average().crop(0.08, 0.12)):
            assert not left_out(inst, subject.forward)


def test_swapped_electrodes_are_named_and_slightly_misplaced_ones_are_not():
    subject = Subject()
    epochs = subject.epochs(size=2)
    rows = [epochs.ch_names.index(name) for name in ("C3", "P4")]
    swapped = epochs.copy().apply_function(
        lambda x: x[:, ::-1], rows, channel_wise=False
    )
    assert left_out(swapped, subject.forward) == set(rows)

    for channel in (info := subject.info.copy())["chs"]:
        channel["loc"][:3] += subject.rng.normal(0, 0.003, 3)
    model = subject.forward["mri_head_t"], subject.forward["src"], subject.sphere
    forward = mne.make_forward_solution(info, *model)
    assert not left_out(epochs, forward)
    assert not left_out(epochs.average(), forward, subject.cov)


def test_no_window_of_a_sound_recording_has_a_fault(audvis):
    evoked, forward, cov = datasets.load_audvis()
    for window in ((None, None), (0.06, 0.11), (0.08, 0.09), (0.09, 0.09)):
        assert not left_out(evoked.copy().crop(*window), forward, cov)
