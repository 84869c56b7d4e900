"""What the group level says of a study must be what was done."""

import html

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_altproj import viz
from mne_altproj.bids._measures import _signs

from ..subjects import TIMES, Subject
from .studies import HEAD_MM, PIPELINE, group_page, group_table, run, sidecars
from .test_comparison import FIT, write


@pytest.fixture
def study(tmp_path):
    return tmp_path / "bids"


def words(study):
    return html.unescape(group_page(study))


def test_signs_depend_on_the_axes_alone():
    rng = np.random.default_rng(0)
    ori = rng.normal([0, 0, 1], 0.3, (12, 3))
    flips = rng.choice([-1, 1], 12)
    rows = pd.DataFrame(flips[:, None] * ori, columns=["ori_x", "ori_y", "ori_z"])
    assert _signs(rows.assign(participant_id=np.arange(12) // 2)).tolist() == [*flips]


def test_a_joint_source_counts_once_and_separate_runs_are_named(
    study, no_figures, capsys
):
    write(study, "01")
    options = *FIT, "--joint", "--n-dipoles", 2, "--model-error", 0
    run(study, *options)
    group_table(study)
    assert "Sources: 2." in words(study) and "all conditions together" in words(study)

    window = group_table(study, name="waveforms")
    epoch = group_table(study, name="epochwaveforms")
    assert_allclose(epoch["time_s"].unique(), TIMES, atol=1e-6)
    inside = epoch.query("in_window == 1")["amplitude_nAm"]
    assert_allclose(inside, window["amplitude_nAm"], rtol=1e-4, atol=1e-4)

    for name in "ab":
        run(study, *options, "--condition", name, "--overwrite")
    capsys.readouterr()
    group_table(study)
    assert "were fitted in separate runs" in capsys.readouterr().err
    assert "all conditions together" not in words(study)


def test_averages_alone_are_fitted_and_described(study, no_figures):
    write(study, "01")
    for path in list((study / PIPELINE).rglob("*proc-clean*")):
        path.unlink()
    assert run(study, *FIT, "--condition", "a") == 0
    table = group_table(study).sort_values("x_head_mm")
    assert_allclose(table[HEAD_MM], 1e3 * Subject().truth, atol=0.01)
    text = words(study)
    assert (
        "from each average's baseline" in text and "in the template fsaverage5" in text
    )
    assert "MNI305" in text and "ICA had" not in text and "digitized" not in text


@pytest.mark.slow
def test_the_pipelines_regression_is_followed(study, no_figures):
    subject = Subject()
    write(study, "01")
    folder = study / PIPELINE / "sub-01/eeg"
    epochs, eyes = subject.blinking(200)
    # Electrodes by the eyes see the brain too, so regression bends its fields.
    pickup = (
        np.linalg.pinv(eyes)
        + 0.2 * np.linalg.pinv(subject.fields) * subject.fields.std()
    )
    eog = mne.create_info(["V", "H"], 200, "eog")
    epochs.add_channels([mne.EpochsArray(pickup @ epochs.get_data(), eog, tmin=-0.2)])
    epochs.set_eeg_reference()
    runs = []
    for i in range(2):
        model = mne.preprocessing.EOGRegression(proj=False).fit(epochs[i::2])
        model.save(folder / f"sub-01_task-aud_run-0{i + 1}_regress.h5")
        runs.append(model.apply(epochs[i::2]).average())
    evoked = mne.combine_evoked(runs, "nave")
    evoked.comment = "a"
    evoked.save(folder / "sub-01_task-aud_ave.fif", overwrite=True)
    assert run(study, *FIT) == 0
    table = group_table(study).sort_values("x_head_mm")
    assert_allclose(table[HEAD_MM], 1e3 * subject.truth, atol=0.01)
    assert_allclose(table["peak_amplitude_nAm"], [50, 40], rtol=0.15)
    assert "artefact regression had removed" in words(study)


@pytest.mark.slow
def test_every_condition_has_its_own_line_and_every_title_fits(study, no_figures):
    write(study, "01", {f"{i} " + "a long name " * 12: (2, 2) for i in range(8)})
    run(study, *FIT, "--joint", "--model-error", 0, "--n-dipoles", 2)
    group_table(study)
    fig = viz.plot_group(study.parent / "out")
    lines = [x for x in fig.axes[3].lines if len(x.get_xdata()) == len(TIMES)]
    assert len({x.get_color() for x in lines}) == len(lines) == 9
    fig.canvas.draw()
    for text in [fig.axes[3].title, *fig.legends[0].get_texts()]:
        assert all(fig.bbox.contains(*x) for x in text.get_window_extent().get_points())


@pytest.mark.slow
def test_one_fit_for_the_whole_group(study, no_figures, capsys):
    for i in range(9):
        write(study, f"0{i}", seed=i)
    next((study / PIPELINE).rglob("sub-08*_ave.fif")).write_bytes(b"broken")
    assert run(study, *FIT, "--n-dipoles", 2, "--shared") == 1
    assert {x["Parameters"]["head_model"] for x in sidecars(study)} == {"template"}
    table = group_table(study, name="measures")
    assert table["participant_id"].nunique() == 8
    ratios = {}
    for _, rows in table.groupby("cluster"):
        assert np.ptp(rows.filter(like="_mni_").to_numpy(), axis=0).max() < 0.01
        wide = rows.pivot(index="participant_id", columns="condition")
        wide = wide["mean_amplitude_nAm"]
        assert_allclose(wide["a - b"], wide["a"] - wide["b"], atol=1e-3)
        ratios[np.sign(rows["x_mni_mm"].mean())] = np.mean(wide["b"] / wide["a"])
    assert ratios == pytest.approx({-1: 1.3, 1: 1}, abs=0.08)
    assert "Sources: 2." in words(study) and "mean of all participants" in words(study)
    assert "for the waveforms each" in words(study)

    write(study, "08", seed=8)  # who now has a say in everybody's dipoles
    capsys.readouterr()
    assert run(study, *FIT, "--n-dipoles", 2, "--shared") == 1
    assert "differs in shared_with" in capsys.readouterr().err
    assert run(study, *FIT, "--n-dipoles", 2, "--shared", "--refine") == 1
