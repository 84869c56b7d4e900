"""MNE draws and exports every estimate, and computes with it as with its own."""

import pickle
from functools import wraps

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_altproj import (
    apply_ap,
    datasets,
    fit_patch_source,
    make_rrmai_map,
    make_template_head,
)
from mne_altproj.datasets import _fsaverage
from mne_altproj.simulation import simulate_dipoles

pytestmark = pytest.mark.filterwarnings("ignore:::nilearn", "ignore:::mne.viz")
KINDS = ["sparse", "full", "vector", "probability", "scores", "index", "simulated"]


def estimates(evoked, forward, cov, **window):
    fit = apply_ap(evoked, forward, cov, 2, **window)
    return fit, {
        "sparse": fit.to_stc(),
        "full": fit.to_stc(full=True),
        "vector": fit.to_stc(vector=True),
        "probability": fit.probability_map(),
        "scores": fit.score_map(),
        "index": make_rrmai_map(evoked, forward, cov, 2, **window),
    }


@pytest.fixture(scope="module")
def template(head):
    return make_template_head(head.info, spacing=0.015)


@pytest.fixture(scope="module")
def on_template(template):
    options = {"snr": 20, "equal": "field", "n_times": 5, "random_state": 0}
    sim = simulate_dipoles(template.info, template.forward, 2, **options)
    fit, found = estimates(sim.evoked, template.forward, sim.noise_cov)
    return fit, found | {"simulated": sim.stc}


def distance_of_peak(image, fit, head):
    """Return how far an image peaks from a dipole, in mm of MNI coordinates."""
    size = np.abs(image.get_fdata()).max(axis=-1)
    voxel = np.unravel_index(size.argmax(), size.shape)
    ras = mne.transforms.apply_trans(image.affine, voxel)
    anatomy = head.subject, head.trans, head.subjects_dir
    to_mni = mne.read_talxfm(head.subject, head.subjects_dir)
    mri = mne.transforms.apply_trans(
        np.linalg.inv(head.forward["src"][0]["mri_ras_t"]["trans"]), ras / 1e3
    )
    mni = 1e3 * mne.transforms.apply_trans(to_mni, mri)
    return min(np.linalg.norm(x.to_mni(*anatomy)[0] - mni) for x in fit)


@pytest.mark.parametrize("kind", KINDS)
def test_images_on_the_template(template, on_template, kind, tmp_path):
    import nibabel

    fit, stc = on_template[0], on_template[1][kind]
    stc.save_as_volume(tmp_path / "a.nii", template.forward["src"])
    image = nibabel.load(tmp_path / "a.nii")
    assert distance_of_peak(image, fit, template) < 0.01
    size = stc.magnitude() if kind == "vector" else stc
    assert_allclose(image.get_fdata().sum(axis=(0, 1, 2)), size.data.sum(axis=0))


@pytest.mark.parametrize(
    ("kind", "mode", "ticks"),
    [
        ("index", "stat_map", ["Source 1", "Source 2"]),
        ("scores", "glass_brain", ["Source 1", "Source 2"]),
        ("probability", "glass_brain", ["Expected number of sources"]),
        ("sparse", "glass_brain", None),
    ],
)
def test_plots_on_the_template(template, on_template, kind, mode, ticks):
    stc = on_template[1][kind]
    fig = stc.plot(template.forward["src"], None, template.subjects_dir, mode)
    ax = fig.axes[1]
    assert ax.get_xlabel() == ("" if ticks else "Time (s)")
    assert not ticks or [x.get_text() for x in ax.get_xticklabels()] == ticks
    # The colour scale ends near the peak, even where nearly all is zero.
    assert 1 < max(ax.get_ylim()) / np.abs(stc.data).max() < 1.2


def test_the_templates_image_lies_under_its_cortex(template):
    import nibabel

    folder = template.subjects_dir / template.subject
    image = nibabel.load(folder / "mri/T1.mgz")
    points = mne.read_surface(folder / "surf/lh.white")[0]
    assert_allclose(image.affine, image.header.get_vox2ras_tkr(), atol=1e-4)

    def brightness(shift):
        voxels = mne.transforms.apply_trans(np.linalg.inv(image.affine), points + shift)
        return image.get_fdata()[tuple(voxels.round().astype(int).T)].mean()

    shifts = 5 * np.vstack([np.eye(3), -np.eye(3)])
    assert brightness(0) > max(map(brightness, shifts))


def test_the_templates_grid_is_that_of_earlier_releases(template, on_template):
    bare = mne.setup_volume_source_space(pos=15.0, bem=template.bem)
    src = template.forward["src"]
    assert (bare.kind, src.kind) == ("discrete", "volume")
    assert_array_equal(src[0]["vertno"], bare[0]["vertno"])
    stc = on_template[1]["sparse"]
    old, new = (stc.as_volume(x).get_fdata() for x in (bare, src))
    assert_array_equal(old[old != 0], new[new != 0])
    assert stc.as_volume(src, mri_resolution=True).shape[0] == _fsaverage._T1_SIDE


def test_they_are_mnes_own_classes(template, on_template):
    stc, src = on_template[1]["sparse"], template.forward["src"]
    plain = mne.VolSourceEstimate(stc.data, stc.vertices, 0, stc.tstep, stc.subject)
    assert not (plain - stc).data.any()
    image = stc.as_volume(src).get_fdata()
    for changed in (stc + plain, 2 * pickle.loads(pickle.dumps(stc))):
        assert_allclose(changed.as_volume(src).get_fdata(), 2 * image)
    assert stc.copy().crop(0, 0).as_volume(src).shape[-1] == 1
    assert stc.shape == (2, 5)


def test_another_source_space_is_refused(on_template, both):
    with pytest.raises(ValueError, match="vertices that src lacks"):
        on_template[1]["index"].as_volume(both[1]["src"])


def test_what_a_plot_of_the_cortex_is_given(fixed, sim, monkeypatch):
    """Drawing it would need a 3D back end."""
    stand_in = wraps(mne.viz.plot_source_estimates)(lambda x, *_, **k: (x, k))
    monkeypatch.setattr(mne.viz, "plot_source_estimates", stand_in)
    inputs = sim.evoked, fixed, sim.noise_cov, 2
    index = make_rrmai_map(*inputs)
    assert index.plot()[1]["time_label"](1.0) == "Source 2"
    assert index.plot(time_label="mine")[1]["time_label"] == "mine"
    for stc in (apply_ap(*inputs).to_stc(), fit_patch_source(*inputs)[0]):
        drawn, options = stc.plot(hemi="both")
        assert (len(drawn.data), options["hemi"]) == (fixed["nsource"], "both")
        assert options["clim"]["pos_lims"][-1] == np.abs(stc.data).max()


def test_all_on_a_real_mri(audvis):
    head = datasets.load_audvis_head()
    fit, found = estimates(*datasets.load_audvis(), tmin=0.09, tmax=0.1)
    for kind, stc in found.items():
        distance = distance_of_peak(stc.as_volume(head.forward["src"]), fit, head)
        assert distance < 20, kind
        assert stc.plot(head.forward["src"], subjects_dir=head.subjects_dir).axes
