"""Regions of an atlas, in tables and as labels."""

import shutil

import mne
import nibabel
import numpy as np
import pytest

from mne_altproj import apply_ap

from ..helpers import locations


@pytest.fixture
def subjects_dir(head, tmp_path):
    shutil.copytree(head.subjects_dir / head.subject, tmp_path / head.subject)
    return tmp_path


@pytest.fixture
def atlas(head, subjects_dir):
    """Give an atlas whose halves are the two precentral gyri."""
    voxels = np.full((100, 100, 100), 1024, np.int32)
    voxels[:50] = 2024  # FreeSurfer's first axis runs from right to left
    affine = np.array(
        [[-2, 0, 0, 100], [0, 0, 2, -100], [0, -2, 0, 100], [0, 0, 0, 1.0]]
    )
    nibabel.save(
        nibabel.MGHImage(voxels, affine),
        path := subjects_dir / head.subject / "mri/aparc+aseg.mgz",
    )
    return path


def test_a_volume_atlas_names_regions(sim, fixed, subjects_dir, atlas):
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2)
    table = fit.to_data_frame(subjects_dir=subjects_dir)
    assert table["region"].tolist() == [f"ctx-{x}-precentral" for x in table["space"]]
    assert fit[:0].to_data_frame(subjects_dir=subjects_dir).empty


def test_a_parcellation_names_regions(head, sim, fixed, subjects_dir):
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2)
    assert "region" not in fit.to_data_frame(subjects_dir=subjects_dir)
    (subjects_dir / head.subject / "label").mkdir()
    halves = [
        mne.Label(np.arange(10242), hemi=hemi, name=f"all-{hemi}", color=(1, 0, 0, 1))
        for hemi in ("lh", "rh")
    ]
    mne.write_labels_to_annot(halves, head.subject, "aparc", subjects_dir=subjects_dir)
    table = fit.to_data_frame(subjects_dir=subjects_dir)
    assert table["region"].tolist() == [f"all-{x}" for x in table["space"]]


@pytest.mark.filterwarnings("ignore:The residual's chi-square")
@pytest.mark.filterwarnings("ignore:The position of source")  # one lies outside
def test_regions_as_a_label(sim, fixed, subjects_dir, atlas, monkeypatch):
    monkeypatch.setenv("SUBJECTS_DIR", str(subjects_dir))
    for label, found in [
        ("ctx-lh-precentral", 40),
        ((atlas, ["ctx-rh-precentral"]), 500),
        ((str(atlas), {"mine": 1024}), 40),
    ]:
        fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 1, label=label)
        assert locations(fit, fixed) == [found]
    with pytest.raises(ValueError, match="no region nowhere"):
        apply_ap(sim.evoked, fixed, sim.noise_cov, 1, label="nowhere")
