"""The time courses of fitted dipoles in other data."""

import tracemalloc

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_altproj import (
    apply_ap,
    extract_source_waveforms,
    read_dipole_set,
    refine_dipoles,
)

from ..helpers import gain_at, locations, moments, with_data
from ..subjects import MODALITIES, TIMES, WINDOW, Subject


@pytest.fixture
def case():
    subject = Subject()
    epochs = subject.epochs(20, size=4)
    fit = apply_ap(epochs.average(), subject.forward, subject.cov, 2, **WINDOW)
    return subject, epochs, fit


def test_it_is_generalized_least_squares(case):
    subject, epochs, fit = case
    evoked = epochs.average().set_eeg_reference(["Cz"])
    evoked.set_eeg_reference(projection=True).apply_proj()
    evoked.info["bads"], evoked.data[0] = ["Fp1"], np.nan
    found = extract_source_waveforms(fit, evoked, subject.forward, subject.cov)
    blocks = gain_at(subject.forward, locations(fit, subject.forward)).reshape(64, 2, 3)
    # The reference is one more unknown, common to all electrodes.
    A = np.c_[np.einsum("cnk,nk->cn", blocks, [x.ori[0] for x in fit]), np.ones(64)][1:]
    weighted = np.linalg.solve(subject.cov.data[1:, 1:], A).T
    expected = np.linalg.solve(weighted @ A, weighted @ evoked.data[1:])[:2]
    assert_allclose(found.data, expected, atol=1e-13)
    assert found.get_channel_types() == ["dipole"] * 2
    assert (found.nave, found.comment) == (evoked.nave, evoked.comment)
    assert_allclose(found.times, evoked.times, atol=1e-12)


@pytest.mark.parametrize("channels", MODALITIES)
@pytest.mark.parametrize("kind", ["steady", "rotating", "refined"])
def test_the_fitted_data_give_the_fits_own(channels, kind, tmp_path, both):
    subject = Subject(channels)
    evoked, cov = subject.epochs(size=2).average().crop(**WINDOW), subject.cov
    forward = subject.forward
    if kind == "refined":
        src = mne.setup_volume_source_space(pos=10.0, sphere=subject.sphere)
        forward = mne.make_forward_solution(subject.info, None, src, subject.sphere)
    fit = apply_ap(evoked, forward, cov, 2, rotating=kind == "rotating")
    fit = refine_dipoles(fit, evoked, cov, subject.sphere) if kind == "refined" else fit
    fit.save(tmp_path / "a-dip.h5")
    arguments = read_dipole_set(tmp_path / "a-dip.h5"), evoked, forward, cov
    near = {"atol": 1e-9 if kind == "refined" else 1e-13}
    found = extract_source_waveforms(*arguments)
    assert_allclose(found.data, [x.amplitude for x in fit], **near)
    found = extract_source_waveforms(*arguments, vector=True)
    assert_allclose(found.data, np.vstack([moments(x).T for x in fit]), **near)


def test_the_ica_of_the_fit_is_followed():
    subject = Subject()
    epochs, ica = subject.after_ica()
    fit = apply_ap(epochs, subject.forward, subject.cov, 2, ica=ica, **WINDOW)
    evoked = epochs.average().crop(**WINDOW)
    found = extract_source_waveforms(fit, evoked, subject.forward, subject.cov)
    assert_allclose(found.data, [x.amplitude for x in fit], atol=1e-12)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # MNE's, in reading metadata
def test_epochs_work_in_mnes_own_tools(case, tmp_path):
    subject, epochs, fit = case
    epochs.metadata = pd.DataFrame({"rt": np.arange(20.0)})
    epochs.set_eeg_reference(projection=True).drop([3]).shift_time(0.001)
    before = epochs.get_data()
    found = extract_source_waveforms(fit, epochs, subject.forward, subject.cov)
    assert np.array_equal(epochs.get_data(), before)
    assert isinstance(found, type(epochs))
    assert found.metadata.equals(epochs.metadata)
    assert (found.drop_log, found.event_id) == (epochs.drop_log, epochs.event_id)
    assert np.array_equal(found.times, epochs.times)
    mean = extract_source_waveforms(fit, epochs.average(), subject.forward, subject.cov)
    assert_allclose(found.average("dipole").data, mean.data, atol=1e-15)
    arguments = fit, epochs.average(), subject.forward, subject.cov
    misc = extract_source_waveforms(*arguments, ch_type="misc")
    (fig,) = mne.viz.plot_compare_evokeds([misc], 0, show_sensors=False, show=False)
    assert_allclose(fig.axes[0].lines[0].get_ydata(), mean.data[0])
    power = found.compute_tfr("morlet", [20], n_cycles=2, picks="dipole")
    assert power.data.shape == (19, 2, 1, len(TIMES))
    test = mne.stats.permutation_cluster_1samp_test
    assert test(found.get_data()[:, 0], n_permutations=100, rng=0)[2].min() < 0.05
    found.save(tmp_path / "a-epo.fif")
    assert_allclose(
        mne.read_epochs(tmp_path / "a-epo.fif").get_data(), found.get_data()
    )
    mean.save(tmp_path / "a-ave.fif")
    assert_allclose(mne.read_evokeds(tmp_path / "a-ave.fif")[0].data, mean.data, 1e-6)


@pytest.mark.parametrize("date", [None, 1_000_000])
def test_a_long_recording_is_read_in_pieces(case, tmp_path, date):
    subject, _, fit = case
    data = subject.noise(400_000)
    raw = mne.io.RawArray(data, subject.info.copy(), first_samp=500).set_meas_date(date)
    raw.set_annotations(mne.Annotations([3], [1], ["blink"], ch_names=[["Fp1"]]))
    raw.save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw(tmp_path / "a_raw.fif")
    tracemalloc.start()
    found = extract_source_waveforms(fit, raw, subject.forward, subject.cov)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2 and not raw.preload
    last = mne.EvokedArray(data[:, -500:], subject.info)
    expected = extract_source_waveforms(fit, last, subject.forward, subject.cov)
    assert_allclose(found.get_data()[:, -500:], expected.data, atol=1e-13)
    found.save(tmp_path / "b_raw.fif")
    found = mne.io.read_raw(tmp_path / "b_raw.fif")
    assert (found.first_samp, found.info["meas_date"]) == (500, raw.info["meas_date"])
    assert_allclose(*(mne.events_from_annotations(x)[0] for x in (found, raw)))


def test_alike_sources_warn(case):
    subject, epochs, fit = case
    near = fit[0].copy()
    near.pos[:] += [0.003, 0, 0]
    with pytest.warns(RuntimeWarning, match="sources 1, 3 are so alike"):
        extract_source_waveforms([*fit, near], epochs, subject.forward, subject.cov)


def test_bad_input(case):
    subject, epochs, fit = case
    far, evoked = fit[0].copy(), epochs.average()
    far.pos[:] *= 1000
    for dipoles, inst, error, cause in [
        (fit[:0], evoked, ValueError, "empty"),
        ([fit[0]] * 2, evoked, ValueError, "repeats"),
        (far, evoked, ValueError, "in m in the head frame"),
        (evoked, fit, TypeError, "order of the arguments"),
        (fit, with_data(evoked, np.nan * evoked.data), ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=cause):
            extract_source_waveforms(dipoles, inst, subject.forward, subject.cov)
