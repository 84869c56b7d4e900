"""Patches have the true place and size, and MNE accepts what they return."""

import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_altproj import datasets, fit_patch_source, make_ap_operator
from mne_altproj._methods.patches.numerics import discs
from mne_altproj.simulation import (
    earth_movers_distance,
    extent_errors,
    localization_error,
    simulate_dipoles,
    simulate_patches,
)

from ..helpers import AUDITORY, restricted


@pytest.fixture(scope="module")
def op(head):
    return make_ap_operator(head.info, head.forward, mne.make_ad_hoc_cov(head.info))


def simulate(head, areas, seed=0, **options):
    options = {"snr": 20, "equal": "field", "random_state": seed, **options}
    return simulate_patches(head.info, head.forward, areas, **options)


def is_connected(label, src):
    from scipy.sparse.csgraph import connected_components

    side = src[label.hemi == "rh"]
    links = mne.spatial_tris_adjacency(side["tris"]).tocsr()
    members = np.isin(np.arange(side["np"]), label.vertices)
    members |= links @ members > 0  # a decimated mesh has a vertex between neighbours
    return connected_components(links[members][:, members])[0] == 1


@pytest.mark.filterwarnings("ignore:The maximum current magnitude")
@pytest.mark.filterwarnings("ignore:A patch of .* current density")
def test_focal_and_extended_sources_together(head, op):
    sim = simulate(head, [6e-4, 0], seed=1)
    stc, patches = fit_patch_source(sim.evoked, op)
    overlap, error = extent_errors(sim.labels, [p.label for p in patches], head.forward)
    assert len(patches) == 2
    assert overlap[0] > 0.5 and overlap[1] == 1
    assert abs(error[0]) < 3e-4
    assert sorted(p.radius for p in patches) == [0, pytest.approx(0.0138, abs=0.004)]
    assert [p.rank for p in patches] == [1, 1]
    assert localization_error(sim.dipoles, [p.dipole for p in patches]).max() < 0.006

    field = mne.apply_forward(head.forward, stc, sim.evoked.info).data
    assert_allclose(field, patches.predict(sim.evoked).data, atol=1e-5 * field.max())
    labels = [patch.label for patch in patches]
    courses = mne.extract_label_time_course(stc, labels, head.forward["src"], "mean")
    for patch, course in zip(patches, courses, strict=True):
        assert abs(np.corrcoef(course, patch.dipole.amplitude)[0, 1]) > 0.999
        assert is_connected(patch.label, head.forward["src"])
    assert np.count_nonzero(stc.data.any(axis=1)) == sum(map(len, labels))
    assert_allclose(
        patches.to_data_frame()["area_cm2"], [1e4 * p.area for p in patches]
    )


@pytest.mark.parametrize("count", [1, "auto"])
@pytest.mark.filterwarnings("ignore:The residual's chi-square")
def test_rank_two(head, op, count):
    sim, src = simulate(head, [8e-4], patch_rank=2), head.forward["src"]
    stc, patches = fit_patch_source(sim.evoked, op, None, count)
    coherent = fit_patch_source(sim.evoked, op, None, 1, patch_rank=1)[1]
    assert [p.rank for p in (*patches, *coherent)] == [2, 1]
    assert np.linalg.matrix_rank(stc.data[stc.data.any(axis=1)]) == 2
    assert is_connected(patches[0].label, src)
    assert earth_movers_distance(sim.stc, stc, src) < 0.002
    assert patches.gof > 98 > coherent.gof + 5


def test_forced_rank(head, op):
    sim = simulate(head, [5e-4])
    assert fit_patch_source(sim.evoked, op, None, 1, patch_rank=2)[1][0].rank == 2


def test_discs_are_built_once(head, op, monkeypatch):
    sim = simulate(head, [5e-4])
    first = fit_patch_source(sim.evoked, op, None, 1)[0]
    monkeypatch.delattr(discs.Discs, "build")
    again = fit_patch_source(sim.evoked, pickle.loads(pickle.dumps(op)), None, 1)[0]
    assert_allclose(again.data, first.data)


@pytest.mark.slow
def test_outlines_beat_discs(head, op):
    overlaps = []
    for seed in range(5):
        sim = simulate(head, [5e-4], seed)
        fits = (
            fit_patch_source(sim.evoked, op, None, 1, outline=x)[1]
            for x in (False, True)
        )
        overlaps.append(
            [extent_errors(sim.labels, [f[0].label], head.forward)[0][0] for f in fits]
        )
    disc, outline = np.median(overlaps, axis=0)
    assert outline > max(disc, 0.8)


