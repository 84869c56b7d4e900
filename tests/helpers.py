"""Small tools for the tests."""

import mne
import numpy as np
from numpy.testing import assert_allclose

from mne_altproj.datasets import _fsaverage, _template

# The auditory cortices of the audvis subject (m, head frame): MEGIN's Xfit on the
# right, and mne.fit_dipole on the left sensors.
AUDITORY = np.array([[51.6, 15.7, 70.3], [-62, 3, 58]]) / 1e3


def ctf_info():
    """Return the CTF template's sensors, without the wait for its forward."""
    return _template._make_helmet("ctf", _fsaverage.read_trans())


def thinned(forward, step):
    """Keep every so many locations of a cortical forward."""
    return restricted(forward, [s["vertno"][::step] for s in forward["src"]])


def restricted(forward, vertices):
    data = np.zeros((sum(map(len, vertices)), 1))
    stc = mne.SourceEstimate(data, vertices, 0, 1)
    return mne.forward.restrict_forward_to_stc(forward, stc)


def positions(dipoles):
    return np.array([dipole.pos[0] for dipole in dipoles]).reshape(-1, 3)


def locations(dipoles, forward):
    """Return the row of the forward at which each dipole lies."""
    apart = np.linalg.norm(positions(dipoles)[:, None] - forward["source_rr"], axis=2)
    assert (apart.min(axis=1) < 1e-7).all()
    return apart.argmin(axis=1).tolist()


def moments(dipole):
    return dipole.ori * dipole.amplitude[:, None]


def assert_same(first, second, rtol=1e-4):
    """Assert that two fits have the same dipoles, in the same order."""
    assert len(first) == len(second)
    assert_allclose(positions(first), positions(second), atol=1e-7)
    for a, b in zip(first, second, strict=True):
        assert_allclose(a.ori, b.ori, atol=rtol)
        assert_allclose(a.amplitude, b.amplitude, atol=rtol * np.abs(b.amplitude).max())


def assert_recovers(fit, truth, rtol=1e-3):
    """Assert that a fit has the true positions and moments, in any order."""
    assert len(fit) == len(truth)
    for true in truth:
        found = min(fit, key=lambda dipole: np.linalg.norm(dipole.pos[0] - true.pos[0]))
        assert_allclose(found.pos, true.pos, atol=1e-7)
        error = np.linalg.norm(moments(found) - moments(true))
        assert error <= rtol * np.linalg.norm(moments(true))


def whitened(evoked, forward, cov):
    """Return MNE's own whitening of the gain, (rank, n, k), and of the data."""
    whitener, names = mne.cov.compute_whitener(cov, evoked.info, pca=True)
    rows = [forward["sol"]["row_names"].index(name) for name in names]
    gain = whitener @ forward["sol"]["data"][rows]
    data = whitener @ evoked.get_data(names)
    return gain.reshape(len(gain), forward["nsource"], -1), data


def full_cov(info, seed=0):
    """Return a covariance with spatial structure, at about the ad hoc levels."""
    diagonal = mne.make_ad_hoc_cov(info)
    n = len(diagonal.data)
    mixing = np.random.default_rng(seed).standard_normal((n, 20)) / np.sqrt(20)
    levels = np.sqrt(diagonal.data)
    matrix = (mixing @ mixing.T + np.eye(n)) / 2 * np.outer(levels, levels)
    return mne.Covariance(matrix, diagonal.ch_names, [], [], 10_000)


def with_data(evoked, data):
    out = evoked.copy()
    out.data = data
    return out


def as_epochs(evokeds):
    data = np.array([evoked.data for evoked in evokeds])
    return mne.EpochsArray(data, evokeds[0].info, tmin=evokeds[0].tmin)


def gain_at(forward, index):
    """Return the gain's columns for some locations, in float64."""
    gain = forward["sol"]["data"].reshape(forward["nchan"], forward["nsource"], -1)
    return gain[:, index].reshape(forward["nchan"], -1).astype(float)


def exact_covariances(info, forward, index, snr=0.2):
    """Return data and noise covariances for unit sources in all their columns."""
    noise, A = full_cov(info), gain_at(forward, index)
    power = snr * len(A) / np.trace(A.T @ np.linalg.solve(noise.data, A))
    data = mne.Covariance(noise.data + power * A @ A.T, noise.ch_names, [], [], 10**6)
    return data, noise, power
