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
        if data is evoked:
            level = checks.set_index("check")["value"]["noise level"]
            assert level == pytest.approx(1, rel=0.3)


def test_a_covariance_from_another_head_position(failed):
    subject, evoked = averaged("meg")
    moved = move_head(subject.info, translation=(0, 0, -0.02))
    model = subject.forward["mri_head_t"], subject.forward["src"], subject.sphere
    gain = mne.make_forward_solution(moved, *model)["sol"]["data"].astype(float)
    cov = subject.cov.copy()
    cov["data"] = 4e-18 * gain @ gain.T + np.diag(subject.hiss**2)
    assert "head position" in failed(evoked, subject.forward, cov)["covariance shape"]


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
