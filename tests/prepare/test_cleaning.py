"""Data that have lost rank, to ICA, interpolation or Maxwell filtering."""

import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    make_ap_operator,
    make_artifact_projs,
    make_mvpure,
    make_rrmai_map,
    refine_dipoles,
)
from mne_altproj.simulation import localization_error

from ..calls import EACH_METHOD, METHODS
from ..helpers import assert_same, moments
from ..subjects import MODALITIES, WINDOW, Subject


def is_right(subject, fit, within=1e-7):
    return len(fit) == 2 and localization_error(subject.truth, fit).max() < within


def shrunk(epochs):
    """Return mne-bids-pipeline's default covariance."""
    return mne.compute_covariance(epochs, tmax=0, method="shrunk", rank="info")


@pytest.fixture(scope="module")
def cleaned():
    """Give a subject, its trials after a real ICA, their covariance and the ICA."""
    subject = Subject()
    epochs, ica = subject.after_ica()
    return subject, epochs, shrunk(epochs), ica


@pytest.mark.parametrize("name", EACH_METHOD)
@pytest.mark.parametrize("form", ["forward", "operator", "operator with ica", "epochs"])
def test_after_ica(cleaned, name, form):
    subject, epochs, cov, ica = cleaned
    data, model, options = epochs.average(), (subject.forward, cov), {"ica": [ica]}
    if form == "epochs":
        data, model = epochs, model[:1]
    elif form == "operator":
        model = (make_ap_operator(data.info, *model),)
    elif form == "operator with ica":
        model, options = (make_ap_operator(data.info, *model, ica=ica),), {}
    assert is_right(subject, METHODS[name](data, *model, **WINDOW, **options))


def test_refinement_and_filters_after_ica(cleaned):
    subject, epochs, cov, ica = cleaned
    evoked = epochs.average()
    fit = apply_ap(evoked, subject.forward, cov, ica=ica, **WINDOW)
    for options in ({}, {"ica": ica}):
        refined = refine_dipoles(fit, evoked, cov, subject.sphere, **options)
        assert is_right(subject, refined, 0.004)
    data_cov = mne.compute_covariance(epochs, method="shrunk", rank="info", **WINDOW)
    model = evoked.info, subject.forward, cov
    filters = make_mvpure(*model, fit, data_cov=data_cov, ica=ica)
    stc = mne.beamformer.apply_lcmv(evoked, filters)
    assert_allclose(np.sort(np.abs(stc.data).max(axis=1)), [40e-9, 50e-9], rtol=0.2)
    stc = make_rrmai_map(*model, 2, data_cov=data_cov, ica=ica)
    assert set(stc.data.argmax(axis=0)) == set(subject.places)


def test_a_lost_rank_without_ica_is_named(cleaned):
    subject, epochs, cov, _ = cleaned
    with pytest.warns(RuntimeWarning, match="lost 2 of its dimensions.*ica="):
        fit = apply_ap(epochs.average(), subject.forward, cov, 2, **WINDOW)
    assert len(fit._record.residual) == 61


@pytest.mark.parametrize("averaged", [False, True])
def test_components_that_were_excluded_only_in_apply(cleaned, averaged):
    subject, epochs, _, ica = cleaned
    forgetful, data = ica.copy(), epochs.average() if averaged else epochs
    forgetful.exclude = ica.exclude[:1]
    fit = apply_ap(data, subject.forward, ica=forgetful, **WINDOW)
    assert_same(fit, apply_ap(data, subject.forward, ica=ica, **WINDOW))
    assert is_right(subject, fit)
    assert forgetful.exclude == ica.exclude[:1]


