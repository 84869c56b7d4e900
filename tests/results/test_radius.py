"""Each source's 95% radius: what it holds, and where it shows."""

import numpy as np
import pytest
from matplotlib.patches import Circle
from numpy.testing import assert_allclose

from mne_altproj import apply_ap, make_ap_operator, read_dipole_set, refine_dipoles
from mne_altproj.simulation import localization_error

from ..subjects import WINDOW, Subject


def radii(fit):
    return fit.to_data_frame()["radius_95_mm"].to_numpy()


@pytest.fixture(scope="module")
def case():
    subject = Subject()
    evoked = subject.epochs(20).average()
    return subject, evoked, apply_ap(evoked, subject.forward, subject.cov, **WINDOW)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The position of source")
def test_it_holds_the_source_and_shrinks_with_the_noise():
    subject = Subject()
    op, medians = make_ap_operator(subject.info, subject.forward, subject.cov), []
    for n_trials in (3, 100):
        averages = (subject.epochs(n_trials).average() for _ in range(12))
        fits = [apply_ap(evoked, op, None, 2, **WINDOW) for evoked in averages]
        errors = [1e3 * localization_error(fit, subject.truth) for fit in fits]
        found = np.array(list(map(radii, fits)))
        assert np.mean(errors <= found) > 0.85
        medians.append(np.median(found))
    assert medians[1] < min(medians[0], 15)


def test_it_shows_everywhere(case, tmp_path):
    subject, evoked, fit = case
    first, second = radii(fit)
    assert f"95% radius {first:.0f}, {second:.0f} mm" in repr(fit)
    assert radii(fit[::-1]).tolist() == [second, first]
    circles = [x for x in fit.plot().axes[0].patches if isinstance(x, Circle)]
    assert_allclose([circle.radius for circle in circles], [first, second], rtol=0.01)
    fit.save(tmp_path / "a-dip.h5")
    assert radii(read_dipole_set(tmp_path / "a-dip.h5")).tolist() == [first, second]
    refined = refine_dipoles(fit, evoked, subject.cov, subject.sphere)
    assert (np.sort(radii(refined)) >= np.sort(radii(fit))).all()


def test_it_is_nan_where_it_is_not_estimated(case):
    subject, evoked, fit = case
    arguments = evoked, subject.forward, subject.cov
    plain = apply_ap(*arguments, 2, model_error=0, **WINDOW)
    assert np.isnan(radii(plain)).all()
    assert "radius" not in repr(plain)
    more = apply_ap(*arguments, 1, known=fit[0], **WINDOW)
    assert np.isnan(radii(more)).tolist() == [True, False]


def test_a_dipole_in_the_noise_is_too_uncertain_to_report(case):
    subject, evoked, _ = case
    with pytest.warns(RuntimeWarning, match="source . is too uncertain to report"):
        fit = apply_ap(evoked, subject.forward, subject.cov, 3, **WINDOW)
    assert np.sum(radii(fit) > 40) == 1
    assert not fit.checks.set_index("check")["passed"]["radius"]
