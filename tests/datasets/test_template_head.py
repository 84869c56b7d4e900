"""The template head under a user's own sensors."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mne_altproj import apply_ap, datasets, make_template_head, refine_dipoles
from mne_altproj.datasets import _fsaverage
from mne_altproj.datasets._coregister import place_template
from mne_altproj.datasets._own_sensors import _report
from mne_altproj.simulation import localization_error, simulate_dipoles


def cap(pos, **fiducials):
    info = mne.create_info(list(pos), 200.0, "eeg")
    montage = mne.channels.make_dig_montage(pos, coord_frame="head", **fiducials)
    with mne.use_log_level("error"):
        return info.set_montage(montage)


@pytest.fixture(scope="module")
def template():
    """Give the template under a cap on its own scalp, and that cap's positions."""
    head = datasets.load_template("eeg")
    return head, head.info.get_montage().get_positions()


@pytest.mark.parametrize("scale", [0.7, 1.1])
@pytest.mark.parametrize("landmarks", ["fiducials", "names", "none"])
def test_size_and_place_are_found(template, scale, landmarks):
    head, known = template
    shift = np.array([0.004, -0.01, 0.03]) * (landmarks != "fiducials")
    pos = {
        name if landmarks != "none" else f"E{i}": scale * at + shift
        for i, (name, at) in enumerate(known["ch_pos"].items())
    }
    keys = ("nasion", "lpa", "rpa") * (landmarks == "fiducials")
    found = place_template(cap(pos, **{key: scale * known[key] for key in keys}))
    assert found.scale == pytest.approx(scale, abs=0.021)
    assert found.distances.mean() < 0.002
    brain = head.forward["source_rr"][::50]
    expected = mne.transforms.apply_trans(head.trans, brain)
    mapped = (
        mne.transforms.apply_trans(found.trans, scale * brain + shift) / found.scale
    )
    # The template's own cap lies a few millimetres from the places of its names.
    most = 0.005 if landmarks == "names" else 0.004
    assert np.linalg.norm(mapped - expected, axis=1).mean() < most


MONTAGES = [x for x in mne.channels.get_builtin_montages() if "artinis" not in x]


def standard(kind, names=None):
    montage = mne.channels.make_standard_montage(kind)
    return mne.create_info(names or montage.ch_names, 1, "eeg").set_montage(montage)


def on_template(info):
    """Return where on the template's scalp the electrodes go, by their names."""
    found = place_template(info)
    pos = np.array([channel["loc"][:3] for channel in info["chs"]])
    mri = mne.transforms.apply_trans(found.trans, pos) / found.scale
    centre = np.array([0, -0.018, 0.005])
    rays = (mri - centre) / np.linalg.norm(mri - centre, axis=1, keepdims=True)
    return centre + rays * _fsaverage.distance_to_scalp(centre, rays)[:, None]


@pytest.mark.parametrize("kind", MONTAGES)
def test_every_montage_is_accepted_in_silence(kind):
    _report(found := place_template(standard(kind)))
    assert 0.8 < found.scale < 1.2
    assert np.median(found.distances) < 0.01


@pytest.mark.parametrize("kind", MONTAGES)
def test_the_same_electrodes_go_to_the_same_place(kind):
    own = mne.channels.make_standard_montage(kind).ch_names
    other = "GSN-HydroCel-256" if kind == "EGI_256" else "fsaverage_1005"
    theirs = mne.channels.make_standard_montage(other).ch_names
    if len(names := [x for x in own if x in theirs]) < len(own) / 2:
        return pytest.skip("no other montage has these electrodes")
    apart = on_template(standard(kind, names)) - on_template(standard(other, names))
    assert np.linalg.norm(apart, axis=1).mean() < 0.01


@pytest.mark.parametrize("degrees", [0, 90, 180])
@pytest.mark.parametrize("kind", ["biosemi128", "GSN-HydroCel-128", "easycap-M10"])
def test_a_numbered_cap_without_fiducials(kind, degrees):
    info = standard(kind)
    turn = Rotation.from_euler("z", degrees, degrees=True)
    pos = {x["ch_name"]: turn.apply(x["loc"][:3]) - [0, 0, 0.04] for x in info["chs"]}
    if degrees:
        with pytest.raises(ValueError, match="where their names say"):
            place_template(cap(pos))
    else:
        assert_allclose(on_template(cap(pos)), on_template(info), atol=0.004)


