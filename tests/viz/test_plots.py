"""Plots take the caller's axes and show the fit's own numbers."""

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, fit_patch_source, refine_dipoles, viz
from mne_altproj.simulation import simulate_dipoles


@pytest.fixture(scope="module")
def fit(sim, fixed):
    return apply_ap(sim.evoked, fixed, sim.noise_cov)


def test_evidence(sim, fixed, fit):
    fig, axes = plt.subplots(2)
    assert fit.plot_evidence(axes=axes) is fig
    assert_allclose(axes[0].lines[0].get_ydata(), fit.evidence["gof_percent"])
    with pytest.raises(ValueError, match="no evidence"):
        apply_ap(sim.evoked, fixed, sim.noise_cov, 2).plot_evidence()


@pytest.mark.parametrize("ch_type", ["mag", "grad", "eeg"])
def test_fields(both, ch_type):
    sim = simulate_dipoles(*both, 1, random_state=0)
    fit = apply_ap(sim.evoked, both[1], sim.noise_cov, 1)
    fig, axes = plt.subplots(5)
    assert viz.plot_fields(fit, sim.evoked, ch_type=ch_type, axes=axes) is fig
    assert all(ax.images for ax in axes[:3])
    assert axes[4].lines[-3].get_ydata().mean() == pytest.approx(1, abs=0.05)


def test_limits_are_drawn(head, sim, fit):
    refined = refine_dipoles(fit, sim.evoked, sim.noise_cov, head.bem)
    axes = refined.plot().axes
    assert len(axes[3].collections) == 2
    assert (
        sum(isinstance(x, plt.Polygon) for x in axes[0].patches) == 2
    )  # the ellipsoids
    assert {"L", "R"} <= {text.get_text() for text in axes[0].texts}
    assert "mm" in axes[3].get_legend().get_texts()[0].get_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options", [{"n_dipoles": 6}, {"n_dipoles": 2, "symmetric": True}]
)
@pytest.mark.parametrize("on_template", [True, False])
def test_nothing_overlaps(sim, fixed, both, options, on_template, tmp_path):
    fit = apply_ap(
        sim.evoked, fixed if on_template else both[1], sim.noise_cov, **options
    )
    fig = fit.plot()
    for suffix in ("svg", "pdf", "png"):
        fig.savefig(tmp_path / f"a.{suffix}")
    legend = fig.axes[3].get_legend()
    assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in fig.axes)
    for ax in fig.axes[:3]:
        boxes = [x.get_window_extent() for x in ax.texts]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert ("MNI" in fig.axes[0].get_xlabel()) == on_template
    if on_template:
        table = fit.to_data_frame()
        assert table["region"][0] in legend.get_texts()[0].get_text()
        (mark, *_) = (x for x in fig.axes[0].lines if x.get_marker() == "o")
        assert_allclose(mark.get_xydata(), table[["x_mni_mm", "y_mni_mm"]][:1], atol=4)


def test_a_subjects_dir_without_an_mri(head, fit):
    fig = fit.plot(subjects_dir=head.subjects_dir)
    assert "MNI" in fig.axes[0].get_xlabel()
    assert fit[:0].plot().axes[3].get_legend() is None


def test_an_mri_without_a_transform_to_mni(sim, fixed, tmp_path):
    forward = fixed.copy()
    forward["src"][0]["subject_his_id"] = "ann"
    fit = apply_ap(sim.evoked, forward, sim.noise_cov, 2)
    with pytest.raises(FileNotFoundError, match="no MRI of the subject ann"):
        fit.plot(subjects_dir=tmp_path)
    (tmp_path / "ann/mri").mkdir(parents=True)
    image = nibabel.MGHImage(np.ones((9, 9, 9), np.uint8), np.diag([20, 20, 20, 1]))
    image.to_filename(tmp_path / "ann/mri/T1.mgz")
    assert fit.plot(subjects_dir=tmp_path).axes[0].images[0].get_array().max() == 1


@pytest.mark.slow
def test_patches_in_a_report(sim, fixed, tmp_path):
    patches = fit_patch_source(sim.evoked, fixed, sim.noise_cov)[1]
    fig, axes = plt.subplots(7)
    assert patches.plot(axes=axes) is fig
    assert_allclose(axes[6].lines[1].get_ydata(), 1e9 * patches[0].dipole.amplitude)
    report = mne.Report()
    viz.add_to_report(report, patches, sim.evoked, title="<b>x</b>", warnings=["<i>y"])
    report.save(tmp_path / "a.html", open_browser=False)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "<b>x</b>" not in page and "<i>y" not in page
    assert all(text in page for text in ("&lt;b&gt;x", "&lt;i&gt;y", "area_cm2"))
