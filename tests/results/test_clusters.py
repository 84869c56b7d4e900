"""Clusters are the populations behind many fits."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_altproj import DipoleSet, apply_ap, cluster_dipoles, fit_patch_source, viz
from mne_altproj._numerics.common.clusters import cluster
from mne_altproj.simulation import simulate_dipoles

REACH = 0.02
SOURCES = [[500], [40], [500, 40], [], [500], [200]]


@pytest.fixture(scope="module")
def fits(head, fixed):
    options = {"snr": 20, "equal": "field", "n_times": 10}
    sims = [
        simulate_dipoles(head.info, fixed, x, random_state=i, **options)
        for i, x in enumerate(SOURCES)
    ]
    return [apply_ap(sim.evoked, fixed, sim.noise_cov) for sim in sims]


def test_the_table(fits, fixed):
    table = cluster_dipoles(iter(fits))
    assert list(table) == [*fits[0].to_data_frame(), "fit", "cluster"]
    assert table["fit"].tolist() == [0, 1, 2, 2, 4, 5]
    for number, location in enumerate([200, 500, 40]):
        pos = table[table["cluster"] == number].filter(like="head_mm") / 1e3
        assert len(pos) == sum(location in x for x in SOURCES)
        assert_allclose(pos - fixed["source_rr"][location], 0, atol=1e-7)
    assert cluster_dipoles(fits, max_distance=0.3)["cluster"].max() == 1


def test_nothing_to_group(fits):
    assert cluster_dipoles(fits[2:3])["cluster"].tolist() == [0, 0]
    table = cluster_dipoles([fits[3], fits[3]])
    assert table.empty and {"fit", "cluster", "x_head_mm"} <= set(table)
    assert len(viz.plot_dipole_set([fits[3]]).axes) == 4


def test_patches_beside_dipoles(sim, fixed):
    inputs = sim.evoked, fixed, sim.noise_cov, 2
    table = cluster_dipoles([apply_ap(*inputs), fit_patch_source(*inputs)[1]])
    assert sorted(table["cluster"]) == [1, 1, 2, 2]
    assert table["area_cm2"].isna().tolist() == [True, True, False, False]


def in_another_head(fit, subject, shift):
    """Move a fit's head frame, so that its sources keep their places in the brain."""
    record, dipoles = fit._record, fit.copy()
    for dipole in dipoles:
        dipole.pos[:] += shift
    to_head = record.grid.mri_to_head.copy()
    to_head[:3, 3] += shift
    pos = record.grid.pos + shift
    grid = replace(record.grid, subject=subject, pos=pos, mri_to_head=to_head)
    return DipoleSet(dipoles, replace(record, grid=grid, pos=record.pos + shift))


def test_subjects_are_compared_in_mni_coordinates_if_they_have_them(fits):
    shift = np.array([0, 0, 0.05])
    both = [fits[0], in_another_head(fits[0], "fsaverage", shift)]
    assert cluster_dipoles(both)["cluster"].tolist() == [1, 1]
    dots = viz.plot_dipole_set(both).axes[1].collections[-1].get_offsets()
    assert_allclose(dots[0], dots[1], atol=1e-6)
    with pytest.warns(RuntimeWarning, match="compared in their head frames"):
        table = cluster_dipoles([fits[0], in_another_head(fits[0], "other", shift)])
    assert table["cluster"].tolist() == [0, 0]


def test_the_picture(fits):
    fig = viz.plot_dipole_set(fits)
    assert fig.get_suptitle() == "6 sources of 6 fits, in 2 clusters"
    names = [x.get_text() for x in fig.axes[3].get_yticklabels()]
    assert [x.split()[-2:] for x in names] == [
        ["3", "fits"],
        ["2", "fits"],
        ["1", "source"],
    ]
    assert all(len(ax.collections[-1].get_offsets()) == 6 for ax in fig.axes)


def test_refusals(fits):
    for wrong in (fits[0], list(fits[0]), None, [(None, fits[0])]):
        with pytest.raises(TypeError, match="list of DipoleSet"):
            cluster_dipoles(wrong)
    with pytest.raises(ValueError, match="empty"):
        cluster_dipoles([])
    with pytest.raises(ValueError, match="max_distance, in m"):
        cluster_dipoles(fits, max_distance=20)


def test_two_sources_of_one_fit_are_never_one():
    pos = np.array([[0, 0, 0], [5, 0, 0], [1, 0, 0], [6, 0, 0], [60, 0, 0]]) / 1e3
    labels = cluster(pos, np.array([0, 0, 1, 1, 2]), REACH)
    assert labels[0] == labels[2] != labels[1] == labels[3] != labels[4] == 0


@pytest.mark.parametrize(("apart", "labels"), [(0.019, [1, 1]), (0.021, [0, 0])])
def test_a_pair(apart, labels):
    pos = np.array([[0, 0, 0], [apart, 0, 0]])
    assert cluster(pos, np.arange(2), REACH).tolist() == labels


def test_near_populations_of_unequal_size():
    rng = np.random.default_rng(0)
    kinds = np.repeat([1, 2], [300, 100])
    pos = rng.normal(0, 0.005, (400, 3)) + np.outer(kinds, [0.03, 0, 0])
    assert np.mean(cluster(pos, np.arange(400), REACH) == kinds) > 0.98


@given(
    st.integers(0, 10**6), st.integers(0, 60), st.sampled_from([0, 0.005, 0.02, 0.3])
)
def test_what_holds_for_any_sources(seed, n, reach):
    rng = np.random.default_rng(seed)
    pos, owners = rng.normal(0, 0.02, (n, 3)), rng.integers(1 + n // 2, size=n)
    with warnings.catch_warnings(action="error"):
        labels = cluster(pos, owners, reach)
    sizes = np.bincount(labels)[1:]
    assert (sizes > 1).all() and (np.diff(sizes) <= 0).all()
    for number in range(1, 1 + len(sizes)):
        own = labels == number
        assert len(set(owners[own])) == own.sum()
        assert np.linalg.norm(pos[own][:, None] - pos[own], axis=2).max() < 2 * reach
    assert_array_equal(cluster(pos + 0.25, owners, reach) > 0, labels > 0)
