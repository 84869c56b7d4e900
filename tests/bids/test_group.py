"""The group table holds each present fit once, and says what it lacks."""

import json
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import DipoleSet, bids
from mne_altproj.simulation import simulate_dipoles

from .studies import group_page, group_table, run, sidecars, snapshot, write_subject

pytestmark = pytest.mark.usefixtures("no_figures")
ONE = "--n-dipoles", 1
SAVED = Path(__file__).parents[1] / "data"


@pytest.fixture
def write(tmp_path, sim, free):
    """Give a function that writes a subject with averages of some names."""

    def write(subject, *comments, **options):
        evokeds = [sim.evoked.copy() for _ in comments]
        for evoked, comment in zip(evokeds, comments, strict=True):
            evoked.comment = comment
        arguments = subject, evokeds, free, sim.noise_cov
        return write_subject(tmp_path / "bids", *arguments, **options)

    return write


@pytest.fixture
def study(tmp_path):
    return tmp_path / "bids"


def grouped(share):
    return f"{share:.2f} \xd7 aud/left + {1 - share:.2f} \xd7 aud/right"


def test_grouped_conditions_and_artefacts(study, write):
    for subject, comment in (
        ("01", grouped(0.5)),
        ("02", grouped(0.4)),
        ("03", "aud/left"),
    ):
        ave = next(write(subject, comment).glob("*_ave.fif"))
        for kind in ("ica+eog", "ica+ecg"):
            shutil.copy(ave, ave.with_name(f"sub-{subject}_proc-{kind}_ave.fif"))
    assert run(study, *ONE, "--condition", "aud") == run(study, *ONE) == 0
    assert group_table(study)["condition"].tolist() == ["aud"] * 3
    assert ["lacks a kind" in str(x["Warnings"]) for x in sidecars(study)] == [0, 0, 1]
    assert (
        run(study, *ONE, "--participant-label", "02", "--condition", grouped(0.4)) == 0
    )


def test_fits_that_the_pipeline_has_overtaken(study, write):
    write("01", "a", "b")
    assert run(study, *ONE) == 0
    write("01", "c", "b")
    assert group_table(study)["failed_checks"].str.contains("inputs changed").all()
    assert run(study, *ONE) == 1
    assert group_table(study)["condition"].tolist() == ["c"]
    assert "older than the pipeline" in group_page(study)
    assert len(sidecars(study)) == 3
    assert run(study, *ONE, "--overwrite") == 0
    assert group_table(study)["condition"].tolist() == ["b", "c"]
    assert len(snapshot(study.parent / "out/sub-01/meg")) == 12
    next(write("01", "d", task="new").glob("*task-aud_ave.fif")).unlink()
    assert run(study, *ONE) == 0
    assert group_table(study)["condition"].tolist() == ["d"]


def test_failed_and_forgotten_subjects_are_named(study, write, capsys):
    folders = [write(subject, "a") for subject in ("01", "02", "03", "04")]
    next(folders[1].glob("*_fwd.fif")).write_bytes(b"cut short")
    next(folders[2].glob("*_ave.fif")).unlink()
    assert run(study, *ONE, "--participant-label", "01", "02", "03", "99") == 1
    capsys.readouterr()
    assert run(study, level="group") == 1
    printed, page = capsys.readouterr(), group_page(study)
    assert (
        "sub-02" in printed.err and "sub-03" in printed.err and "sub-04" in printed.out
    )
    assert page.count('class="table-danger"') == 2 and "not been fitted" in page
    assert "sub-99" not in page
    write("02", "a"), write("03", "a")
    assert run(study, *ONE) == run(study, "--overwrite", level="group") == 0
    assert not snapshot(study.parent / "out/logs")


def test_every_entity_keeps_recordings_apart(study, write):
    folder = write("a+b", "tone")
    for path in list(folder.iterdir()):
        head, _, tail = path.name.rpartition("_")
        for entities in ("acq-on", "acq-off", "rec-x"):
            shutil.copy(path, folder / f"{head}_{entities}_{tail}")
        path.unlink()
    shutil.copytree(folder, folder.with_name("eeg"))
    assert run(study, *ONE, "--participant-label", "a+b") == 0
    table = group_table(study)
    assert len(table) == table["cluster"].nunique() == 6
    assert not table[["datatype", "acquisition", "reconstruction"]].duplicated().any()


