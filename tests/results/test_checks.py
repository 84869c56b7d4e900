"""Every fault is named, for every method, and clean data give no warning."""

import contextlib
from functools import cache

import mne
import numpy as np
import pytest

from mne_altproj import (
    apply_ap,
    apply_ap_epochs,
    apply_rap,
    apply_rrmai,
    fit_patch_source,
    read_dipole_set,
    viz,
)
from mne_altproj.simulation import move_head

from ..calls import EACH_METHOD
from ..subjects import MODALITIES, WINDOW, Subject

METHODS = {
    "ap": apply_ap,
    "rap": apply_rap,
    "rrmai": apply_rrmai,
    "patch": lambda *a, **k: fit_patch_source(*a, radii=[0, 0.02], **k)[1],
}


@cache
def _averaged(channels):
    subject = Subject(channels)
    return subject, subject.epochs().average()


def averaged(channels="eeg"):
    """Return a subject, and an average of its trials that a test may change."""
    subject, evoked = _averaged(channels)
    return subject, evoked.copy()


@pytest.fixture(params=EACH_METHOD)
def failed(request):
    """Give a function that fits, and returns the advice of each failed check."""

    def run(evoked, forward, cov, n=2, window=WINDOW):
        with pytest.warns(RuntimeWarning) as said:
            fit = METHODS[request.param](evoked, forward, cov, n, **window)
        checks = fit.checks.query("not passed").set_index("check")["advice"]
        assert sorted(str(warning.message) for warning in said) == sorted(checks)
        assert all(name in repr(fit) for name in checks.index)
        return checks

    return run


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("channels", MODALITIES)
def test_clean_data_pass(name, channels):
    subject, evoked = averaged(channels)
    # The last is a spike that is centred at zero.
    spike = evoked.copy().crop(0.03, 0.17).shift_time(-0.1)
    for data, window in ((evoked, WINDOW), (evoked, {}), (spike, {})):
        checks = METHODS[name](data, subject.forward, subject.cov, **window).checks
        assert list(checks.columns) == ["check", "value", "passed", "advice"]
        assert checks["passed"].all()
        assert checks["check"].is_unique
    assert checks.set_index("check")["value"]["noise level"] == pytest.approx(
        1, rel=0.3
    )


@pytest.mark.parametrize("channels", ["meg", "eeg"])
@pytest.mark.parametrize("fault", ["dead", "noisy"])
def test_a_faulty_channel(failed, channels, fault):
    subject, evoked = averaged(channels)
    row = np.abs(subject.response / np.c_[subject.hiss]).max(axis=1).argmax()
    if fault == "dead":
        evoked.data[row] = 0
    else:
        level = np.sqrt(subject.cov.data[row, row] / evoked.nave)
        evoked.data[row] += 5 * level * np.random.default_rng(0).normal(size=81)
    advice = failed(evoked.crop(**WINDOW), subject.forward, subject.cov)["bad channels"]
    named = advice.removeprefix("Channel ").split(" is ")[0].split(", ")
    assert evoked.ch_names[row] in named
    # A fit that the channel has drawn can miss a neighbour too.
    assert len(named) <= 2


@pytest.mark.filterwarnings("ignore")
def test_electrodes_slightly_off_their_places_are_not_bad():
    subject = Subject()
    pos = np.array([channel["loc"][:3] for channel in subject.info["chs"]])
    apart = np.linalg.norm(pos[:, None] - pos, axis=2) + np.eye(64)
    evoked = subject.epochs(size=2).average()
    # The electrode on the steepest slope lies 4 mm towards a neighbour.
    rises = evoked.data[None, :, 58] - evoked.data[:, None, 58]
    row, towards = np.unravel_index((np.abs(rises) / apart).argmax(), apart.shape)
    change = 2 * (subject.response[towards] - subject.response[row])
    # On this sparse cortex, a dipole that is free to move takes up much of the fault.
    dipoles = apply_ap(evoked, subject.forward, subject.cov, 2, **WINDOW)
    for distance, is_sound in ((0.004, True), (0.03, False)):
        moved = evoked.copy()
        moved.data[row] += change * distance / apart[row, towards]
        fit = apply_ap(moved, subject.forward, subject.cov, 0, known=dipoles, **WINDOW)
        assert fit.checks.set_index("check")["passed"]["bad channels"] == is_sound