@pytest.mark.parametrize("averaged", [False, True])
def test_an_ica_without_the_removed_components_is_named(cleaned, averaged):
    """EEGLAB saves only the components that are left."""
    subject, epochs, _, _ = cleaned
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        rest = mne.preprocessing.ICA(20, max_iter=5, rng=0).fit(epochs)
    data = epochs.average() if averaged else epochs
    with pytest.warns(RuntimeWarning, match="lost 2 of its dimensions beyond what ica"):
        apply_ap(data, subject.forward, None, 2, ica=rest, **WINDOW)


@pytest.mark.parametrize("form", ["ica", "operator", "projectors"])
def test_channels_that_were_interpolated_after_ica_are_left_out(cleaned, form):
    subject, epochs, cov, ica = cleaned
    evoked, bads = epochs.average(), ["Fp1", "AF7", "C3"]
    evoked.info["bads"] = bads
    expected = apply_ap(evoked, subject.forward, cov, ica=ica, **WINDOW)
    evoked.interpolate_bads()
    model, options = (subject.forward, cov), {"ica": ica}
    if form == "operator":
        model, options = (make_ap_operator(evoked.info, *model, ica=ica),), {}
    elif form == "projectors":
        evoked, options = evoked.add_proj(make_artifact_projs(ica)), {}
    fit, residual = apply_ap(evoked, *model, return_residual=True, **WINDOW, **options)
    assert set(evoked.ch_names) - set(residual.ch_names) == set(bads)
    assert_same(fit, expected)


def test_the_projectors_of_an_ica_do_what_it_does_as_an_argument(cleaned):
    subject, epochs, cov, ica = cleaned
    projs, evoked = make_artifact_projs(ica), epochs.average()
    assert [x["desc"] for x in projs] == ["ICA-eeg-01", "ICA-eeg-02"]
    expected = apply_ap(evoked, subject.forward, cov, ica=ica, **WINDOW)
    fit = apply_ap(evoked.add_proj(projs), subject.forward, cov, **WINDOW)
    assert_same(fit, expected)


@pytest.mark.parametrize("channels", MODALITIES)
def test_projectors_undo_an_eog_regression(channels, tmp_path):
    """Once they are applied, the cleaned data equal those without the artefact."""
    subject = Subject(channels)
    rng, epochs = subject.rng, subject.epochs(10)
    clean, blinks = epochs.get_data(), 1e-4 * rng.normal(size=(10, 2, 81))
    epochs.get_data(copy=False)[:] += 3e4 * subject.noise(2) @ blinks
    seen = 1e-5 * clean[:, :2] / clean[:, :2].std()  # the EOG has the brain in it too
    info = mne.create_info(["VEOG", "HEOG"], 200, "eog")
    eog = mne.EpochsArray(blinks + seen, info, tmin=-0.2, baseline=(None, 0))
    epochs.add_channels([eog], force_update_info=True)
    if channels == "eeg":
        epochs.set_eeg_reference(["Pz"])
    epochs.info["bads"] = epochs.ch_names[5:6]
    model = mne.preprocessing.EOGRegression().fit(epochs)
    model.save(tmp_path / "eog.h5")
    saved = mne.preprocessing.read_eog_regression(tmp_path / "eog.h5")
    projs = make_artifact_projs(saved)
    assert len(projs) == (2 if channels == "eeg" else 4)
    before, after = (x.average() for x in (epochs, model.apply(epochs)))
    assert np.abs(before.data - after.data).max() > 0.1 * np.abs(after.data).max()
    before, after = (x.add_proj(projs).apply_proj().data for x in (before, after))
    assert_allclose(after, before, atol=1e-6 * np.abs(before).max())


