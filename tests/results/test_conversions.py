"""Results follow the user's changes, and MNE takes them."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_altproj import (
    DipoleSet,
    PatchSet,
    apply_ap,
    apply_rrmai,
    fit_patch_source,
    read_dipole_set,
    read_patch_set,
    refine_dipoles,
)
from mne_altproj.simulation import (
    localization_error,
    simulate_dipoles,
    simulate_patches,
)

from ..helpers import moments, positions, whitened
from ..subjects import WINDOW, Subject


@pytest.fixture(params=["dipoles", "patches"])
def fit(request, sim, fixed):
    if request.param == "dipoles":
        return apply_ap(sim.evoked, fixed, sim.noise_cov)
    return fit_patch_source(sim.evoked, fixed, sim.noise_cov, radii=[0, 0.02])[1]


def dipoles_of(fit):
    return [getattr(source, "dipole", source) for source in fit]


def test_everything_follows_the_list(fit, sim, fixed, tmp_path):
    whole = fit.copy()
    assert type(whole) is type(fit[:1]) is type(fit) in (DipoleSet, PatchSet)
    fit.pop(0)
    dipoles_of(fit)[0].crop(0.01, 0.03)
    evoked = sim.evoked.copy().crop(0.01, 0.03)
    fit.save(tmp_path / "a.h5")
    read = read_patch_set if isinstance(fit, PatchSet) else read_dipole_set
    for each in (fit, read(tmp_path / "a.h5")):
        field = mne.apply_forward(fixed, each.to_stc(full=True), evoked.info)
        assert_allclose(each.predict(evoked).data, field.data, atol=1e-17)
        data, model = (whitened(x, fixed, sim.noise_cov)[1] for x in (evoked, field))
        gof = 100 * (1 - np.sum((data - model) ** 2) / np.sum(data**2))
        assert each.gof == pytest.approx(gof, abs=1e-3)
        assert each.to_data_frame()["model_gof_percent"].tolist() == [each.gof]
        assert f"10 to 30 ms, gof {gof:.1f}%" in repr(each)
        assert each.plot().axes
    assert (len(whole), whole.gof > 95, whole[:0].gof) == (2, True, pytest.approx(0))
    assert len(dipoles_of(whole)[1].times) == 50


@pytest.mark.parametrize("ending", [".dip", ".bdip"])
def test_mnes_files(fit, tmp_path, ending):
    fit.save(path := tmp_path / f"a{ending}")
    read = mne.read_dipole(path)
    for k, dipole in enumerate(dipoles_of(fit)):
        assert_allclose(read.times[k::2], dipole.times, atol=1e-6)
        assert_allclose(read.pos[k::2], dipole.pos, atol=1e-5)
        assert_allclose(moments(read)[k::2], moments(dipole), atol=2e-11)
    with pytest.raises(FileExistsError):
        fit.save(path)
    with pytest.raises(ValueError, match=r"mne\.read_dipole"):
        read_dipole_set(path)
    with pytest.raises(ValueError, match="empty fit"):
        fit[:0].save(path, overwrite=True)


def test_a_full_estimate_morphs_in_place(head):
    sim = simulate_dipoles(head.info, head.forward, [700], snr=10, random_state=0)
    stc = apply_ap(sim.evoked, head.forward, sim.noise_cov, 1).to_stc(full=True)
    options = {"spacing": [np.arange(10242)] * 2, "subjects_dir": head.subjects_dir}
    morphed = mne.compute_source_morph(stc, subject_to=head.subject, **options).apply(
        stc
    )
    hit = np.flatnonzero(morphed.lh_data.any(axis=1))
    apart = head.forward["src"][0]["rr"][hit] - sim.dipoles[0].pos[0]
    assert len(hit) and np.linalg.norm(apart, axis=1).max() < 0.02
    assert not morphed.rh_data.any()


def test_a_full_estimate_is_a_volume(both):
    sim = simulate_dipoles(*both, 2, snr=20, equal="field", random_state=3)
    fit = apply_ap(sim.evoked, both[1], sim.noise_cov, 2)
    nifti = fit.to_stc(full=True).as_volume(both[1]["src"])
    image = nifti.get_fdata()
    pos = mne.transforms.apply_trans(nifti.affine, np.argwhere(image.any(axis=-1)))
    assert localization_error(fit, pos / 1e3).max() < 1e-6
    found = sorted(image[image.any(axis=-1)], key=np.linalg.norm, reverse=True)
    assert_allclose(found, [dipole.amplitude for dipole in fit], rtol=1e-5)
    assert fit.to_stc(vector=True, full=True).shape == (both[1]["nsource"], 3, 50)


def test_refinement_says_what_it_is():
    subject = Subject()
    evoked, model = subject.epochs().average(), (subject.forward, subject.cov)
    first = apply_ap(evoked, *model, **WINDOW)
    fit = apply_ap(evoked, *model, known=first[1], **WINDOW)
    refined = refine_dipoles(fit, evoked, subject.cov, subject.sphere)
    assert refined.evidence is None
    assert_array_equal(refined[0].pos, first[1].pos)
    assert_allclose(refined[0].ori, first[1].ori)
    assert 0 < np.linalg.norm(refined[1].pos[0] - first[0].pos[0]) < 0.004
    index = apply_rrmai(evoked, *model, 2, **WINDOW)
    refined = refine_dipoles(index, evoked, subject.cov, subject.sphere)
    assert refined.method == "refined dipoles"
    assert refined.parameters["started_from"] == "rrmai"
    assert "index" not in refined.parameters

    patches = fit_patch_source(evoked, *model, **WINDOW)[1]
    with pytest.raises(TypeError, match=r"\[patch\.dipole for patch in patches\]"):
        refine_dipoles(patches, evoked, subject.cov, subject.sphere)
    points = refine_dipoles(
        dipoles_of(patches), evoked, subject.cov, subject.sphere, **WINDOW
    )
    assert_allclose(positions(points), positions(refined), atol=1e-3)


def test_evidence_counts_merged_patches(head):
    options = {"patch_rank": 2, "snr": 10, "random_state": 0}
    sim = simulate_patches(head.info, head.forward, [6e-4], **options)
    # The two parts lie on facing walls, so they may be said to cancel.
    inputs = sim.evoked, head.forward, sim.noise_cov
    patches = fit_patch_source(*inputs, verbose="error")[1]
    last = patches.evidence.query("accepted").iloc[-1]
    assert (len(patches), last["n_sources"], last["n_discs"]) == (1, 1, 2)
