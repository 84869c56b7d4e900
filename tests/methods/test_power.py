"""Changes of power: against the simulated truth, plain formulas and real rhythms."""

import pickle

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import csd_fourier
from numpy.testing import assert_allclose, assert_array_equal

from mne_altproj import (
    DipoleSet,
    apply_ap_power,
    cluster_dipoles,
    extract_source_waveforms,
    make_ap_operator,
    make_rrmai_map,
    make_template_head,
    read_dipole_set,
    refine_dipoles,
    viz,
)
from mne_altproj._methods.power.numerics import permutation, spectrum
from mne_altproj.datasets._fetch import data_folder

from ..helpers import locations, positions

SFREQ, N_EPOCHS, N_TIMES = 100.0, 30, 100
SOURCES, MOMENT = [48, 500], 2e-8
BAND = {"fmin": 8, "fmax": 13}


@pytest.fixture(scope="module")
def info(head):
    """Give the magnetometers, at a low rate."""
    blank = mne.EvokedArray(np.zeros((306, 20)), head.info)
    return blank.pick("mag").resample(SFREQ).info


@pytest.fixture(scope="module")
def make(info, fixed):
    """Give a maker of epochs in which the sources oscillate at 10 Hz."""
    rows = [fixed["sol"]["row_names"].index(name) for name in info["ch_names"]]
    gain = fixed["sol"]["data"][rows].astype(float)

    def make(sizes, seed, lag=None, n_epochs=N_EPOCHS):
        rng = np.random.default_rng(seed)
        phases = rng.uniform(0, 2 * np.pi, (n_epochs, 2, 1))
        if lag is not None:
            phases[:, 1] = phases[:, 0] + lag
        waves = np.sqrt(2) * np.cos(
            2 * np.pi * 10 * np.arange(N_TIMES) / SFREQ + phases
        )
        trials = gain[:, SOURCES] * MOMENT * np.array(sizes) @ waves
        trials += 4e-9 * gain[:, ::3] @ rng.normal(size=(n_epochs, 214, N_TIMES))
        trials += 3e-14 * rng.normal(size=trials.shape)
        return mne.EpochsArray(trials, info)

    return make


@pytest.fixture(scope="module")
def conditions(make):
    """Give conditions between which one source grows and the other fades."""
    return make([2, 0.5], 0), make([0.5, 2], 1)


@pytest.fixture(scope="module")
def fit(conditions, fixed):
    return apply_ap_power(conditions[0], fixed, conditions[1], **BAND)


def changes(fit, forward):
    """Return each source's change in dB, by its location."""
    column = fit.to_data_frame()["power_change_db"]
    return dict(zip(locations(fit, forward), column, strict=True))


def assert_opposite(fit, forward):
    found = changes(fit, forward)
    assert sorted(found) == SOURCES
    assert_allclose([found[x] for x in SOURCES], [12, -12], atol=2.5)


def as_raw(epochs):
    return mne.io.RawArray(np.hstack(list(epochs.get_data())), epochs.info, 1234)


def side_by_side(*parts):
    trials = np.concatenate([x.get_data() for x in parts], axis=2)
    return mne.EpochsArray(trials, parts[0].info, tmin=-1)


def test_an_increase_and_a_decrease_have_their_places_and_sizes(fit, fixed):
    assert_opposite(fit, fixed)
    table = fit.to_data_frame()
    assert_allclose(table["rms_amplitude_nAm"], 1e9 * MOMENT * np.sqrt(3.75), rtol=0.1)
    assert (table["probability"] > 0.9).all()
    assert (table["radius_95_mm"] < 30).all()
    assert fit.p_response == 1 / 500
    assert_allclose(fit.probability_map().data.sum(), 2, atol=0.3)
    assert isinstance(fit, DipoleSet)
    assert "8 to 13 Hz" in repr(fit)


@pytest.mark.parametrize("lag", [0, np.pi / 2])
def test_fully_coherent_sources_are_found(make, forward, lag):
    fit = apply_ap_power(make([1, 1], 2, lag), forward, make([0, 0], 3), **BAND)
    assert sorted(locations(fit, forward)) == SOURCES


