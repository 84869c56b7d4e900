"""The BIDS App finds, fits and writes, and loses nothing."""

import csv
import json
import shutil

import mne
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, bids, datasets, read_dipole_set, read_patch_set
from mne_altproj._cli import main
from mne_altproj.bids import _fitter, _subject_report
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..helpers import assert_same
from ..subjects import Subject
from .studies import HEAD_MM, PIPELINE, run, simulate, snapshot, write_subject


def test_a_whole_study(head, pristine, study, capsys, monkeypatch):
    out, before = study.parent / "out", snapshot(study)
    assert run(study, "--dry-run") == 0
    assert "sub-02_task-aud_fwd.fif" in capsys.readouterr().out
    assert not out.exists()
    add = _subject_report._add_result

    def only_for_one(report, result, held):
        if "task-vis" in result.stem:
            add(report, result, held)

    monkeypatch.setattr(_subject_report, "_add_result", only_for_one)
    assert run(study, "--subjects-dir", head.subjects_dir) == 0
    assert run(study, level="group") == 0
    assert snapshot(study) == before
    table = pd.read_csv(out / "group_dipoles.tsv", sep="\t")
    assert len(table) == 8
    for key, rows in table.groupby(["participant_id", "task"]):
        assert (
            localization_error(pristine[1][key], rows[HEAD_MM].to_numpy() / 1e3).max()
            < 1e-6
        )
    base = out / "sub-03/ses-a/meg/sub-03_ses-a_task-vis_desc-tone"
    sidecar = json.loads(base.with_name(f"{base.name}_dipoles.json").read_text("utf-8"))
    assert sidecar["x_mni_mm"]["Units"] == "mm"
    assert set(sidecar["Inputs"]) == {"evoked", "cov", "rank", "forward"}
    assert set(table.columns) - set(sidecar) == {"cluster", "cluster_name"}
    fit = read_dipole_set(f"{base}_dipoles.h5")
    assert_allclose(
        mne.read_source_estimate(f"{base}_stc.h5").data, fit.to_stc(full=True).data
    )
    courses = pd.read_csv(f"{base}_timecourses.tsv", sep="\t")
    assert_allclose(courses["time_s"], fit[0].times)
    assert_allclose(courses["source_2_nAm"], 1e9 * fit[1].amplitude, rtol=1e-5)
    assert "*_dipoles.*" in (out / ".bidsignore").read_text()
    assert "[3/3] sub-03: 2 done" in capsys.readouterr().out
    assert "mne-altproj" in (out / "dataset_description.json").read_text()
    page = (out / "sub-03/sub-03_report.html").read_text("utf-8")
    assert page.count('alt="Evidence for the number of sources"') == 1
    assert (out / "group_report.html").read_text("utf-8").count(
        'alt="Sources and waveforms"'
    ) == 2


def test_reruns(study, no_figures, capsys):
    out, one = study.parent / "out", ("--participant_label", "sub-01")
    assert run(study, *one) == run(study, level="group") == 0
    before = snapshot(out)
    assert run(study, *one) == run(study, level="group") == 0
    assert "1 skipped" in capsys.readouterr().out
    assert run(study, *one, "--n-dipoles", 1) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert snapshot(out) == before
    next(out.rglob("*_stc.h5")).unlink()
    assert run(study, *one) == 0
    assert snapshot(out).keys() == before.keys()
    assert run(study, *one, "--method", "patch", "--overwrite") == 0
    assert len(read_patch_set(next(out.rglob("*_dipoles.h5")))) == 2
    assert run(study, "--participant-label", "02", "--method", "rrmai", "--fixed") == 0
    assert run(study, level="group") == 1
    assert run(study, "--overwrite", level="group") == 0
    assert "not all made with the same" in (out / "group_report.html").read_text(
        "utf-8"
    )


def test_changed_inputs_and_foreign_files(study, no_figures):
    out, one = study.parent / "out", ("--participant_label", "01")
    theirs = out / "sub-01/meg/sub-01_task-aud_desc-tone_dipoles.tsv"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("precious")
    assert run(study, *one) == 1
    assert theirs.read_text() == "precious"
    assert run(study, *one, "--overwrite") == 0
    next(study.rglob("sub-01*rank.json")).write_text('{"meg": 300}')
    assert run(study, *one) == 1
    theirs.write_text(theirs.read_text().replace("\t", ";"))
    with pytest.raises(FileNotFoundError, match="has been changed"):
        bids.run_group(out)
    for folder in (study, study / PIPELINE, study / PIPELINE / "sub-01"):
        with pytest.raises(ValueError, match="holds another data set"):
            bids.run_participants(study, folder)


