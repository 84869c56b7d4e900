"""Saving is lossless and safe, and every format version stays readable."""

import shutil
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_altproj import (
    apply_ap,
    bids,
    fit_patch_source,
    read_dipole_set,
    read_patch_set,
)
from mne_altproj._results import hdf5

SAVED = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def fit(sim, free):
    evoked = sim.evoked.copy()
    evoked.comment = "Gehör/links"
    return apply_ap(evoked, free, sim.noise_cov, 2)


def contents(fit):
    record = {**vars(fit._record), "grid": vars(fit._record.grid)}
    del record["unmixing"]  # only the BIDS App reads it, straight after the fit
    record["response"] = vars(record["response"])
    record["findings"] = fit.checks.to_csv()
    return [record, [vars(dipole) for dipole in fit]]


@pytest.mark.parametrize("kind", [str, Path])
def test_round_trip(sim, fit, tmp_path, kind):
    path = kind(tmp_path / "mon été-dip.h5")
    fit.save(path)
    read = read_dipole_set(path)
    assert mne.utils.object_diff(contents(read), contents(fit)) == ""
    assert_array_equal(read.predict(sim.evoked).data, fit.predict(sim.evoked).data)
    assert_array_equal(read.score_map().data, fit.score_map().data)


def test_nothing_is_lost(fit, tmp_path, monkeypatch):
    path = tmp_path / "a-dip.h5"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        fit.save(path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(hdf5, "_write_group", lambda *_: 1 / 0)
        fit.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    fit.save(path, overwrite=True)
    assert len(read_dipole_set(path)) == 2


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
def test_a_file_cut_short(fit, tmp_path, share):
    path = tmp_path / "a-dip.h5"
    fit.save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        read_dipole_set(path)


def test_other_files(fit, tmp_path):
    path = tmp_path / "a-dip.h5"
    with pytest.raises(FileNotFoundError, match="no file"):
        read_dipole_set(path)
    fit.save(path)
    with h5py.File(path, "a") as file:
        file.attrs["version"] = hdf5.VERSION + 1
    with pytest.raises(ValueError, match="Upgrade mne-altproj"):
        read_dipole_set(path)
    h5py.File(path, "w").close()
    with pytest.raises(ValueError, match=r"not from DipoleSet\.save"):
        read_dipole_set(path)


def test_patches_round_trip(sim, fixed, tmp_path):
    stc, patches = fit_patch_source(sim.evoked, fixed, sim.noise_cov)
    patches.save(tmp_path / "a-patch.h5")
    read = read_patch_set(tmp_path / "a-patch.h5")
    assert_array_equal(read.to_stc().data, stc.data)
    assert read.to_data_frame().equals(patches.to_data_frame())
    assert read.evidence.equals(patches.evidence)
    with pytest.raises(ValueError, match="Use read_patch_set"):
        read_dipole_set(tmp_path / "a-patch.h5")


def test_files_of_version_1(tmp_path):
    """Each holds a fit to one simulated source, at this place."""
    truth = [-26.7, 1.8, 24.5]
    dipoles, patches = (
        read_dipole_set(SAVED / "v1-dip.h5"),
        read_patch_set(SAVED / "v1-patch.h5"),
    )
    for fit in (dipoles, patches):
        table = fit.to_data_frame()
        assert_allclose(table.filter(like="head_mm"), [truth], atol=1)
        assert fit.evidence["accepted"].tolist() == [True, True, False]
        assert fit.to_stc().shape[1] == 5
        assert fit.plot().axes
    assert 0 < dipoles[0].conf["depth"][0] < 1e-3
    bids.run_group(out := shutil.copytree(SAVED / "v1-bids", tmp_path / "out"))
    row = (out / "group_dipoles.tsv").read_text().splitlines()[1].split("\t")
    assert_allclose(list(map(float, row[4:7])), truth, atol=1)


def test_a_version_1_file_under_mnes_suffix(tmp_path):
    fit = read_dipole_set(shutil.copy(SAVED / "v1-dip.h5", tmp_path / "old.dip"))
    assert fit.checks.empty
    assert fit.gof == pytest.approx(fit._record.gof)
    fit.save(tmp_path / "new-dip.h5")
    assert read_dipole_set(tmp_path / "new-dip.h5").gof == fit.gof


def test_files_of_version_2():
    """Each holds two simulated sources in the wrong noise, less the first of them."""
    for fit in (
        read_dipole_set(SAVED / "v2-dip.h5"),
        read_patch_set(SAVED / "v2-patch.h5"),
    ):
        assert_allclose(
            fit.to_data_frame().filter(like="head_mm"), [[-21, -6, 109]], atol=1
        )
        assert fit.checks.query("not passed")["check"].tolist() == ["noise level"]
        assert fit.gof == pytest.approx(50, abs=5)
        assert fit.to_stc(full=True).shape == (22, 12)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_radius_of_saved_files(version):
    table = read_dipole_set(SAVED / f"v{version}-dip.h5").to_data_frame()
    assert table["radius_95_mm"].isna().all() == (version < 3)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_posterior_of_saved_files(version):
    dipoles = read_dipole_set(SAVED / f"v{version}-dip.h5")
    patches = read_patch_set(SAVED / f"v{version}-patch.h5")
    values = [
        *dipoles.to_data_frame()["probability"],
        dipoles.probability_map().data.sum(),
    ]
    for fit in (dipoles, patches):
        values += [
            fit.p_response,
            fit.widespread_fraction,
            fit.residual_variance["eeg"],
        ]
    assert (np.isnan(values) == (version < 4)).all()
    assert ("response" in repr(dipoles)) == (version >= 4)


@pytest.mark.parametrize("version", [3, 4])
def test_saved_patches(version):
    """It holds one simulated source, as the dipoles' file of that version does."""
    patches = read_patch_set(SAVED / f"v{version}-patch.h5").to_data_frame()
    dipoles = read_dipole_set(SAVED / f"v{version}-dip.h5").to_data_frame()
    assert_allclose(
        patches.filter(like="head_mm"), dipoles.filter(like="head_mm"), 0.01
    )


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_error_bars_of_saved_patches(version):
    patches = read_patch_set(SAVED / f"v{version}-patch.h5")
    columns = ["area_low_cm2", "area_high_cm2", "radius_95_mm", "probability"]
    assert (patches.to_data_frame()[columns].isna() == (version < 4)).all(axis=None)
