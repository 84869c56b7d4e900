"""One fit for a group of people, with error bars for their population."""

from itertools import product

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_altproj import apply_ap_joint, datasets, make_template_head, read_dipole_set
from mne_altproj._methods.groups.numerics.flips import p_shared
from mne_altproj.simulation import localization_error

from ..helpers import assert_same, positions
from ..subjects import TIMES, WINDOW, Subject

# People's own fits are rough, and say so.
pytestmark = pytest.mark.filterwarnings("ignore:.*(chi-square|position of source)")


def people(subject, sizes, turn=0.0):
    """Return an average for each row of sizes (n, 2), and the true moments."""
    fixed = mne.convert_forward_solution(subject.forward, force_fixed=True)
    blocks = subject.gain.reshape(len(subject.gain), -1, 3)[:, subject.places]
    evokeds, moments = [], []
    for own in sizes:
        ori = fixed["source_nn"][subject.places] + turn * subject.rng.normal(
            size=(2, 3)
        )
        ori /= np.linalg.norm(ori, axis=1, keepdims=True)
        courses = np.c_[own] * subject.courses
        data = np.einsum("cna,na,nt->ct", blocks, ori, courses)
        data += subject.noise(len(TIMES)) / 10
        evokeds.append(mne.EvokedArray(data, subject.info, -0.2, nave=100))
        moments.append(ori[..., None] * courses[:, None])
    return evokeds, np.array(moments)


def fitted(subject, evokeds, n="auto", subjects=None):
    subjects = range(len(evokeds)) if subjects is None else subjects
    arguments = evokeds, subject.forward, subject.cov, n
    return apply_ap_joint(*arguments, subjects=subjects, **WINDOW)


def test_each_person_gets_their_own_orientation_and_waveform(tmp_path):
    subject = Subject()
    evokeds, moments = people(subject, subject.rng.uniform(1.5, 3, (10, 2)), turn=0.3)
    fits = fitted(subject, evokeds)
    assert len(fits[0]) == 2
    assert fits[0].p_response == 2**-9
    assert localization_error(subject.truth, fits[0]).max() < 1e-6
    inside = (TIMES > 0.049) & (TIMES < 0.171)
    order = np.argsort(positions(fits[0])[:, 0])
    for fit, truth in zip(fits, moments, strict=True):
        assert np.array_equal(positions(fit), positions(fits[0]))
        found = [fit[i].ori.T * fit[i].amplitude for i in order]
        assert_allclose(found, truth[..., inside], atol=2e-8)
    peaks = [[dipole.amplitude.sum() for dipole in fit] for fit in fits]
    assert np.min(peaks) > 0
    fits[3].save(tmp_path / "a-dip.h5")
    assert_same(read_dipole_set(tmp_path / "a-dip.h5"), fits[3])


def test_responses_of_random_sign_are_no_source():
    subject = Subject()
    signs = np.c_[[1, -1, 1, 1, -1, 1, 1, -1, 1, 1]]
    fit = fitted(subject, people(subject, signs * [3, 3])[0])[0]
    assert len(fit) == 0
    assert fit.p_response > 0.1


def test_a_source_of_random_sign_stays_out_beside_a_shared_one():
    subject = Subject(seed=1)
    sizes = np.c_[np.full(12, 2), np.repeat([3, -3], [8, 4])]
    with pytest.warns(RuntimeWarning, match="chi-square"):
        fit = fitted(subject, people(subject, sizes)[0])[0]
    assert_allclose(positions(fit), subject.truth[:1], atol=1e-6)


def test_one_persons_strong_source_is_not_the_groups():
    subject = Subject()
    sizes = np.tile([2.0, 0], (12, 1))
    sizes[5, 1] = 20
    for n in ("auto", 1):
        with pytest.warns(RuntimeWarning, match=r"evokeds\[5\]"):
            fit = fitted(subject, people(subject, sizes)[0], n)[0]
        assert_allclose(positions(fit), subject.truth[:1], atol=1e-6)