@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "tail"])
@pytest.mark.parametrize("suffix", ["ave", "cov", "fwd"])
def test_one_bad_file_stops_one_subject(study, no_figures, suffix, damage, capsys):
    path = next(study.rglob(f"sub-01*_{suffix}.fif"))
    contents = path.read_bytes()
    path.write_bytes(
        contents[: {"cut": len(contents) // 2, "tail": -40}.get(damage, 0)]
    )
    if damage == "missing":
        path.unlink()
    assert run(study, "--participant_label", "01", "02", "--n-dipoles", 1) == 1
    error = capsys.readouterr().err
    assert "failed  sub-01" in error and f"_{suffix}.fif" in error
    assert [name[:6] for name in snapshot(study.parent / "out", "*_dipoles.tsv")] == [
        "sub-02"
    ]


def test_selections(study, no_figures):
    out = study.parent / "out"
    with pytest.warns(RuntimeWarning, match="sub-01, sub-02"):
        outcomes = bids.run_participants(
            study,
            out,
            sessions="ses-a",
            tasks=["vis"],
            ch_types="grad",
            tmin=0.01,
            tmax=0.03,
        )
    assert [o.name for o in outcomes if o.status == "done"] == ["sub-03_ses-a_task-vis"]
    fit = read_dipole_set(next(out.rglob("*_dipoles.h5")))
    assert (len(fit._record.ch_names), len(fit[0].times)) == (204, 21)
    for options, cause in [
        ({"conditions": "beep"}, r"Choose among \['tone'\]"),
        ({"tmax": 150}, "data run from 0 to 0.049 s"),
        ({"ch_types": "eeg"}, "no eeg channel"),
        ({"noise_cov": "emptyroom"}, "covariance .* is missing"),
        ({"participants": "../x"}, "no such subject"),
    ]:
        with pytest.warns(RuntimeWarning, match=cause):
            bids.run_participants(study, out, **{"participants": "01", **options})
    cov = next(study.rglob("sub-01*cov.fif"))
    shutil.copy(cov, cov.with_name("sub-01_task-noise_proc-clean_cov.fif"))
    with pytest.warns(RuntimeWarning, match="several kinds"):
        bids.run_participants(study, out, participants="01")
    assert run(study, "--participant_label", "01", "--noise-cov", "emptyroom") == 0


@pytest.mark.slow
def test_awkward_condition_names(head, free, fixed, tmp_path, monkeypatch):
    names = [
        "aud/left",
        "aud_left",
        "Aud_Left",
        "<b>x</b>",
        "=1+1",
        "Gehör",
        "../..",
        "a\tb",
        "=1+1",
        "słuch 聴",
    ]
    sims, made = simulate(head.info, fixed, names), []
    study, out = tmp_path / "bids", tmp_path / "out"
    write_subject(study, "01", [sim.evoked for sim in sims], free, sims[0].noise_cov)
    make = _fitter.make_ap_operator
    monkeypatch.setattr(
        _fitter, "make_ap_operator", lambda *a, **k: made.append(1) or make(*a, **k)
    )
    for module, drawing in {
        "viz._report": ["add_figure", "DipoleSet.plot", "plot_fields"],
        "bids._group_report": ["add_figure"],
    }.items():
        for name in drawing:
            monkeypatch.setattr(f"mne_altproj.{module}.{name}", lambda *_, **__: None)
    assert run(study, "--n-dipoles", 1) == run(study, level="group") == 0
    assert len(made) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bids", "out"]
    assert len(
        {path.name.lower() for path in (out / "sub-01/meg").iterdir()}
    ) == 6 * len(names)
    with (out / "group_dipoles.tsv").open(encoding="utf-8", newline="") as file:
        cells = [row["condition"] for row in csv.DictReader(file, delimiter="\t")]
    names[-2] += " (2)"
    assert sorted(cell.removeprefix("'") for cell in cells) == sorted(names)
    assert "'=1+1" in cells
    assert run(study, "--n-dipoles", 1, "--condition", names[-1]) == 0
    for path in out.rglob("*.html"):
        page = path.read_text("utf-8")
        assert (
            "<b>x</b>" not in page
            and "&lt;b&gt;x&lt;/b&gt;" in page
            and "Gehör" in page
        )


@pytest.mark.slow
def test_eeg_in_a_sphere(tmp_path, no_figures):
    info = datasets.load_template("eeg").info
    sphere = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(pos=30.0, sphere=sphere, exclude=30.0)
    forward = mne.make_forward_solution(info, None, src, sphere)
    sim = simulate_dipoles(info, forward, 1, snr=20, random_state=0)
    write_subject(tmp_path / "bids", "01", [sim.evoked], None, sim.noise_cov)
    assert run(tmp_path / "bids", "--sphere") == 0
    fit = read_dipole_set(next(tmp_path.rglob("*_dipoles.h5")))
    assert localization_error(sim.dipoles, fit) < 0.006


def test_files_outside_bids(head, pristine, tmp_path, capsys, no_figures):
    folder = pristine[0] / PIPELINE / "sub-02/meg"
    ave, fwd, cov = (
        str(next(folder.glob(f"*_{s}.fif"))) for s in ("ave", "fwd", "cov")
    )
    command = ["fit", ave, "--fwd", fwd, "--out", str(tmp_path / "a [b]")]
    assert main(command) == 1
    assert "without a noise covariance" in capsys.readouterr().err
    assert main([*command, "--cov", cov]) == 0
    fit = read_dipole_set(next(tmp_path.rglob("*_dipoles.h5")))
    assert localization_error(pristine[1]["sub-02", "aud"], fit).max() < 1e-6
    assert len(list(tmp_path.rglob("*_report.html"))) == 1


def test_an_average_alone_outside_bids(tmp_path, no_figures):
    subject = Subject()
    subject.ongoing(100, size=2).average().save(ave := tmp_path / "a-ave.fif")
    subject.forward.save(fwd := tmp_path / "a-fwd.fif")
    command = ["fit", ave, "--fwd", fwd, "--tmin", 0.05, "--out", tmp_path]
    assert main(list(map(str, command))) == 0
    fit = read_dipole_set(next(tmp_path.rglob("*_dipoles.h5")))
    assert localization_error(subject.truth, fit).max() < 0.015


def test_the_real_recording(audvis, tmp_path, no_figures):
    evoked, forward, cov = datasets.load_audvis()
    write_subject(tmp_path / "bids", "01", [evoked], forward, cov)
    assert run(tmp_path / "bids", "--tmin", 0.05, "--tmax", 0.15) == 0
    fit = read_dipole_set(next(tmp_path.rglob("*_dipoles.h5")))
    assert_same(fit, apply_ap(evoked, forward, cov, tmin=0.05, tmax=0.15), rtol=1e-3)
