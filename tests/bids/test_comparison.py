"""From a study's conditions to a table that statistics can use."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t, ttest_rel

from mne_altproj import apply_ap_joint, read_dipole_set, viz

from ..helpers import assert_same
from ..subjects import TIMES, Subject
from .studies import group_page, group_table, run, sidecars, snapshot, write_subject

FIT = "--tmin", 0.05, "--tmax", 0.17
SIZES = {"a": (2, 2), "b": (2.6, 2)}


def write(study, label, sizes=SIZES, seed=0):
    """Write a subject, whose sources' strengths vary around some sizes."""
    subject = Subject(seed=seed)
    own, evokeds = subject.rng.uniform(0.8, 1.2, (2, 1)), []
    for name, size in sizes.items():
        data = subject.fields @ (own * np.c_[list(size)] * subject.courses)
        data += subject.noise(len(TIMES)) / 10
        evokeds.append(mne.EvokedArray(data, subject.info, -0.2, name, 100))
    evokeds.append(mne.combine_evoked(evokeds[:2], [1, -1]))
    write_subject(study, label, evokeds, subject.forward, subject.cov)
    return evokeds, subject.forward, subject.cov


@pytest.fixture
def study(tmp_path):
    return tmp_path / "bids"


@pytest.mark.slow
def test_a_paired_test_finds_the_one_effect(study, no_figures):
    for i in range(12):
        write(study, f"{i:02d}", seed=i)
    assert run(study, *FIT, "--joint") == 0
    table = group_table(study, name="measures")
    assert not table[["participant_id", "condition", "cluster"]].duplicated().any()
    found = {}
    for _, rows in table.groupby("cluster"):
        wide = rows.pivot(index="participant_id", columns="condition")[
            "mean_amplitude_nAm"
        ]
        assert wide.shape == (12, 3)
        assert_allclose(wide["a - b"], wide["a"] - wide["b"], atol=1e-3)
        side = "left" if rows["x_mni_mm"].mean() < 0 else "right"
        found[side] = (
            ttest_rel(wide["b"], wide["a"]).pvalue,
            np.mean(wide["b"] / wide["a"]),
        )
    assert found["left"][0] < 1e-6 and found["right"][0] > 0.01
    assert [found[x][1] for x in ("left", "right")] == pytest.approx([1.3, 1], abs=0.04)


def test_joint_is_the_librarys_fit_and_depends_on_its_conditions(
    study, no_figures, capsys
):
    inputs = write(study, "01")
    (path := study / "options.toml").write_text("joint = true")
    assert run(study, *FIT, "--config", path) == 0
    expected = apply_ap_joint(*inputs, tmin=0.05, tmax=0.17)
    (saved := next(study.parent.rglob("*desc-b_dipoles.h5"))).unlink()
    assert run(study, *FIT, "--joint") == 0  # which fits all again, for that one file
    assert_same(read_dipole_set(saved), expected[1], rtol=1e-3)
    assert run(study, *FIT, "--joint", "--condition", "a") == 1
    assert run(study, *FIT, "--joint", "--refine") == 1
    assert "--refine would move" in (said := capsys.readouterr().err)
    assert "differs in joint_with" in said


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--joint"], []])
def test_signs_follow_the_orientations_and_keep_every_reversal(
    study, no_figures, flags
):
    for i, sign in enumerate([1, -1, 1, -1]):
        # Either condition may be the stronger, which sets a joint fit's own sign.
        write(study, f"0{i}", {"a": (2 * sign, 0), "b": (-(1.5 + i % 3) * sign, 0)}, i)
    run(study, *FIT, "--n-dipoles", 1, "--condition", "a", "b", *flags)
    table = group_table(study, name="measures")
    for column in ("peak_amplitude_nAm", "mean_amplitude_nAm"):
        signs = np.sign(
            table.pivot(index="participant_id", columns="condition")[column]
        )
        assert (signs * signs.iloc[0, 0]).T.to_numpy().tolist() == [
            [1, -1, 1, -1],
            [-1, 1, -1, 1],
        ]
    waveforms = group_table(study, name="waveforms")
    means = waveforms.groupby(["participant_id", "condition"])["amplitude_nAm"].mean()
    assert_allclose(means, table["mean_amplitude_nAm"], rtol=1e-4)


@pytest.mark.slow
def test_the_figure_and_the_page(study, monkeypatch):
    monkeypatch.setattr("mne_altproj.bids._subject_report._add_result", lambda *_: None)
    for i in range(3):
        write(study, f"0{i}", {"1": (2, 2), "$x<b>$": (3, 2)}, i)
    out = study.parent / "out"
    run(study, *FIT, "--joint", "--model-error", 0, "--n-dipoles", 2)
    with pytest.raises(FileNotFoundError, match="group level"):
        viz.plot_group(out)
    assert run(study, level="group") == 0
    before = snapshot(out)
    assert run(study, level="group") == 0 and snapshot(out) == before
    assert b"<svg" in before["group_sources.svg"]
    assert b"n/a" not in before["group_measures.tsv"]  # which R takes for text
    page = group_page(study)
    assert "all conditions together, for each participant, from 50 to 170 ms" in page
    assert "doi:10.1109/ISBI" in page and "x<b>" not in page
    whole, one = viz.plot_group(out), viz.plot_group(out, conditions="1")
    assert whole.axes[4].lines[0].get_color() == one.axes[4].lines[0].get_color()
    rows = pd.read_csv(out / "group_epochwaveforms.tsv", sep="\t").query(
        'condition == "\'1"'
    )
    rows = rows[rows["cluster"] == one.axes[3].get_title().split()[0]]
    each = rows.groupby("time_s")["amplitude_nAm"]
    assert_allclose(one.axes[3].lines[0].get_ydata(), each.mean())
    band = one.axes[3].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(max(each.mean() + t.ppf(0.975, 2) * each.sem()))
    with pytest.raises(ValueError, match="Choose among"):
        viz.plot_group(out, conditions="c")
    run(study, *FIT, "--n-dipoles", 1, "--analysis", "one")
    assert run(study, "--overwrite", level="group") == 0
    assert len(list(out.glob("group_desc-*_sources.svg"))) == 2
    with pytest.raises(ValueError, match="where="):
        viz.plot_group(out)
    assert len(viz.plot_group(out, where={"analysis": None}).axes) == 5


def test_a_condition_that_was_never_fitted_is_named(study, no_figures):
    write(study, "01")
    run(study, *FIT, "--n-dipoles", 1, "--condition", "a", "a - b")
    for flags, missing in ((["--condition", "a"], []), ([], ["b"])):
        assert run(study, "--overwrite", *flags, level="group") == 0
        listed = json.loads((study.parent / "out/group_dipoles.json").read_text())
        assert [x["condition"] for x in listed["NotFitted"]] == missing


def test_the_estimate_is_small_and_whole(study, head, no_figures):
    data = np.outer(head.forward["sol"]["data"][:, 301], np.hanning(1000))
    evoked, cov = (
        mne.EvokedArray(1e-7 * data, head.info),
        mne.make_ad_hoc_cov(head.info),
    )
    write_subject(study, "01", [evoked], head.forward, cov)
    assert run(study, "--n-dipoles", 1) == 0 and sidecars(study)
    (path,) = study.parent.rglob("*_stc.h5")
    assert path.stat().st_size < 200_000
    expected = read_dipole_set(next(study.parent.rglob("*_dipoles.h5"))).to_stc(
        full=True
    )
    found = mne.read_source_estimate(path)
    assert np.array_equal(found.data, expected.data)
    assert np.array_equal(found.times, expected.times)