def digitized(head, extra):
    """Return the template's MEG info with other head-shape points."""
    known = head.info.get_montage().get_positions()
    fiducials = [known[key] for key in ("nasion", "lpa", "rpa")]
    montage = mne.channels.make_dig_montage(
        None, *fiducials, extra(known["hsp"][::2], known["nasion"]), coord_frame="head"
    )
    return head.info.copy().set_montage(montage)


def test_a_traced_face_and_fiducials_alone(head):
    along = np.linspace(0, 1, 60)[:, None]
    nose = along * [0, 0.02, -0.04]
    for extra in (lambda scalp, at: np.vstack([scalp, at + nose]), lambda *_: None):
        _report(found := place_template(digitized(head, extra)))
        assert found.scale == pytest.approx(1, abs=0.011)
        assert_allclose(found.trans["trans"], head.trans["trans"], atol=0.003)


@pytest.mark.parametrize("stray", [[0.3, 0.3, -0.3], [0, 0, 0.21], [30, 0, 0]])
def test_a_stray_point_is_left_out_and_named(head, stray):
    found = place_template(digitized(head, lambda scalp, _: np.vstack([stray, scalp])))
    assert_allclose(found.trans["trans"], head.trans["trans"], atol=5e-4)
    with pytest.warns(RuntimeWarning, match="without head-shape point 1:"):
        _report(found)


def test_a_stray_electrode_is_named(template):
    pos = template[1]["ch_pos"]
    found = place_template(cap(pos | {"C3": np.array([0.5, 0.2, 0.1])}))
    assert found.strays == ["C3"]
    assert_allclose(
        found.trans["trans"], place_template(cap(pos)).trans["trans"], atol=0.002
    )


@pytest.mark.slow
def test_a_small_head_gives_mni_coordinates(template):
    head, known = template
    pos = {name: 0.8 * at for name, at in known["ch_pos"].items()}
    info = cap(pos, **{key: 0.8 * known[key] for key in ("nasion", "lpa", "rpa")})
    with pytest.warns(RuntimeWarning, match="infant"):
        own = make_template_head(info, spacing=0.01)
    # A head that is scaled as a whole has the same field pattern.
    sim = simulate_dipoles(head.info, head.forward, [900], snr=15, random_state=0)
    evoked = mne.EvokedArray(sim.evoked.data, info)
    fit = apply_ap(evoked, own.forward, sim.noise_cov)
    refined = refine_dipoles(fit, evoked, sim.noise_cov, own.bem)
    mni = sim.dipoles[0].to_mni(head.subject, head.trans, head.subjects_dir)[:1]
    assert_allclose(refined.to_data_frame().filter(like="mni"), mni, atol=2.5)
    theirs = refined[0].to_mni(own.subject, own.trans, own.subjects_dir)[:1]
    assert_allclose(refined.to_data_frame().filter(like="mni"), theirs, atol=0.01)
    again = make_template_head(info, spacing=0.01, verbose="error")
    assert np.array_equal(again.forward["sol"]["data"], own.forward["sol"]["data"])


@pytest.mark.slow
def test_meg_with_a_head_shape(head, sim):
    own = make_template_head(head.info, source_space="cortex")
    assert (own.forward["src"].kind, len(own.bem["surfs"])) == ("surface", 1)
    fit = apply_ap(sim.evoked, own.forward, sim.noise_cov)
    assert localization_error(sim.dipoles, fit).max() < 0.001


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda at: 1e3 * at, "in mm"),
        (lambda at: 1e2 * at, "in cm"),
        (lambda at: at[[1, 0, 2]], "swapped"),
        (lambda at: at[[1, 0, 2]] * [1, -1, 1], "swapped"),
        (lambda at: at[[0, 2, 1]], "swapped"),
        (lambda at: at * np.nan, "Fp1.* has no position"),
    ],
)
@pytest.mark.parametrize("named", [True, False])
def test_wrong_positions(template, change, cause, named):
    pos = template[1]["ch_pos"]
    info = mne.create_info([name + "_" * (not named) for name in pos], 200.0, "eeg")
    for channel, at in zip(info["chs"], pos.values(), strict=True):
        channel["loc"][:3] = change(at)
    with pytest.raises(ValueError, match=cause):
        make_template_head(info)