def test_a_wrong_cleaner(cleaned):
    idle = cleaned[3].copy()
    idle.exclude = []
    for cleaner, cause in (
        ([idle], "one at a time"),
        (mne.preprocessing.EOGRegression(), "not fitted"),
        (mne.preprocessing.ICA(), "not fitted"),
        (idle, "set ica.exclude"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            make_artifact_projs(cleaner)


def test_a_rank_that_our_own_projections_explain(cleaned):
    """A pipeline counts the rank before our average reference, and before the ICA."""
    subject, epochs, cov, ica = cleaned
    mastoids = subject.epochs().set_eeg_reference(["P9", "P10"]).average()
    for evoked, noise, rank, options in (
        (mastoids, subject.cov, 64, {}),
        (epochs.average(), cov, 63, {"ica": ica}),
    ):
        fit = apply_ap(
            evoked, subject.forward, noise, rank={"eeg": rank}, **WINDOW, **options
        )
        assert fit.checks["passed"].all()
    with pytest.warns(RuntimeWarning, match="rank 63, so that is used in place of 65"):
        apply_ap(mastoids, subject.forward, subject.cov, rank={"eeg": 65}, **WINDOW)


def test_a_wrong_ica(cleaned):
    subject, epochs, cov, _ = cleaned
    for ica, cause in (
        ("a-ica.fif", "read_ica"),
        (mne.preprocessing.ICA(), "not fitted"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            apply_ap(epochs, subject.forward, cov, ica=ica)


@pytest.fixture(scope="module")
def interpolated():
    subject = Subject()
    epochs = subject.epochs().set_eeg_reference(projection=True)
    epochs.info["bads"] = ["C3", "FC4", "Pz", "O1"]
    cov = shrunk(epochs.interpolate_bads())
    return subject, epochs.average().crop(**WINDOW), cov


@pytest.mark.parametrize("name", EACH_METHOD)
@pytest.mark.parametrize("operator", [False, True])
def test_a_shrunk_covariance_after_interpolation(interpolated, name, operator):
    subject, evoked, cov = interpolated
    model = subject.forward, cov
    if operator:
        model = (make_ap_operator(evoked.info, *model),)
    assert is_right(subject, METHODS[name](evoked, *model))


@pytest.fixture(scope="module")
def maxwell():
    subject = Subject("meg")
    epochs = subject.epochs(60)
    raw = mne.io.RawArray(np.hstack(list(epochs.get_data())), subject.info)
    raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0.01, 0.04), verbose="error")
    trials = np.array(np.split(raw.get_data(), 60, axis=1))
    return subject, mne.EpochsArray(trials, raw.info, tmin=epochs.tmin)


@pytest.fixture(scope="module", params=["regularized", "shrunk"])
def full_rank(maxwell, request):
    """Give a covariance that hides the rank which Maxwell filtering took."""
    epochs = maxwell[1]
    with mne.use_log_level("error"):
        if request.param == "shrunk":
            return mne.compute_covariance(epochs, tmax=0, method="shrunk", rank="full")
        cov = mne.compute_covariance(epochs, tmax=0, rank="full")
        return mne.cov.regularize(cov, epochs.info, rank="full")


@pytest.mark.parametrize("name", EACH_METHOD)
def test_a_full_covariance_after_maxwell_filtering(maxwell, full_rank, name):
    subject, epochs = maxwell
    with mne.utils.catch_logging() as log:
        fit = METHODS[name](
            epochs.average(), subject.forward, full_rank, **WINDOW, verbose=True
        )
    assert f"lack {306 - mne.compute_rank(epochs, 'info')['meg']} of" in log.getvalue()
    assert is_right(subject, fit)


def test_an_unused_channel_needs_no_position():
    subject = Subject()
    evoked = subject.epochs().average()
    fit = apply_ap(evoked, subject.forward, subject.cov, **WINDOW)
    expected = refine_dipoles(fit, evoked, subject.cov, subject.sphere)
    extra = mne.EvokedArray(evoked.data[:1], mne.create_info(["EXG"], 200, "eeg"), -0.2)
    evoked.add_channels([extra], force_update_info=True)
    for start in (fit, list(fit)):
        found = refine_dipoles(start, evoked, subject.cov, subject.sphere, **WINDOW)
        assert_allclose(moments(found[0]), moments(expected[0]), atol=1e-9)
