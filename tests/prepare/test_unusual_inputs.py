"""Unusual inputs get the right answer, or a warning that names their real cause."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose
from scipy.io import savemat

from mne_altproj import apply_ap, datasets, extract_source_waveforms
from mne_altproj._logging import verbose
from mne_altproj._prepare.checks import warn
from mne_altproj._prepare.data import Data
from mne_altproj._prepare.operator import prepare
from mne_altproj._prepare.sources.anatomy import Anatomy
from mne_altproj._prepare.sources.grid import Grid
from mne_altproj._prepare.whiten import window_of

from ..helpers import positions
from ..subjects import TIMES, WINDOW, Subject


@pytest.fixture(scope="module")
def fitted():
    """Give a subject, its trials and their fit."""
    subject = Subject()
    epochs = subject.epochs()
    return subject, epochs, apply_ap(epochs, subject.forward, subject.cov, **WINDOW)


def failed(inst, forward, cov=None, **options):
    """Return the advice of each check of the inputs that fails."""
    data = Data.of(inst, **WINDOW)
    findings = window_of(prepare(data, forward, cov, **options), data).findings
    return {x.check: x.advice for x in findings if not x.passed}


def repaired(epochs):
    """Interpolate other channels in each epoch, as autoreject does."""
    rng, repairs = np.random.default_rng(0), []
    for _ in range(10):
        identity = mne.EvokedArray(np.eye(64), epochs.info.copy())
        identity.info["bads"] = rng.choice(identity.ch_names, 4, False).tolist()
        repairs.append(identity.interpolate_bads().data)
    trials = np.resize(repairs, (len(epochs), 64, 64)) @ epochs.get_data()
    return mne.EpochsArray(trials, epochs.info, tmin=epochs.tmin)


def test_interpolation_in_each_epoch_does_not_hide_an_ica(fitted):
    subject, clean, _ = fitted
    assert not failed(repaired(clean), subject.forward)
    epochs, ica = subject.after_ica(40)
    assert "ica=" in failed(repaired(epochs), subject.forward)["EEG rank"]
    assert not failed(repaired(epochs), subject.forward, ica=ica)


def test_an_eeglab_file_that_lacks_the_removed_components_is_named(fitted, tmp_path):
    subject, epochs, _ = fitted
    mixing = np.random.default_rng(0).normal(size=(64, 64))
    weights = np.linalg.inv(mixing)[2:]
    places = [(x["ch_name"], *x["loc"][:3]) for x in subject.info["chs"]]
    contents = {
        "chanlocs": np.rec.fromrecords(places, names="labels,X,Y,Z"),
        "icawinv": mixing[:, 2:],
        "icaweights": weights,
        "icasphere": np.eye(64),
        "icachansind": np.arange(1, 65),
        "chaninfo": {"nodatchans": {}},
    }
    sizes = {"nbchan": 64, "srate": 200, "trials": 1, "pnts": 1}
    savemat(tmp_path / "a.set", contents | sizes)
    with mne.use_log_level("error"):
        ica = mne.preprocessing.read_ica_eeglab(tmp_path / "a.set")
    trials = mixing[:, 2:] @ weights @ epochs.get_data()
    cleaned = mne.EpochsArray(trials, epochs.info, tmin=epochs.tmin)
    assert "EEGLAB" in failed(cleaned, subject.forward, ica=ica)["EEG rank"]


def test_coils_that_were_placed_or_turned_otherwise_are_named():
    subject = Subject("meg")
    for part, change in ((slice(0, 3), 0.01), (slice(9, 12), 0.2)):
        evoked = subject.epochs(5).average()
        for channel in evoked.info["chs"]:
            channel["loc"][part] += [change, 0, 0]
        assert set(failed(evoked, subject.forward, subject.cov)) == {"coil positions"}


def test_channels_that_are_spelt_otherwise_are_named(fitted):
    subject, epochs, _ = fitted
    for n, is_named in ((54, True), (2, False)):
        names = {name: f"{name}-Ref" for name in epochs.ch_names[:n]}
        found = failed(epochs.copy().rename_channels(names), subject.forward)
        assert (f"{n} of the data's 64" in found.get("channel names", "")) == is_named


def test_neither_offsets_nor_a_subtracted_average_are_blamed_on_units(fitted):
    subject, epochs, _ = fitted
    model = subject.forward, subject.cov
    induced = epochs.copy().subtract_evoked()
    assert "units" not in failed(induced, *model)
    assert "subtract_evoked" in failed(induced.average(), *model)["units"]
    offsets = 0.02 * np.random.default_rng(0).normal(size=(64, 1))
    shifted = mne.EpochsArray(epochs.get_data() + offsets, epochs.info, tmin=TIMES[0])
    checks = apply_ap(shifted, *model, 1, verbose="error", **WINDOW).checks
    passed = checks.set_index("check")["passed"]
    assert not passed["offsets"]
    assert passed[["units", "noise level", "bad channels"]].all()


def test_epochs_are_not_told_to_mend_their_nave(fitted):
    subject, epochs, _ = fitted
    cov = subject.cov.copy()
    cov["data"] = cov.data / 100
    with pytest.warns(RuntimeWarning, match="does not match") as said:
        apply_ap(epochs, subject.forward, cov, 2, **WINDOW)
    assert not any("nave" in str(warning.message) for warning in said)


@pytest.mark.parametrize("value", [np.nan, 0, 0.26])
def test_bad_stretches_of_a_recording_have_no_say(fitted, value):
    subject, _, fit = fitted
    data = subject.noise(8000)

    def waveforms():
        raw = mne.io.RawArray(data, subject.info, first_samp=300)
        raw.set_annotations(mne.Annotations(5, 30, "BAD_stretch"))
        return extract_source_waveforms(fit, raw, subject.forward, subject.cov)

    clean = waveforms().get_data()
    data[: 20 if value else 64, 1000:7000] = value
    ours = waveforms()
    assert {x["unit"] for x in ours.info["chs"]} == {FIFF.FIFF_UNIT_AM}
    assert_allclose(ours.get_data()[:, :1000], clean[:, :1000])
    assert np.isnan(ours.get_data()[:, 1000:7000]).all() == np.isnan(value)


@pytest.mark.parametrize("kind", ["ours.dip", "ours.bdip", "gui.dip"])
def test_known_dipoles_from_a_file_of_several(fitted, tmp_path, kind):
    subject, epochs, fit = fitted
    if kind == "gui.dip":
        peaks = [x[[np.abs(x.amplitude).argmax()]] for x in fit]
        keys = "times", "pos", "amplitude", "ori", "gof"
        rows = [np.concatenate([getattr(x, key) for x in peaks]) for key in keys]
        mne.Dipole(*rows, name="left;right").save(tmp_path / kind)
    else:
        fit.save(tmp_path / kind)
    known = mne.read_dipole(tmp_path / kind)
    again = apply_ap(epochs, subject.forward, subject.cov, 0, known=known, **WINDOW)
    assert_allclose(positions(again), positions(fit), atol=1e-5)
    assert again.gof == pytest.approx(fit.gof, abs=0.01)


@pytest.mark.parametrize("is_position", [False, True])
@pytest.mark.slow
def test_a_mirrored_pair_does_not_repeat_a_known_dipole(is_position):
    subject = Subject()
    grid = mne.setup_volume_source_space(pos=20.0, sphere=subject.sphere)
    forward = mne.make_forward_solution(subject.info, None, grid, subject.sphere)
    pos = forward["source_rr"]
    places = [
        np.linalg.norm(pos - [x, 0.02, 0.08], axis=1).argmin() for x in (-0.04, 0.04)
    ]
    left, right = forward["sol"]["data"].reshape(64, -1, 3)[:, places].swapaxes(0, 1)
    courses = 6e-8 * np.exp(-(((TIMES - [[0.09], [0.07], [0.12]]) / 0.02) ** 2))
    response = np.c_[left[:, 1], right[:, 1:]] @ courses
    evoked = mne.EvokedArray(
        response + subject.noise(81) / 20, subject.info, -0.2, nave=400
    )
    known = mne.Dipole([0], pos[places[:1]], [1e-8], [[0, 1, 0]], [100])
    options = {"known": known.pos if is_position else known, "verbose": "error"}
    fit = apply_ap(
        evoked, forward, subject.cov, 2, symmetric=True, rotating=True, **options
    )
    assert len(fit) == len(fit.to_data_frame()) == 3 - is_position
    assert np.abs(fit[0].amplitude).max() == pytest.approx(6e-8, rel=0.15)


def test_calls_in_two_threads_keep_their_own_log_levels():
    first_is_in, second_is_in, first_is_out = Event(), Event(), Event()

    @verbose
    def first(verbose=None):
        first_is_in.set()
        second_is_in.wait(10)
        warn("from the first")

    @verbose
    def second(verbose=None):
        second_is_in.set()
        first_is_out.wait(10)
        warn("from the second")

    with warnings.catch_warnings(record=True) as said, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        loud = pool.submit(first)
        first_is_in.wait(10)
        silent = pool.submit(second, "error")
        loud.result()
        first_is_out.set()
        silent.result()
    assert [str(x.message) for x in said] == ["from the first"]
    assert mne.utils.logger.level == logging.WARNING


def test_no_point_of_the_cortex_is_named_after_the_other_hemisphere():
    grid = Grid.from_forward(datasets.load_template("eeg").forward)
    is_medial = np.abs(grid.mri_pos[:, 0]) < 0.006
    names = Anatomy.of(grid, None, None).regions(grid.pos[is_medial])
    wrong = np.where(grid.space[is_medial], "_L", "_R")
    assert len(names) > 100
    assert not any(map(str.endswith, names, wrong))