def test_a_rhythm_that_does_not_change_is_no_source(make, fixed):
    fit = apply_ap_power(make([10, 1], 4), fixed, make([10, 0], 5), **BAND)
    assert list(changes(fit, fixed)) == SOURCES[1:]


def test_equal_conditions_give_an_empty_fit(make, fixed, tmp_path):
    fit = apply_ap_power(make([2, 2], 6), fixed, make([2, 2], 7), **BAND)
    assert not fit
    assert fit.p_response > 0.01
    assert "no difference" in repr(fit)
    assert "power_change_db" in fit.to_data_frame()
    assert not fit.to_stc().data.size
    fit.save(tmp_path / "none-dip.h5")
    read_dipole_set(tmp_path / "none-dip.h5").plot(show=False)


def test_a_condition_does_not_differ_from_itself(conditions, fixed):
    assert apply_ap_power(conditions[0], fixed, conditions[0], **BAND).p_response == 1


def test_a_burst_neither_is_a_source_nor_hides_one(make, fixed):
    trials = make([1, 0], 8).get_data()
    trials[3] = make([0, 100], 9).get_data()[0]
    reference = make([0, 0], 10)
    data = mne.EpochsArray(trials, reference.info)
    fit = apply_ap_power(data, fixed, reference, **BAND)
    assert list(changes(fit, fixed)) == SOURCES[:1]


def test_the_reference_may_be_a_window_of_any_length(conditions, make, fixed):
    epochs = side_by_side(conditions[1], conditions[0], make([2, 0.5], 11))
    fit = apply_ap_power(epochs, fixed, (None, 0), **BAND)
    assert_opposite(fit, fixed)
    assert fit.parameters["null"] == "paired permutation"
    assert fit.parameters["tmin"] == pytest.approx(0.01)

    after, before = epochs.copy().crop(0.01), epochs.copy().crop(tmax=0)
    cropped = apply_ap_power(after, fixed, before, **BAND)
    assert cropped.parameters == fit.parameters
    assert changes(cropped, fixed) == pytest.approx(changes(fit, fixed))


def test_a_raw_is_fitted_without_its_bad_stretches(conditions, fixed):
    data, reference = map(as_raw, conditions)
    data[:, 1000:1200] = np.nan
    data.set_annotations(mne.Annotations(10, 2, "BAD_jump"))
    assert_opposite(apply_ap_power(data, fixed, reference, **BAND), fixed)
    with pytest.raises(ValueError, match="NaN or infinity"):
        apply_ap_power(data.set_annotations(None), fixed, reference, **BAND)


@pytest.mark.filterwarnings("ignore:The conditions differ by more than steady")
def test_covariances_and_cross_spectra_give_the_same(conditions, fixed, fit):
    with mne.use_log_level("error"):
        csds = [csd_fourier(x, 5, 20) for x in conditions]
        covs = [mne.compute_covariance(x) for x in conditions]
    info = conditions[0].info
    of_csds = apply_ap_power(csds[0], fixed, csds[1], info=info, **BAND)
    assert_opposite(of_csds, fixed)
    for dipole in of_csds:
        assert_allclose(dipole.amplitude, fit[0].amplitude, rtol=0.15)
    of_covs = apply_ap_power(covs[0], fixed, covs[1], info=info)
    assert [changes(of_covs, fixed)[x] > 0 for x in SOURCES] == [True, False]
    assert of_covs.parameters["null"] == "gaussian"
    for each in (of_csds, of_covs):
        each.plot(show=False)


def test_a_covariances_weak_difference_is_doubted(make, fixed, info):
    with mne.use_log_level("error"):
        covs = [
            mne.compute_covariance(make([x, 0], 12 + i))
            for i, x in enumerate((0.25, 0))
        ]
    with pytest.warns(RuntimeWarning, match="Pass the Epochs"):
        apply_ap_power(covs[0], fixed, covs[1], info=info)