def test_a_label_and_dropped_vertices(head, op):
    sim = simulate(head, [6e-4])
    true = sim.labels[0]
    half = mne.Label(true.vertices[::2], hemi=true.hemi)
    side = head.forward["src"][true.hemi == "rh"]["vertno"]
    rest = mne.Label(np.setdiff1d(side[:400], true.vertices), hemi=true.hemi)
    with pytest.warns(RuntimeWarning, match="current density"):  # no piece is so large
        stc, patches = fit_patch_source(sim.evoked, op, None, 1, label=[half, rest])
    assert patches.gof > 90
    assert len(stc.data) == head.forward["nsource"]
    assert set(patches[0].label.vertices) <= set(half.vertices) | set(rest.vertices)
    around = np.union1d(true.vertices, side[::2])
    sparse = restricted(
        head.forward, [around[: len(around) * (h == true.hemi)] for h in ("lh", "rh")]
    )
    patch = fit_patch_source(sim.evoked, sparse, sim.noise_cov, 1)[1][0]
    assert patch.label.hemi == true.hemi
    assert localization_error(sim.dipoles, [patch.dipole]) < 0.005


def test_an_oct_space_with_stored_distances(head):
    options = {"subjects_dir": head.subjects_dir, "add_dist": "patch"}
    src = mne.setup_source_space(head.subject, "oct4", **options)
    sphere = mne.make_sphere_model((0.0, 0.01, 0.04), 0.1)
    free = mne.make_forward_solution(head.info, head.trans, src, sphere)
    fixed = mne.convert_forward_solution(free, force_fixed=True)
    sim = simulate_dipoles(head.info, fixed, [100], snr=30, random_state=0)
    stcs = [fit_patch_source(sim.evoked, f, sim.noise_cov, 1)[0] for f in (free, fixed)]
    assert_allclose(stcs[0].data, stcs[1].data, rtol=1e-4)
    assert np.flatnonzero(stcs[0].data.any(axis=1)).tolist() == [100]


def test_noise_gives_no_patch(head, op):
    sim = simulate(head, [])
    stc, patches = fit_patch_source(sim.evoked, op)
    assert (patches, stc.data.any(), len(patches.to_data_frame())) == ([], False, 0)
    assert len(patches.plot().axes) == 7


def test_refusals(head, fixed, sim, both, monkeypatch):
    volume = simulate_dipoles(*both, 1, random_state=0)
    with pytest.raises(ValueError, match=r"cortical source space.*apply_ap"):
        fit_patch_source(volume.evoked, both[1], volume.noise_cov, 1)
    for options, cause in [
        ({"radii": [0, 5, 10]}, "radii, in m"),
        ({"radii": []}, "list of radii"),
        ({"patch_rank": 2, "radii": [0]}, "no parts"),
        ({"patch_rank": 3}, "patch_rank must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit_patch_source(sim.evoked, fixed, sim.noise_cov, 1, **options)
    with pytest.raises(ValueError, match="combinations"):
        fit_patch_source(sim.evoked, fixed, sim.noise_cov, 4, search="exhaustive")
    monkeypatch.setattr(discs, "MAX_BYTES", 1e6)
    with pytest.raises(ValueError, match="dictionary would take over"):
        fit_patch_source(sim.evoked, fixed, sim.noise_cov, 1)


def test_measures(head):
    sim, src = simulate(head, [3e-4, 7e-4]), head.forward["src"]
    assert_allclose(
        extent_errors(sim.labels, sim.labels[::-1], head.forward), [[1, 1], [0, 0]]
    )
    assert np.isnan(extent_errors(sim.labels, [], head.forward)).all()
    a, b = (mne.SourceEstimate(np.ones((1, 1)), [[v], []], 0, 1) for v in (0, 9))
    apart = np.linalg.norm(src[0]["rr"][0] - src[0]["rr"][9])
    assert earth_movers_distance(a, 3 * b, src) == pytest.approx(apart)
    clean = simulate(head, [3e-4], snr=np.inf)
    field = mne.apply_forward(head.forward, clean.stc, clean.evoked.info).data
    assert_allclose(field, clean.evoked.data, atol=1e-5 * field.max())


def test_one_patch_in_each_temporal_lobe(audvis):
    evoked, forward, cov = datasets.load_audvis(source_space="cortex")
    patches = fit_patch_source(evoked.crop(0.05, 0.15), forward, cov)[1]
    assert sorted(patch.label.hemi for patch in patches) == ["lh", "rh"]
    assert localization_error(AUDITORY, [p.dipole for p in patches]).max() < 0.015


def test_the_residual_is_what_the_patches_leave(fixed, sim):
    inputs = sim.evoked, fixed, sim.noise_cov, 2
    _, patches, residual = fit_patch_source(*inputs, radii=[0], return_residual=True)
    assert_allclose(
        residual.data + patches.predict(sim.evoked).data, sim.evoked.data, atol=1e-20
    )