def test_a_persons_conditions_count_once_and_may_reverse():
    subject = Subject()
    sizes = np.tile([[2, 0], [-2, 0]], (8, 1))
    fits = fitted(subject, people(subject, sizes)[0], subjects=np.arange(16) // 2)
    assert fits[0].p_response == 2**-7
    assert_allclose(positions(fits[0]), subject.truth[:1], atol=1e-6)
    assert_allclose(fits[0][0].ori, fits[1][0].ori)
    assert_allclose(fits[0][0].amplitude, -fits[1][0].amplitude, atol=2e-8)


@pytest.mark.slow
def test_people_may_differ_in_channels_rates_and_numbers_of_inputs():
    subject = Subject()
    evokeds = people(subject, np.full((10, 2), 2.0))[0]
    for i, evoked in enumerate(evokeds):
        evoked.info["bads"] = evoked.ch_names[i % 4 :: 4]
    evokeds[1].decimate(2, verbose="error")
    fits = fitted(subject, evokeds, subjects=[0, *range(9)])
    assert len(fits[0]) == 2
    assert localization_error(subject.truth, fits[0]).max() < 1e-6
    assert len(fits[1][0].times) == 13


def test_few_people_are_fitted_with_a_warning():
    subject = Subject()
    evokeds = people(subject, np.full((5, 2), 2.0))[0]
    with pytest.warns(RuntimeWarning, match="With 5 people.* under 0.062"):
        fit = fitted(subject, evokeds)[0]
    assert fit.p_response == 1 / 16
    assert localization_error(subject.truth, fit).max() < 1e-6
    for subjects, error, cause in [
        ("abcde", TypeError, "a list"),
        ([1, 2, 3], ValueError, "one for each"),
        ([1, 2, 3, 4, np.nan], ValueError, "whose"),
        ([1, 1, 2, 2, 2], ValueError, "2 people"),
    ]:
        with pytest.raises(error, match=cause):
            fitted(subject, evokeds, subjects=subjects)


@given(st.integers(3, 5), st.integers(0, 1000))
def test_the_p_values_of_all_flips_are_uniform(n, seed):
    rng = np.random.default_rng(seed)
    data, blocks = rng.normal(size=(n, 6, 4)), rng.normal(size=(5, 3, 6))
    flips = [np.r_[1, x][:, None, None] for x in product([1, -1], repeat=n - 1)]
    p_values = sorted(p_shared(signs * data, blocks) for signs in flips)
    assert_allclose(p_values, np.arange(1, len(flips) + 1) / len(flips))


@pytest.mark.slow
def test_heads_of_other_sizes_and_caps_share_mni_coordinates():
    rng, evokeds, forwards = np.random.default_rng(0), [], []
    heads = []
    for kind, size in (("biosemi64", 0.088), ("GSN-HydroCel-32", 0.098)):
        montage = mne.channels.make_standard_montage(kind, head_size=size)
        info = mne.create_info(montage.ch_names, 200, "eeg").set_montage(montage)
        heads.append(make_template_head(info, spacing=0.015))
    assert heads[0].subject != heads[1].subject
    for head in 4 * heads:
        apart = np.linalg.norm(
            head.forward["source_rr"] - head.from_mni([45, -30, 30]), axis=1
        )
        up = head.from_mni([45, -30, 31]) - head.from_mni([45, -30, 30])
        block = head.forward["sol"]["data"][:, 3 * apart.argmin() + np.arange(3)]
        course = 1e-7 * np.exp(-(((TIMES - 0.1) / 0.02) ** 2))
        data = np.outer(block @ up / np.linalg.norm(up), course)
        data += 3e-7 * rng.normal(size=data.shape)
        evokeds.append(mne.EvokedArray(data, head.info, -0.2))
        forwards.append(head.forward)
    for subjects in (None, range(8)):
        for fit in apply_ap_joint(evokeds, forwards, subjects=subjects, **WINDOW):
            table = fit.to_data_frame()
            assert_allclose(table.filter(like="_mni_"), [[45, -30, 30]], atol=0.1)
            assert table["peak_amplitude_nAm"][0] == pytest.approx(100, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_n170_of_words_is_posterior_and_its_start_is_empty(words):
    evokeds = [x for own in datasets.load_words().values() for x in own]
    forward = make_template_head(evokeds[0].info, spacing=0.01).forward
    subjects = 2 * list(range(20))
    fit = apply_ap_joint(evokeds, forward, subjects=subjects, tmin=0.14, tmax=0.22)[0]
    table = fit.to_data_frame()
    likeliest = table.loc[table["probability"].idxmax()]
    assert likeliest["x_mni_mm"] < 0 and likeliest["y_mni_mm"] < -60
    assert not apply_ap_joint(evokeds, forward, subjects=subjects, tmin=0, tmax=0.03)[0]
