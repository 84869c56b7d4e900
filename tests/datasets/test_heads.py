"""Test the template heads and the real recording."""

import sys
from functools import cache

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from mne_altproj.datasets import (
    fetch_audvis,
    load_audvis,
    load_audvis_head,
    load_template,
)

# From mne.fit_dipole on the left sensors at 85 ms; head coordinates, in m.
LEFT_AUDITORY_CORTEX = (-0.062, 0.003, 0.058)


@pytest.fixture(scope="module")
def template():
    pytest.importorskip("nibabel")
    pytest.importorskip("nilearn")
    return cache(load_template)


@pytest.fixture(scope="module")
def audvis():
    try:
        return fetch_audvis(download=False)
    except FileNotFoundError as error:
        pytest.skip(str(error))


def gaps_to_scalp(head):
    """Return the distance from each sensor to the scalp, in mm."""
    positions = np.array([ch["loc"][:3] for ch in head.info["chs"]])
    if "eeg" not in head.info.get_channel_types():
        positions = apply_trans(head.info["dev_head_t"], positions)
    scalp = mne.get_head_surf(head.subject, "head", head.subjects_dir)
    # The vertices are 10 mm apart, so sample the triangles between them.
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 100)
    points = (weights @ scalp["rr"][scalp["tris"]]).reshape(-1, 3)
    return 1e3 * KDTree(points).query(apply_trans(head.trans, positions))[0]


@pytest.mark.parametrize(
    ("load", "name", "value"),
    [
        (load_template, "sensors", "kit"),
        (load_template, "resolution", 4),
        (load_audvis, "condition", "Right auditory"),
        (load_audvis, "ch_type", ["meg"]),
        (load_audvis, "source_space", "surface"),
        (load_audvis, "spacing", 5),
        (load_audvis_head, "spacing", np.nan),
        (load_audvis_head, "spacing", "5mm"),
    ],
)
def test_bad_argument_is_named_before_any_work(load, name, value, monkeypatch):
    monkeypatch.setattr("mne_altproj.datasets._audvis.fetch_audvis", None)
    with pytest.raises(ValueError, match=f"^{name} must be"):
        load(**{name: value})


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    with pytest.raises(ImportError, match=r"nilearn.*'anatomy' extra"):
        load_template()


@pytest.mark.parametrize(
    ("sensors", "n_channels"),
    [("neuromag", 306), pytest.param("ctf", 274, marks=pytest.mark.slow)],
)
def test_head_sits_in_the_helmet(template, sensors, n_channels):
    head = template(sensors)
    assert head.forward["sol"]["data"].shape == (n_channels, 3 * 5124)
    assert [len(hemi["rr"]) for hemi in head.forward["src"]] == [10242, 10242]
    assert (head.info["sfreq"], head.info["bads"]) == (1000, [])
    gaps = gaps_to_scalp(head)
    assert 18 < gaps.min() < np.median(gaps) < 28
    assert gaps.max() < 40
    radius, _, _ = mne.bem.fit_sphere_to_headshape(head.info, units="m")
    assert radius == pytest.approx(0.095, abs=0.005)


@pytest.mark.slow
def test_cap_sits_on_the_scalp_and_keeps_every_source(template):
    head = template("eeg", "full")
    assert head.forward["sol"]["data"].shape == (64, 3 * 20484)
    assert len(head.bem["surfs"]) == 3
    assert gaps_to_scalp(head).max() < 1.5

    # An outward dipole under C3 makes the scalp most positive there.
    c3 = head.info.ch_names.index("C3")
    offsets = head.info["chs"][c3]["loc"][:3] - head.forward["source_rr"]
    nearest = np.linalg.norm(offsets, axis=1).argmin()
    gain = head.forward["sol"]["data"].reshape(64, -1, 3)[:, nearest]
    assert (gain @ offsets[nearest]).argmax() == c3


def test_cached_call_equals_the_first(template):
    first, again = template("neuromag"), load_template("neuromag")
    assert again.forward is not first.forward
    assert_array_equal(
        again.forward["sol"]["data"], first.forward["sol"]["data"], strict=True
    )
    assert_array_equal(again.bem["solution"], first.bem["solution"], strict=True)


def test_template_parts_agree(template):
    head = template("neuromag")
    fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
    position, normal = fixed["source_rr"][[100]], fixed["source_nn"][[100]]
    dipole = mne.Dipole([0.0], position, [1e-8], normal, [100.0])
    single, _ = mne.make_forward_dipole(dipole, head.bem, head.info, head.trans)
    gain = fixed["sol"]["data"][:, 100]
    assert_allclose(single["sol"]["data"][:, 0], gain, atol=1e-4 * abs(gain).max())

    white, _ = mne.read_surface(head.subjects_dir / head.subject / "surf" / "lh.white")
    mni = dipole.to_mni(head.subject, head.trans, head.subjects_dir)
    assert_allclose(mni[0], white[100], atol=1e-3)


def test_template_morphs_between_spacings(template):
    head = template("neuromag")
    vertices = [hemi["vertno"] for hemi in head.forward["src"]]
    stc = mne.SourceEstimate(np.ones((5124, 1)), vertices, 0, 1, head.subject)
    morph = mne.compute_source_morph(
        stc, subject_to=head.subject, spacing=5, subjects_dir=head.subjects_dir
    )
    assert_allclose(morph.apply(stc).data, np.ones((20484, 1)))


def test_audvis_finds_auditory_cortex(audvis):
    evoked, forward, noise_cov = load_audvis(spacing=0.015)
    head = load_audvis_head(spacing=0.015)
    assert evoked.ch_names == forward.ch_names == noise_cov.ch_names
    assert evoked.info["bads"] == noise_cov["bads"] == ["MEG 2443"]
    assert evoked.info["lowpass"] == 40
    assert_allclose(evoked.copy().crop(None, 0).data.mean(axis=1), 0, atol=1e-20)
    assert forward["src"][0]["subject_his_id"] == head.subject == "sample"
    steps, _ = KDTree(forward["source_rr"]).query(forward["source_rr"], [2])
    assert_allclose(steps, 0.015, rtol=1e-4)
    assert len(head.bem["surfs"]) == 1

    left = [ch["ch_name"] for ch in evoked.info["chs"] if ch["loc"][0] < 0]
    evoked.pick(left).crop(0.085, 0.085).info.normalize_proj()
    noise_cov["projs"] = evoked.info["projs"]
    dipole, _ = mne.fit_dipole(evoked, noise_cov, head.bem, head.trans)
    assert np.linalg.norm(dipole.pos[0] - LEFT_AUDITORY_CORTEX) < 0.008
    pytest.importorskip("nibabel")
    mni = dipole.to_mni(head.subject, head.trans, head.subjects_dir)
    assert -70 < mni[0, 0] < -45


def test_audvis_cortex_is_mended(audvis):
    evoked, forward, noise_cov = load_audvis(
        "Left visual", source_space="cortex", ch_type="both"
    )
    assert evoked.comment == "Left visual"
    assert evoked.info["bads"] == noise_cov["bads"] == ["MEG 2443", "EEG 053"]
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    assert fixed["sol"]["data"].shape == (366, 2052)
    for hemi in forward["src"]:
        a, b, c = hemi["rr"][hemi["tris"].T]
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
        assert area == pytest.approx(0.067, abs=0.002)  # m²
        assert hemi["subject_his_id"] == "sample"


def test_audvis_needs_no_nibabel(audvis, monkeypatch):
    expected = load_audvis_head(spacing=0.015).forward["source_rr"]
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert_array_equal(load_audvis_head(spacing=0.015).forward["source_rr"], expected)
