"""Distances and areas come from the full mesh, and do not cross a fold."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_altproj._methods.patches.numerics.discs import Discs
from mne_altproj._numerics.geometry.cortex import Cortex


def folded_sheet(size, step, every):
    """Sample a square sheet, folded so that its halves lie 1 mm apart."""
    i, j = np.divmod(np.arange(size**2), size)
    x = i - (size - 1) / 2
    points = np.c_[step * np.abs(x), step * j, 0.0005 * np.sign(x)]
    corner = np.flatnonzero((i < size - 1) & (j < size - 1))[:, None]
    tris = np.vstack(
        [corner + np.array(t) for t in ([0, size, 1], [1, size, size + 1])]
    )
    used = np.flatnonzero((i % every == 0) & (j % every == 0))
    normals = np.outer(np.where(x[used] < 0, -1, 1), [0.0, 0, 1])
    return Cortex.sample(points, tris, used, normals), np.c_[step * x, step * j][used]


@pytest.mark.parametrize(
    ("size", "step", "every"), [(41, 0.002, 1), (391, 0.0004, 13), (61, 0.0007, 1)]
)
def test_discs_follow_the_sheet(size, step, every):
    cortex, flat = folded_sheet(size, step, every)
    assert cortex.areas.sum() == pytest.approx((step * (size - 1)) ** 2, rel=0.01)
    radii, fields = [0, 0.02], np.ones((len(flat), 1))
    discs = Discs.build(
        cortex, fields, radii, Discs.plan(cortex, radii, 1), lambda x, _: x
    )
    points = 0
    for disc, centre in enumerate(discs.centre):
        if discs.outline(disc).tolist() == [centre]:
            points += 1
            continue
        apart = np.linalg.norm(flat - flat[centre], axis=1)
        inside = np.isin(np.arange(len(flat)), discs.outline(disc))
        # A path along edges is at most root two times the straight one.
        assert apart[inside].max() <= 0.02 + 1e-9
        assert inside[apart < 0.02 / 1.5].all()
    assert len(flat) == points < len(discs.centre)


@given(st.integers(0, 10**6))
def test_dropped_vertices_leave_their_area_out(seed):
    whole = folded_sheet(21, 0.002, 1)[0]
    centre = whole.pos[np.random.default_rng(seed).integers(len(whole.pos))]
    kept = np.flatnonzero(np.linalg.norm(whole.pos - centre, axis=1) < 0.011)
    part = Cortex.sample(whole.pos, whole.faces, kept, whole.normals[kept])
    assert whole.areas[kept].sum() <= part.areas.sum() * (1 + 1e-9)
    assert part.areas.sum() < 1.8 * whole.areas[kept].sum()