def test_covariances_without_terms_between_meg_and_eeg_are_refused(both):
    info, forward = both
    cov = mne.Covariance(np.eye(info["nchan"]), info["ch_names"], [], [], 1000)
    with pytest.raises(ValueError, match="no terms between MEG and EEG"):
        apply_ap_power(cov, forward, cov, info=info)


def test_an_activity_index_points_here_if_power_falls(conditions, fixed, info):
    with mne.use_log_level("error"):
        data_cov, noise_cov = map(mne.compute_covariance, conditions)
    with pytest.warns(RuntimeWarning, match="Use apply_ap_power"):
        make_rrmai_map(info, fixed, noise_cov, 1, data_cov=data_cov)


def test_the_result_serves_the_other_functions(fit, conditions, fixed, tmp_path):
    waveforms = extract_source_waveforms(fit, conditions[0], fixed)
    sizes = waveforms.get_data().std(axis=(0, 2))
    assert sizes[locations(fit, fixed).index(SOURCES[0])] > 1.5 * MOMENT
    assert cluster_dipoles([fit, fit[:1]])["cluster"].tolist() == [1, 0, 1]
    assert fit.to_stc().data.shape == (2, 1)
    assert fit[:1].gof < fit.gof
    viz.add_to_report(mne.Report(), fit)
    with pytest.raises(ValueError, match="no time courses"):
        fit.predict(conditions[0])
    with pytest.raises(ValueError, match="finer grid"):
        refine_dipoles(fit, conditions[0], None, mne.make_sphere_model())

    fit.save(tmp_path / "power.dip")
    assert_allclose(
        mne.read_dipole(tmp_path / "power.dip").pos, positions(fit), atol=1e-5
    )
    fit[::-1].save(tmp_path / "power-dip.h5")
    read = read_dipole_set(tmp_path / "power-dip.h5")
    for other in (read[::-1], pickle.loads(pickle.dumps(fit))):
        assert other.to_data_frame().equals(fit.to_data_frame())


def test_the_figure_has_both_spectra_with_their_power(fit, fixed):
    (ax,) = [x for x in fit.plot(show=False).axes if "Frequency" in x.get_xlabel()]
    assert len(ax.lines) == 4
    first = 2 * locations(fit, fixed).index(SOURCES[0])
    freqs, density = ax.lines[first].get_data()
    assert freqs[density.argmax()] == 10
    assert_allclose(density[7:13].sum(), (2e9 * MOMENT) ** 2, rtol=0.15)


def test_the_solvers_options_apply(conditions, free, fixed, fit, info):
    data, reference = conditions
    operator = make_ap_operator(info, fixed, mne.make_ad_hoc_cov(info))
    of_operator = apply_ap_power(data, operator, reference, **BAND)
    assert changes(of_operator, fixed) == pytest.approx(changes(fit, fixed))
    assert_opposite(
        apply_ap_power(data, free, reference, 2, rotating=True, **BAND), free
    )
    seeded = apply_ap_power(data, fixed, reference, known=fit[1], **BAND)
    assert_array_equal(positions(seeded), positions(fit[::-1]))


def test_either_conditions_faults_and_bads_are_left_out(conditions, fixed, info):
    data, reference = conditions[0], conditions[1].copy()
    dead, marked = info["ch_names"][10], info["ch_names"][50]
    reference.apply_function(lambda x: x / 100, picks=[dead])
    reference.info["bads"] = [marked]
    with pytest.warns(RuntimeWarning, match=f"left out of the fit: {dead}"):
        assert_opposite(apply_ap_power(data, fixed, reference, **BAND), fixed)
    assert not data.info["bads"]


