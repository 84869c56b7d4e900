"""Regions by their names, and positions whose orientations are fitted."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, apply_ap_joint, datasets

from ..helpers import moments, positions
from ..subjects import MODALITIES, WINDOW, Subject


@pytest.mark.parametrize("channels", MODALITIES)
@pytest.mark.parametrize("n", [0, 1, "auto"])
@pytest.mark.parametrize("options", [{}, {"model_error": 0}])
def test_a_seeds_orientation_is_fitted(channels, n, options):
    subject = Subject(channels)
    inputs = subject.epochs(size=3).average(), subject.forward, subject.cov
    free = apply_ap(*inputs, 2, **WINDOW)
    seeds = positions(free)[: 1 if n else 2]
    fit = apply_ap(*inputs, n, known=seeds, **WINDOW, **options)
    assert_allclose(positions(fit), positions(free))
    assert_allclose(list(map(moments, fit)), list(map(moments, free)), atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"rotating": True}, {"symmetric": True}])
def test_seeds_in_other_kinds_of_fit(options):
    subject = Subject()
    evokeds = [subject.epochs(size=3).average() for _ in range(2)]
    evokeds[1].info["bads"] = evokeds[1].ch_names[:5]
    options = options | WINDOW | {"known": subject.truth.tolist()}
    for n in (0, "auto"):
        alone = apply_ap(evokeds[0], subject.forward, subject.cov, n, **options)
        joint = apply_ap_joint(evokeds, subject.forward, subject.cov, n, **options)
        for fit in (alone, *joint):
            assert_allclose(positions(fit), subject.truth, atol=1e-6)
            peaks = [np.abs(dipole.amplitude).max() for dipole in fit]
            assert_allclose(peaks, [150e-9, 120e-9], rtol=0.1)


def test_seeds_of_a_fixed_forward_and_wrong_ones():
    subject = Subject()
    evoked = subject.epochs().average()
    fixed = mne.convert_forward_solution(subject.forward, force_fixed=True)
    fit = apply_ap(evoked, fixed, subject.cov, 0, known=subject.truth + 1e-4, **WINDOW)
    assert_allclose(positions(fit), subject.truth)
    for known, cause in [
        (1e3 * subject.truth, "from_mni"),
        (subject.truth.T, "shape"),
        ([np.nan, 0, 0], "NaN"),
        (subject.truth[[0, 0]], "repeats"),
    ]:
        with pytest.raises(ValueError, match=cause):
            apply_ap(evoked, subject.forward, subject.cov, known=known)


def test_from_mni_undoes_mnes_own_conversion(head):
    xyz = [[-40, -55, -12], [10, 20, 30]]
    pos = head.from_mni(xyz)
    mni = mne.head_to_mni(pos, head.subject, head.trans, head.subjects_dir)
    assert_allclose(mni, xyz, atol=0.01)
    assert_allclose(head.from_mni(xyz[0]), pos[0])
    for wrong, cause in [([[0.04, 0, 0]], "in m"), ([200, 0, 0], "outside")]:
        with pytest.raises(ValueError, match=cause):
            head.from_mni(wrong)


def test_from_mni_in_a_subjects_own_head(audvis):
    head = datasets.load_audvis_head(spacing=0.01)
    pos = head.from_mni([[50, -20, 10]])
    mni = mne.head_to_mni(pos, head.subject, head.trans, head.subjects_dir)
    assert_allclose(mni, [[50, -20, 10]], atol=0.01)


@pytest.mark.filterwarnings("ignore")
def test_a_label_takes_the_names_of_the_table():
    subject = Subject()
    inputs = subject.epochs().average(), subject.forward, subject.cov
    whole = apply_ap(*inputs, 2, **WINDOW)
    names = whole.to_data_frame()["region"].tolist()
    assert_allclose(
        positions(apply_ap(*inputs, 2, label=names, **WINDOW)), positions(whole)
    )
    fit = apply_ap(*inputs, 2, label="Fusiform_L", **WINDOW)
    assert fit.to_data_frame()["region"].tolist() == ["Fusiform_L"] * 2
    with pytest.raises(
        ValueError, match=r"nearest to 'fusiform' are Fusiform_., Fusif"
    ):
        apply_ap(*inputs, label=["Fusiform_L", "fusiform"])
