"""Regions of an atlas, in tables and as labels."""

import shutil

import mne
import nibabel
import numpy as np
import pytest

from mne_altproj import apply_ap
from mne_altproj._prepare.sources import atlas as regions
from mne_altproj._prepare.sources.anatomy import TO_MNI152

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


def test_white_matter_and_fluid_take_the_name_of_grey_matter(head, subjects_dir):
    numbers = mne.read_freesurfer_lut()[0]
    others = "CC_Central", "Left-Inf-Lat-Vent", "wm-lh-insula", "ctx-lh-corpuscallosum"
    for other in (*others, "Optic-Chiasm"):
        voxels = np.full((20, 20, 20), numbers[other], np.int32)
        voxels[:5] = numbers["Left-VentralDC"]
        nibabel.MGHImage(voxels, np.eye(4)).to_filename(
            subjects_dir / head.subject / "mri/aseg.mgz"
        )
        pos = np.array([[0, 0, 0], [-0.007, 0, 0]])
        found = regions.region_names(pos, head.subject, subjects_dir)
        assert found == ["Left-VentralDC", other]


def test_known_places_have_their_aal_names():
    places = {
        (-38, -22, 60): "Precentral_L",
        (46, -18, 8): "Heschl_R",
        (-8, -85, 4): "Calcarine_L",
        (28, -20, -14): "Hippocampus_R",
    }
    assert regions.aal_names(np.array(list(places)) / 1e3) == list(places.values())
    outside = regions.aal_names(np.array([[0, -0.03, -0.06], [0.2, 0, 0]]))
    assert all(name.startswith("near ") for name in outside)
    # The example of FreeSurfer's page on coordinate systems.
    mni152 = TO_MNI152 @ [0.010, -0.020, 0.035, 1]
    assert mni152[:3] == pytest.approx([0.010695, -0.018409, 0.036137], abs=1e-5)


def test_a_template_names_regions_unasked(head, sim, fixed, monkeypatch):
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2)
    table = fit.to_data_frame()
    assert [x[-1] for x in table["region"]] == [x[0].upper() for x in table["space"]]
    mni = [x.to_mni(head.subject, head.trans, head.subjects_dir)[0] for x in fit]
    assert table.filter(like="mni").to_numpy() == pytest.approx(np.array(mni), abs=0.01)
    monkeypatch.setattr(regions, "_aal", lambda: None)  # without the extra
    assert "region" not in fit.to_data_frame()


def test_a_parcellation_names_regions(head, sim, fixed, subjects_dir):
    fit = apply_ap(sim.evoked, fixed, sim.noise_cov, 2)
    assert fit.to_data_frame(subjects_dir=subjects_dir).equals(fit.to_data_frame())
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
