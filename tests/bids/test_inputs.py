"""The App uses the pipeline's ICA and epochs, and stands in for what it lacks."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, datasets, read_dipole_set
from mne_altproj.bids._inputs import read_ica
from mne_altproj.bids._trials import trials_behind
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..helpers import assert_same, ctf_info, thinned
from ..subjects import Subject
from .studies import group_table, run, sidecars, write_subject

pytestmark = pytest.mark.usefixtures("no_figures")


def only_fit(folder):
    (path,) = folder.rglob("*_dipoles.h5")
    return read_dipole_set(path)


@pytest.fixture(scope="module")
def cleaned():
    """Give EEG trials of one source, less a blink; the ICA; a forward; the truth."""
    head = datasets.load_template("eeg")
    forward = thinned(head.forward, 8)
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    sim = simulate_dipoles(
        head.info, fixed, [40], n_times=40, snr=np.inf, random_state=0
    )
    field, rng = np.pad(sim.evoked.data, [(0, 0), (40, 0)]), np.random.default_rng(0)
    data = 1e-6 * (field / field.std() + rng.normal(size=(60, *field.shape)))
    front = np.array([ch["loc"][1] for ch in head.info["chs"]])
    data += 1e-5 * np.exp(30 * front - 3)[:, None] * rng.laplace(size=(60, 1, 80))
    events = np.c_[100 * np.arange(60), np.zeros(60, int), [1] * 20 + [2] * 40]
    with mne.use_log_level("error"):
        epochs = mne.EpochsArray(data, head.info, events, -0.04, {"a/x": 1, "a/y": 2})
        ica = mne.preprocessing.ICA(2, method="infomax", random_state=0).fit(epochs)
        return ica.apply(epochs, exclude=[0]), ica, forward, sim.dipoles


def write_cleaned(root, cleaned, forward):
    epochs, ica = cleaned[:2]
    cov = mne.compute_covariance(epochs, tmax=0, verbose="error")
    folder = write_subject(root, "01", [epochs.average()], forward, cov)
    split = {"split_size": "2MB", "split_naming": "bids", "verbose": "error"}
    epochs.save(folder / "sub-01_task-aud_proc-clean_epo.fif", **split)
    ica.save(folder / "sub-01_proc-ica_ica.fif")
    table = "component\ttype\tstatus\n0\tica\tbad\n1\tica\tgood\n"
    (folder / "sub-01_proc-ica_components.tsv").write_text(table)
    return folder


def test_ica_and_epochs_are_used(cleaned, tmp_path):
    epochs, ica, forward, truth = cleaned
    study = tmp_path / "bids"
    folder = write_cleaned(study, cleaned, forward)
    next(folder.glob("*_cov.fif")).unlink()
    assert run(study, "--tmin", 0) == 0
    ica = ica.copy()
    ica.exclude = [0]
    expected = apply_ap(epochs, forward, tmin=0, ica=ica)
    assert_same(only_fit(tmp_path), expected, rtol=1e-3)
    assert localization_error(truth, expected).max() < 1e-6
    assert "epochs2" in sidecars(study)[0]["Inputs"]
    assert group_table(study)["nave"].tolist() == [60]
    assert run(study, "--tmin", 0, "--ignore", "ica", "--overwrite") == 0
    assert "EEG rank" in sidecars(study)[0]["FailedChecks"]
    assert "ica=" not in str(sidecars(study)[0]["Warnings"])


def test_the_table_of_components(cleaned, tmp_path):
    cleaned[1].save(path := tmp_path / "a_ica.fif")
    table = tmp_path / "a_components.tsv"
    table.write_text("component\tstatus\r\n0\tgood\r\n1\tbad\r\n\t\r\n", "utf-16")
    assert read_ica(path, table).exclude == [1]
    # The pipeline removes only what is exactly "bad".
    table.write_text("component\tstatus\n0\tbad\n1\tn/a\n2\t\n3\tBad\n4\tbad \n")
    with pytest.warns(RuntimeWarning, match="component 3, 4 is not exactly"):
        assert read_ica(path, table).exclude == [0]
    table.write_text("component;status\n0;bad\n")
    with pytest.raises(ValueError, match="needs tabs"):
        read_ica(path, table)


def test_trials_are_found_from_the_data(cleaned):
    epochs = cleaned[0]
    some = epochs[[23, 24, 30, 31, 50]]
    assert_allclose(trials_behind(some.average(), epochs).get_data(), some.get_data())
    with pytest.warns(RuntimeWarning, match="not of the epochs"):
        assert trials_behind(epochs.average(), some) is None
    contrast = mne.combine_evoked([epochs[x].average() for x in "xy"], [1, -1])
    trials = trials_behind(contrast, epochs)
    assert len(trials) == 13
    assert_allclose(trials.average().data, contrast.data, atol=1e-15)
    noise = [x.get_data().var(axis=0, ddof=1).mean() for x in (trials, epochs)]
    assert noise[0] == pytest.approx(noise[1], rel=0.1, abs=0)


@pytest.mark.parametrize("renamed", [False, True])
def test_more_trials_than_values(renamed):
    codes = np.arange(3000) % 7 // 6
    data = np.random.default_rng(0).normal(size=(3000, 4, 20))
    events, info = np.c_[range(3000), 0 * codes, codes], mne.create_info(4, 100, "eeg")
    epochs = mne.EpochsArray(data, info, events, 0, {"standard": 0, "deviant": 1})
    evoked = epochs["deviant"].average()
    evoked.comment = "rare" if renamed else evoked.comment
    assert_allclose(trials_behind(evoked, epochs).get_data(), data[codes == 1])
    with pytest.warns(RuntimeWarning, match="too many trials to tell"):
        assert trials_behind(epochs[:200].average(), epochs) is None


@pytest.mark.parametrize("reference", [["P9", "P10"], ["Cz"]])
def test_any_reference_passes_with_the_pipelines_rank(tmp_path, reference):
    subject = Subject()
    epochs = subject.epochs(40).set_eeg_reference(reference)
    cov = mne.compute_covariance(epochs, tmax=0, rank="info", verbose="error")
    write_subject(tmp_path / "bids", "01", [epochs.average()], subject.forward, cov)
    assert run(tmp_path / "bids", "--tmin", 0.05) == 0
    assert sidecars(tmp_path / "bids")[0]["Warnings"] == []


def test_a_study_without_forwards_gets_the_template(cleaned, tmp_path, capsys):
    write_cleaned(tmp_path / "bids", cleaned, None)
    assert run(tmp_path / "bids", "--tmin", 0, "--fixed") == 0
    assert "template head stands in" in capsys.readouterr().err
    assert localization_error(cleaned[3], only_fit(tmp_path)).max() < 0.01
    assert group_table(tmp_path / "bids")["x_mni_mm"].notna().all()


@pytest.mark.slow
def test_a_sphere_models_ctf_compensation(tmp_path):
    """Reference sensors near the head, of which each channel loses a part."""
    info = ctf_info()
    info = mne.pick_info(info, np.arange(0, len(info["chs"]), 3))
    names, references = info["ch_names"], info["ch_names"][::12]
    for ch in info["chs"]:
        ch["cal"] = ch["range"] = 1.0
        if ch["ch_name"] in references:
            ch.update(kind=FIFF.FIFFV_REF_MEG_CH, coil_type=FIFF.FIFFV_COIL_CTF_REF_MAG)
    rows = [name for name in names if name not in references]
    shape = len(rows), len(references)
    weights = np.random.default_rng(0).normal(0, 0.3, shape)
    matrix = {"nrow": shape[0], "ncol": shape[1], "data": weights}
    info["comps"].append(
        {
            "ctfkind": 0x47334252,  # "G3BR"
            "kind": 3,
            "save_calibrated": True,
            "rowcals": np.ones(shape[0]),
            "colcals": np.ones(shape[1]),
            "data": matrix | {"row_names": rows, "col_names": references},
        }
    )
    raw = mne.io.RawArray(np.zeros((len(names), 2)), info)
    info = raw.apply_gradient_compensation(3).info
    sphere = mne.make_sphere_model("auto", "auto", info)
    pos = sphere["r0"] + [0.041, 0.002, 0.033]
    dipole = mne.Dipole([0], [pos], [1e-7], [[0, 1, 0]], [100])
    forward = mne.make_forward_dipole(dipole, sphere, info)[0]
    data = np.zeros((len(names), 1))
    data[np.isin(names, rows)] = 1e-7 * forward["sol"]["data"]
    cov = mne.make_ad_hoc_cov(info)
    write_subject(tmp_path / "bids", "01", [mne.EvokedArray(data, info)], None, cov)
    assert run(tmp_path / "bids", "--sphere", "--n-dipoles", 1, "--refine") == 0
    assert np.linalg.norm(only_fit(tmp_path)[0].pos[0] - pos) < 1e-4
