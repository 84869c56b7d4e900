"""What theory says of the default call, over many seeds."""

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, make_ap_operator
from mne_altproj.simulation import localization_error

from ..helpers import positions
from ..subjects import WINDOW, Subject

seeds = st.integers(0, 10**6)


def summary(fit, scale=1):
    order = np.lexsort(positions(fit).T)
    table = fit.to_data_frame().iloc[order]
    return np.c_[
        table.filter(regex="head_mm|radius"), table["rms_amplitude_nAm"] / scale
    ]


@settings(max_examples=4)
@given(seeds, st.sampled_from([0.01, 8]))
def test_scale_and_order_change_nothing(seed, scale):
    subject, rng = Subject(seed=seed), np.random.default_rng(seed)
    evoked, cov = subject.epochs(30).average().crop(**WINDOW), subject.cov
    expected = summary(apply_ap(evoked, subject.forward, cov))
    assert len(expected) >= 2
    names = rng.permutation(evoked.ch_names).tolist()
    evoked.data = scale * evoked.data[:, rng.permutation(len(evoked.times))]
    cov = mne.Covariance(scale**2 * cov.data, cov.ch_names, [], [], cov["nfree"])
    forward = mne.pick_channels_forward(subject.forward, names, ordered=True)
    fit = apply_ap(evoked.reorder_channels(names[::-1]), forward, cov)
    assert_allclose(summary(fit, scale), expected, rtol=1e-3)


@pytest.fixture(scope="module")
def phantom():
    """Give MEG in a sphere, its operator, and the fields of its shallow places."""
    subject = Subject("meg")
    op = make_ap_operator(subject.info, subject.forward, subject.cov)
    pos = subject.forward["source_rr"]
    shallow = np.linalg.norm(pos - subject.sphere["r0"], axis=1) > 0.05
    return subject, op, np.flatnonzero(shallow & (pos[:, 2] > 0.04))


@pytest.mark.slow
@pytest.mark.parametrize("gain_error", [0, 0.02])
@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.filterwarnings("ignore:Channel", "ignore:The residual's chi-square")
def test_less_noise_never_loses_a_source(phantom, n, gain_error):
    (subject, op, open_places), rng = phantom, np.random.default_rng(n)
    pos, index = subject.forward["source_rr"], []
    for _ in range(n):
        index.append(rng.choice(open_places))
        apart = np.linalg.norm(pos[open_places] - pos[index[-1]], axis=1)
        open_places = open_places[apart > 0.04]
    whitener = np.linalg.inv(root := np.linalg.cholesky(subject.cov.data))
    blocks = subject.gain.reshape(306, -1, 3)[:, index]
    fields = np.einsum("cnk,nk->cn", blocks, rng.normal(size=(n, 3)))
    field = np.sum(fields / np.linalg.norm(whitener @ fields, axis=0), axis=1)
    field *= rng.normal(1, gain_error, 306) / np.std(whitener @ field)
    signal, noise = np.outer(field, np.hanning(20)), root @ rng.normal(size=(306, 20))
    for snr in (10, 30, 80):
        nave = 10 ** (snr // 10)
        evoked = mne.EvokedArray(signal + noise / nave**0.5, subject.info, nave=nave)
        fit = apply_ap(evoked, op)
        assert len(fit) == n
        assert localization_error(pos[index], fit).max() < 0.01
