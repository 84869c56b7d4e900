"""Dipoles for the components of an ICA."""

import warnings
from functools import cache

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from mne_altproj import fit_ica_dipoles, refine_dipoles
from mne_altproj.simulation import localization_error

from ..subjects import MODALITIES, Subject

LONE, PAIR = (
    np.array([[0.03, -0.04, 0.08]]),
    np.array([[-0.05, 0, 0.06], [0.05, 0, 0.06]]),
)


@cache
def grid(channels):
    subject = Subject(channels)
    src = mne.setup_volume_source_space(pos=10.0, sphere=subject.sphere, mindist=15)
    return mne.make_forward_solution(subject.info, None, src, subject.sphere)


def head(channels):
    """Return a subject, a grid, and fields: lone, paired, one channel and a blink."""
    subject, forward = Subject(channels), grid(channels)
    pos = np.vstack([LONE, PAIR]) + 0.002
    dipoles = mne.Dipole([0, 1, 2], pos, [1] * 3, [[0, 0.6, 0.8]] * 3, [0] * 3)
    gain = (
        2e-8
        * mne.make_forward_dipole(dipoles, subject.sphere, subject.info)[0]["sol"][
            "data"
        ]
    )
    y = np.array([channel["loc"][1] for channel in subject.info["chs"]])
    one = (np.arange(len(y)) == 20) * np.abs(gain[20]).max() * 5
    blink = np.exp((y - y.max()) / 0.015) * np.abs(gain).max(axis=1).mean()
    return subject, forward, np.c_[gain[:, 0], gain[:, 1:].sum(axis=1), one, blink]


def fitted_ica(subject, fields, **options):
    """Return an ICA of some fields, and the number of each one's component."""
    sources = subject.rng.laplace(size=(len(fields.T), 8000)) / np.sqrt(2)
    raw = mne.io.RawArray(fields @ sources, subject.info)
    with warnings.catch_warnings(action="ignore"):
        ica = mne.preprocessing.ICA(len(sources), rng=0, **options).fit(raw)
    found = ica.get_sources(raw).get_data()
    return ica, np.abs(sources @ found.T).argmax(axis=1).tolist()


@pytest.mark.parametrize("channels", MODALITIES)
@pytest.mark.parametrize("whitened", [False, True])
def test_each_kind_of_component(channels, whitened):
    subject, forward, fields = head(channels)
    fields = fields[:, : 3 + (channels == "eeg")]
    options = {"noise_cov": subject.cov} if whitened else {}
    ica, order = fitted_ica(subject, fields, **options)
    with pytest.warns(RuntimeWarning, match=f"one channel: {order[2]}") as said:
        fits = fit_ica_dipoles(ica, forward, picks=order, **options)
    assert len(said) == 1
    assert [fit.parameters["component"] for fit in fits] == order
    assert [fit.checks["passed"].all() for fit in fits] == [1, 1, 0, 0][: len(fits)]
    assert list(map(len, fits[:2])) == [1, 2]
    assert localization_error(LONE, fits[0]) < 0.012
    assert localization_error(PAIR, fits[1]).max() < 0.015
    assert 1e-8 < fits[0][0].amplitude[0] < 3e-8
    assert (
        len(
            fit_ica_dipoles(
                ica, forward, picks=order[1], allow_pairs=False, verbose="error"
            )[0]
        )
        == 1
    )


def test_eeglabs_ica_and_residual_variance(tmp_path):
    subject, forward, fields = head("eeg")
    maps = fields[:, :2] + 0.1 * fields[:, 0].std() * subject.rng.normal(size=(64, 2))
    places = [
        (ch["ch_name"], *(1e3 * ch["loc"][[1, 0, 2]] * [1, -1, 1]))
        for ch in subject.info["chs"]
    ]
    contents = {
        "chanlocs": np.rec.fromrecords(places, names="labels,X,Y,Z"),
        "icawinv": 1e6 * maps,
        "icaweights": np.linalg.pinv(1e6 * maps),
        "icasphere": np.eye(64),
        "icachansind": np.arange(1, 65),
        "chaninfo": {"nodatchans": {}},
    }
    savemat(
        tmp_path / "a.set",
        contents | {"nbchan": 64, "srate": 200, "trials": 1, "pnts": 1},
    )
    with mne.use_log_level("error"):
        ica = mne.preprocessing.read_ica_eeglab(tmp_path / "a.set")
    fit = fit_ica_dipoles(ica, forward)[0]
    activation = ica.get_sources(mne.EvokedArray(maps[:, :1], ica.info)).data[0, 0]
    assert 1e-8 < fit[0].amplitude[0] * activation < 3e-8
    own = maps[:, :1] - maps[:, 0].mean()
    evoked = mne.EvokedArray(own, subject.info).set_eeg_reference(projection=True)
    left = np.sum((own - activation * fit.predict(evoked).data) ** 2) / np.sum(own**2)
    assert 100 - fit.gof == pytest.approx(100 * left)
    refined = refine_dipoles(fit, ica, None, subject.sphere)
    theirs = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(evoked.info), subject.sphere)[0]
    assert_allclose(refined[0].pos, theirs.pos, atol=5e-4)


def test_a_list_is_refined_as_each_would_be():
    subject, forward, fields = head("eeg")
    ica = fitted_ica(subject, fields)[0]
    fits = fit_ica_dipoles(ica, forward, verbose="error")
    each = [refine_dipoles(x, ica, None, subject.sphere, verbose="error") for x in fits]
    together = refine_dipoles(fits, ica, None, subject.sphere, verbose="error")
    assert [x.parameters["component"] for x in together] == list(range(len(fits)))
    for one, other in zip(each, together, strict=True):
        assert_allclose([x.pos for x in one], [x.pos for x in other], atol=1e-6)


def test_components_need_no_forward_of_the_whole_head(monkeypatch):
    subject, forward, fields = head("eeg")
    ica = fitted_ica(subject, fields)[0]
    fits = fit_ica_dipoles(ica, forward, verbose="error")
    monkeypatch.delattr("mne_altproj._numerics.geometry.skull.Skull.filling")
    refined = refine_dipoles(fits, ica, None, subject.sphere, verbose="error")
    assert list(map(len, refined)) == list(map(len, fits))


def test_bad_input():
    subject, forward, fields = head("eeg")
    ica = fitted_ica(subject, fields)[0]
    for picks in (4, "eeg", [0.5]):
        with pytest.raises(ValueError, match="from 0 to 3"):
            fit_ica_dipoles(ica, forward, picks=picks)
    with pytest.raises(ValueError, match="not fitted"):
        fit_ica_dipoles(mne.preprocessing.ICA(), forward)
    with pytest.raises(TypeError, match="ICA"):
        fit_ica_dipoles(subject.epochs(5), forward)