def test_conditions_that_were_cleaned_differently_are_refused(conditions, fixed):
    trials = conditions[1].get_data()
    way = np.linalg.svd(np.hstack(list(trials)), full_matrices=False)[0][:, 3:4]
    reference = mne.EpochsArray(trials - way @ way.T @ trials, conditions[1].info)
    with pytest.raises(ValueError, match="reference lacks 1 of"):
        apply_ap_power(conditions[0], fixed, reference, **BAND)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda a, b: {"fmax": 60}, "Nyquist"),
        (lambda a, b: {"fmin": 14}, "Swap"),
        (lambda a, b: {"tmax": 0.2}, "cycles"),
        (lambda a, b: {"data": a[:3]}, "data has 3 epochs"),
        (lambda a, b: {"reference": as_raw(b[:5])}, "reference has 5 segments"),
        (lambda a, b: {"reference": b.copy().pick(range(90))}, "different channels"),
        (lambda a, b: {"data": a.copy().pick(range(90))}, "different channels"),
        (lambda a, b: {"reference": b.copy().resample(50)}, "one rate"),
        (lambda a, b: {"reference": (0, 0.5), "tmin": 0.3}, "overlaps"),
        (lambda a, b: {"reference": (-1, 0)}, "window of reference"),
        (lambda a, b: {"reference": None}, "reference must be"),
        (lambda a, b: {"data": a.average()}, "pass the epochs"),
        (lambda a, b: {"info": a.info}, "own info"),
        (lambda a, b: {"data": mne.make_ad_hoc_cov(a.info)}, "must be Covariance"),
    ],
)
def test_bad_input_is_refused(conditions, fixed, change, match):
    arguments = {"data": conditions[0], "reference": conditions[1], **BAND}
    with pytest.raises((TypeError, ValueError), match=match):
        apply_ap_power(forward=fixed, **arguments | change(*conditions))


def test_the_differences_are_those_of_plain_covariances():
    terms = np.random.default_rng(0).normal(size=(9, 3, 4))
    units = np.array([0, 0, 1, 1, 2, 3, 4, 5, 6])
    is_data = permutation.shuffled(units, units < 2)
    assert_array_equal(is_data[0], units < 2)
    assert_array_equal(is_data[:, 0], is_data[:, 1])
    found = permutation.differences(terms, is_data)
    for sides, difference in zip(is_data[:5], found, strict=False):
        first, second = (np.hstack(list(terms[x])) for x in (sides, ~sides))
        plain = first @ first.T / first.shape[1] - second @ second.T / second.shape[1]
        assert_allclose(difference, plain)


@given(st.integers(1, 5), st.integers(1, 5))
def test_each_epoch_keeps_its_share_of_pieces(n_data, n_reference):
    is_data = permutation.swapped(4, n_data, n_reference)
    first, second = np.split(is_data, [4 * n_data], axis=1)
    assert first[0].all()
    counts = sum(x.reshape(len(x), 4, -1).sum(axis=2) for x in (first, second))
    assert (counts == n_data).all()
    assert_allclose(is_data.mean(axis=0), n_data / (n_data + n_reference), atol=0.1)


@given(st.floats(9.5, 11.5), st.floats(0, 6.3))
def test_a_bands_terms_have_its_power(freq, phase):
    wave = np.cos(2 * np.pi * freq * np.arange(300) / SFREQ + phase)
    terms = spectrum.band_terms(wave + 100, spectrum.terms_in((8, 13), 300, SFREQ))
    assert_allclose(np.mean(terms**2), wave.var(), rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_moving_a_fist_lowers_the_rhythm_of_both_hand_areas():
    files = [next(data_folder().rglob(f"S001R{x:02}.edf"), None) for x in (3, 7, 11)]
    if None in files:
        pytest.skip("needs runs 3, 7 and 11 of mne.datasets.eegbci's first person")
    raw = mne.concatenate_raws([mne.io.read_raw_edf(x, preload=True) for x in files])
    mne.datasets.eegbci.standardize(raw)
    raw.set_montage("fsaverage_1005")
    events, codes = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, codes, 0.5, 3.5, baseline=None)
    forward = make_template_head(raw.info, spacing=0.01).forward
    fit = apply_ap_power(epochs["T1", "T2"], forward, epochs["T0"], **BAND)
    table = fit.to_data_frame().query("power_change_db < 0")
    mni = table.filter(like="mni").to_numpy()
    for hand in ([-38, -26, 52], [38, -26, 52]):
        assert np.linalg.norm(mni - hand, axis=1).min() < 25
    assert not apply_ap_power(epochs["T0"][::2], forward, epochs["T0"][1::2], **BAND)
