"""Doubtful inputs warn, and wrong ones get an error that names the cause."""

import mne
import numpy as np
import pytest

from mne_altproj import apply_ap, apply_ap_epochs
from mne_altproj.simulation import move_head, simulate_dipoles

from ..calls import METHODS
from ..helpers import as_epochs, assert_same, full_cov, locations, restricted, with_data


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def test_no_covariance(method, sim, fixed):
    with pytest.warns(RuntimeWarning, match="ad hoc") as caught:
        found = method(sim.evoked, fixed, None, 2)
    assert_same(found, method(sim.evoked, fixed, sim.noise_cov, 2))
    assert found[0].khi2 is None
    assert not found[0].conf
    assert "mne_altproj" not in caught[0].filename


@pytest.mark.filterwarnings("ignore:The noise covariance has too few")
def test_power_outside_the_covariance(sim, fixed):
    cov = full_cov(sim.evoked.info)
    samples = np.linalg.cholesky(cov.data) @ np.random.default_rng(0).normal(
        size=(306, 99)
    )
    few = mne.Covariance(np.cov(samples), cov.ch_names, [], [], 98)
    with pytest.warns(RuntimeWarning, match="outside its subspace.*too few samples"):
        apply_ap(sim.evoked, fixed, few, 2)


@pytest.mark.parametrize(("factor", "nave"), [(1, 100), (0.1, 1), (0.1, 100)])
@pytest.mark.filterwarnings("ignore:The position of source")
def test_baseline_level(head, fixed, factor, nave):
    sim = simulate_dipoles(head.info, fixed, 0, random_state=0)
    evoked = with_data(sim.evoked, factor * sim.evoked.data).shift_time(-0.025)
    evoked.nave = nave
    if factor**2 * nave == pytest.approx(1):
        assert len(apply_ap(evoked, fixed, sim.noise_cov, 1)) == 1
    else:
        with pytest.warns(RuntimeWarning, match="whitened baseline.*wrong nave"):
            apply_ap(evoked, fixed, sim.noise_cov, 1)


def test_another_head_position(sim, fixed):
    moved = move_head(sim.evoked.info, translation=(0, 0.012, 0))
    with pytest.warns(RuntimeWarning, match="head position 12 mm"):
        apply_ap(mne.EvokedArray(sim.evoked.data, moved), fixed, sim.noise_cov, 2)


@pytest.mark.parametrize("moment", [5e-8, 9e-8, 1e-7, 1.1e-7, 3e-7])
def test_cancelling_dipoles(head, moment):
    sphere = mne.make_sphere_model((0.0, 0.0, 0.04), 0.09)
    points = np.array([[0.04, 0, 0.07], [0.042, 0, 0.07], [-0.04, 0, 0.07]])
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)[[1, 1, 1]]})
    forward = mne.make_forward_solution(head.info, None, src, sphere)
    forward = mne.convert_forward_solution(forward, force_fixed=True)
    data = forward["sol"]["data"] @ [[moment], [-moment], [0]]
    evoked = mne.EvokedArray(data, head.info)
    cov = mne.make_ad_hoc_cov(head.info)
    with pytest.warns(RuntimeWarning, match="dipoles 1, 2 nearly cancel"):
        fit = apply_ap(evoked, forward, cov, 2, model_error=0)
    assert sorted(locations(fit, forward)) == [0, 1]  # the far point is no neighbour


def test_stopping_at_max_iter(head, free):
    sim = simulate_dipoles(head.info, free, 3, correlation=0.9, snr=20, random_state=0)
    with pytest.warns(RuntimeWarning, match="stopped at max_iter"):
        fit = apply_ap(sim.evoked, free, sim.noise_cov, 3, search="single", max_iter=1)
    assert (fit.converged, fit.n_iter) == (False, 1)
    assert "not converged" in repr(fit)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite(method, sim, fixed, value):
    name = sim.evoked.ch_names[5]
    evoked, forward, cov = sim.evoked.copy(), fixed.copy(), full_cov(sim.evoked.info)
    evoked.data[5, 3] = forward["sol"]["data"][5] = cov.data[5] = cov.data[:, 5] = value
    for inputs in (
        (evoked, fixed, sim.noise_cov),
        (sim.evoked, forward, sim.noise_cov),
        (sim.evoked, fixed, cov),
    ):
        with pytest.raises(ValueError, match=rf"in channel {name}\."):
            method(*inputs, 2)