def test_a_covariance_from_few_samples(failed):
    subject = Subject("meg")
    cov = mne.Covariance(np.cov(subject.noise(615)), subject.info.ch_names, [], [], 614)
    noise = subject.epochs(size=0).average()
    assert "614" in failed(noise, subject.forward, cov, "auto")["covariance samples"]
    with pytest.warns(RuntimeWarning):
        assert apply_ap(noise, subject.forward, cov, **WINDOW) == []


@pytest.mark.parametrize("cropped", [False, True])
def test_offsets(failed, cropped):
    subject = Subject()
    data = subject.epochs().average().data + 5e-6 * subject.rng.normal(size=(64, 1))
    evoked = mne.EvokedArray(data, subject.info, -0.2, nave=100)
    evoked = evoked.crop(**WINDOW) if cropped else evoked
    assert "apply_baseline" in failed(evoked, subject.forward, subject.cov)["offsets"]


@pytest.mark.parametrize(("channels", "factor"), [("eeg", 1e6), ("meg", 1e15)])
@pytest.mark.parametrize("matching", [False, True])
def test_other_units(failed, channels, factor, matching):
    subject, evoked = averaged(channels)
    cov = subject.cov.copy()
    evoked.data *= factor
    cov["data"] = cov.data * factor ** (2 * matching)
    if factor > 1e6 and not matching:  # an index has no precision left for that
        with pytest.warns(RuntimeWarning) as said, contextlib.suppress(ValueError):
            apply_rrmai(evoked, subject.forward, cov, 2)
        assert any("unit is not T" in str(warning.message) for warning in said)
    else:
        assert {"units", "moment"} <= set(failed(evoked, subject.forward, cov).index)


@pytest.mark.parametrize("nave", [1, 10, 2000])
@pytest.mark.parametrize("cropped", [False, True])
def test_a_wrong_nave(failed, nave, cropped):
    subject, evoked = averaged()
    evoked.nave, evoked = nave, evoked.crop(**WINDOW) if cropped else evoked
    assert (
        f"nave (it is {nave};"
        in failed(evoked, subject.forward, subject.cov)["noise level"]
    )


def test_a_source_too_few(failed):
    subject = Subject()
    evoked = subject.epochs(size=3).average()
    assert (
        "degrees of freedom"
        in failed(evoked, subject.forward, subject.cov, 1)["chi-square"]
    )


def test_other_electrodes(failed):
    subject = Subject()
    moved = move_head(subject.info, translation=(0, 0.012, 0))
    evoked = mne.EvokedArray(subject.epochs().average().data, moved, -0.2, nave=100)
    assert (
        "12 mm" in failed(evoked, subject.forward, subject.cov)["electrode positions"]
    )


def test_a_source_outside(failed):
    subject = Subject()
    eye = mne.Dipole([0], [[0.03, 0.095, 0.015]], [1], [[0, 1, 0]], [1])
    field = mne.make_forward_dipole(eye, subject.sphere, subject.info)[0]["sol"]["data"]
    evoked = subject.epochs(size=0).average()
    evoked.data += 2e-7 * field * np.exp(-(((evoked.times - 0.1) / 0.03) ** 2))
    assert "eyes" in failed(evoked, subject.forward, subject.cov, 1)["edge"]


def test_a_density_that_no_cortex_has(head):
    forward = mne.convert_forward_solution(head.forward, force_fixed=True)
    field = forward["sol"]["data"][:, [100]].astype(float)
    evoked = mne.EvokedArray(1.9e-6 * field, head.info)
    with pytest.warns(RuntimeWarning, match="cm² at 1900 nAm .* has a current density"):
        fit_patch_source(evoked, forward, mne.make_ad_hoc_cov(head.info), 1, radii=[0])


def test_failed_checks_travel(tmp_path):
    subject, evoked = averaged()
    evoked.nave = 1
    with pytest.warns(RuntimeWarning, match="wrong nave"):
        fit = apply_ap(evoked, subject.forward, subject.cov, 2, **WINDOW)
    fit.save(tmp_path / "a-dip.h5")
    read = read_dipole_set(tmp_path / "a-dip.h5")
    assert read.checks.equals(fit.checks)
    assert "wrong nave" in read._repr_html_()
    viz.add_to_report(report := mne.Report(), read)
    assert "".join(report.html).count("wrong nave") == 1


def test_epochs_warn_once():
    subject = Subject()
    cov = subject.cov.copy()
    cov["data"] = 100 * cov.data
    with pytest.warns(RuntimeWarning, match="In 3 of 3 epochs") as said:
        fits = apply_ap_epochs(subject.epochs(3, size=5), subject.forward, cov, 2)
    assert len(said) == 1
    assert not any(fit.checks["passed"].all() for fit in fits)