def test_sources_are_matched_across_subjects(study, head, fixed, free):
    pos, truth = fixed["source_rr"], []
    near = [np.linalg.norm(pos - pos[i], axis=1).argsort()[:4] for i in (40, 500)]
    for i in range(4):
        sources = [near[0][i], near[1][i]][: 2 if i else 1]
        options = {"snr": 15, "equal": "field", "random_state": i}
        sim = simulate_dipoles(head.info, fixed, sources, **options)
        cov = sim.noise_cov.copy()
        cov["data"] = cov["data"] * (100 if i == 3 else 1)
        write_subject(study, f"0{i}", [sim.evoked], free, cov)
        truth.append(1e3 * mne.transforms.apply_trans(head.trans, pos[sources[0]]))
        run(study, "--participant-label", f"0{i}", "--n-dipoles", len(sources))
    rows = group_table(study, name="clusters")
    assert rows["n_found"].tolist() == [4, 3]
    assert [x.split(", ")[0] for x in rows["place"]] == ["midline", "right"]
    assert [x.split(", ")[1] for x in rows["place"]] == rows["cluster_name"].tolist()
    assert rows["n_distrusted"].tolist() == [1, 1]
    assert_allclose(
        rows.loc[0, ["x_mm", "y_mm", "z_mm"]].tolist(), np.mean(truth, 0), 1e-4
    )
    assert_allclose(
        rows.loc[0, "spread_mm"] ** 2, np.trace(np.cov(truth, rowvar=0)), 1e-3
    )
    page = group_page(study)
    assert "3 of 4" in page and page.count('class="table-warning"') == 1
    assert group_table(study)["failed_checks"].dropna().tolist() == ["noise level"] * 2


def test_a_failed_write_keeps_the_old_result(study, write, monkeypatch):
    write("01", "a")
    assert run(study, *ONE) == 0
    before = snapshot(study.parent / "out/sub-01")

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(DipoleSet, "to_stc", full)
    assert run(study, "--overwrite") == 1
    assert snapshot(study.parent / "out/sub-01") == before
    assert len(group_table(study)) == 1


def as_version_1(study, label):
    """Make the one result what version 1 would have written."""
    (path,) = (study.parent / "out").rglob("sub-*_dipoles.json")
    new = json.loads(path.read_text("utf-8"))
    old = json.loads(next(SAVED.glob("v1-bids/**/sub-*.json")).read_text("utf-8"))
    sidecar = {key: new[key] for key in new if key in old} | {"FormatVersion": 1}
    sidecar["Parameters"] = {key: new["Parameters"][key] for key in old["Parameters"]}
    sidecar["Names"]["condition"] = new["Comment"]
    path.write_text(json.dumps(sidecar))
    table = path.with_suffix(".tsv")
    rows = [line.split("\t") for line in table.read_text("utf-8").splitlines()]
    kept = [i for i, name in enumerate(rows[0]) if name in old]
    table.write_text(
        "".join("\t".join(x[i] for i in kept) + "\n" for x in rows), "utf-8"
    )
    next(path.parent.glob("*_timecourses.tsv")).unlink()
    for file in list(path.parent.iterdir()):
        file.rename(file.with_name(file.name.replace("desc-aud", f"desc-{label}")))


def test_a_folder_of_version_1_goes_on(study, write):
    write("01", grouped(0.5))
    run(study, *ONE)
    as_version_1(study, bids._names.labels_of([grouped(0.5)])[0])
    before = snapshot(study.parent / "out/sub-01/meg")
    assert run(study, *ONE) == 0
    assert snapshot(study.parent / "out/sub-01/meg") == before
    fits = [{"participant_id": "sub-01", "condition": grouped(0.5)}]
    (path := study.parent / "out/group_dipoles.json").write_text(
        json.dumps({"Fits": fits})
    )
    assert run(study, level="group") == 0
    assert json.loads(path.read_text()) == {"Fits": fits}
    old = group_table(study)
    assert old["condition"].tolist() == ["aud"]
    assert run(study, *ONE, "--overwrite") == 0
    assert [x["FormatVersion"] for x in sidecars(study)] == [4]
    assert group_table(study)["vertex"].tolist() == old["vertex"].tolist()


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_saved_folders_open(version, study):
    shutil.copytree(SAVED / f"v{version}-bids", study.parent / "out")
    table = group_table(study)
    means = group_table(study, name="measures")["mean_amplitude_nAm"]
    assert means.notna().all() == (version > 1)  # the first has only its table
    (path,) = SAVED.glob(f"v{version}-bids/**/*_dipoles.tsv")
    saved = np.genfromtxt(path, names=True, delimiter="\t", usecols=range(5, 7))
    assert table["condition"].tolist() == ["tone"]
    assert all(table.loc[0, name] == saved[name] for name in saved.dtype.names)