@pytest.mark.parametrize(("factor", "cause"), [(0, "all zero"), (1j, "complex")])
def test_unusable_data(method, sim, fixed, factor, cause):
    with pytest.raises(ValueError, match=cause):
        method(with_data(sim.evoked, factor * sim.evoked.data), fixed, sim.noise_cov, 2)


@pytest.mark.parametrize(("factor", "cause"), [(0, "is zero"), (-1, "negative")])
def test_unusable_covariance(sim, fixed, factor, cause):
    cov = sim.noise_cov.copy()
    cov["data"] = factor * cov.data
    with pytest.raises(ValueError, match=cause):
        apply_ap(sim.evoked, fixed, cov, 2)


def test_no_common_channel(method, sim, fixed):
    renamed = sim.evoked.copy().rename_channels(str.lower)
    with pytest.raises(ValueError, match=r"no good MEG or EEG channel in common.*meg"):
        method(renamed, fixed, sim.noise_cov, 2)


@pytest.mark.parametrize("kind", ["bipolar", "current source density"])
def test_derived_eeg(method, both, kind):
    sim = simulate_dipoles(*both, 2, random_state=0)
    evoked = sim.evoked.pick("eeg")
    if kind == "bipolar":
        evoked = mne.set_bipolar_reference(
            evoked, evoked.ch_names[::2], evoked.ch_names[1::2]
        )
    else:
        evoked = mne.preprocessing.compute_current_source_density(
            evoked, (0, 0, 0.04, 0.09)
        )
    with pytest.raises(ValueError, match=kind):
        method(evoked, both[1], sim.noise_cov, 2)


@pytest.mark.parametrize("count", [0, -1, 1.5, 2.0, True, None, "two", 306])
def test_bad_counts(method, sim, fixed, count):
    with pytest.raises((TypeError, ValueError), match=r"n_(dipoles|patches)"):
        method(sim.evoked, fixed, sim.noise_cov, count)


def test_more_sources_than_locations(method, sim, fixed):
    small = restricted(fixed, [s["vertno"][:1] for s in fixed["src"]])
    with pytest.raises(ValueError, match=r"number of locations \(2\)"):
        method(sim.evoked, small, sim.noise_cov, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"search": "best"}, "search must be one of"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"tol": -1}, "tol must be"),
        ({"rank": 70}, "rank must be None"),
        ({"rank": {"MEG": 70}}, "rank must be None"),
        ({"label": "aud-lh"}, "no region aud-lh"),
        ({"label": 3}, "label must be an mne.Label"),
        ({"label": []}, "holds no source"),
        ({"label": mne.Label([10_000], hemi="lh")}, "holds no source"),
        ({"label": mne.Label([0], hemi="lh", subject="sample")}, "of subject 'sample'"),
    ],
)
def test_bad_options(sim, fixed, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        apply_ap(sim.evoked, fixed, sim.noise_cov, 2, **options)


def test_label_on_a_volume(both):
    sim = simulate_dipoles(*both, 1, random_state=0)
    with pytest.raises(ValueError, match="needs a cortical source space"):
        apply_ap(sim.evoked, both[1], sim.noise_cov, 1, label=mne.Label([0], hemi="lh"))


def test_wrong_classes(method, sim, fixed):
    evoked, cov = sim.evoked, sim.noise_cov
    for inputs, cause in [
        ((evoked, cov, fixed), "forward must be Forward.*order of the arguments"),
        ((fixed, evoked, cov), "evoked must be Evoked.*order of the arguments"),
        ((mne.io.RawArray(evoked.data, evoked.info), fixed, cov), "mne.Epochs"),
        (([evoked], fixed, cov), "one condition"),
        ((evoked, "a-fwd.fif", cov), "Read the file"),
    ]:
        with pytest.raises(TypeError, match=cause):
            method(*inputs, 2)


def test_bad_epochs(sim, fixed):
    with pytest.raises(TypeError, match="epochs must be Epochs"):
        apply_ap_epochs(sim.evoked, fixed, sim.noise_cov, 2)
    epochs = as_epochs([sim.evoked, with_data(sim.evoked, 0 * sim.evoked.data)])
    with pytest.raises(ValueError, match="of epoch 1 are all zero"):
        apply_ap_epochs(epochs, fixed, sim.noise_cov, 2)
    with pytest.raises(ValueError, match="n_jobs must be"):
        apply_ap_epochs(epochs[0], fixed, sim.noise_cov, 2, n_jobs=0)
