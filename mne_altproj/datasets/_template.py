"""Put the template head under a standard sensor array."""

import mne
import numpy as np
from mne.transforms import Transform, apply_trans, invert_transform

from .._docs import fill_doc
from .._logging import log_level, verbose
from .._prepare.checks import check_option
from . import _fsaverage
from ._cache import cached_bem, cached_forward
from ._head import Head

_SFREQ = 1000.0  # Hz, as in MNE's canonical MEG systems
_SPACINGS = {"coarse": "ico4", "full": "ico5"}
# For each helmet, MNE's name for it and its origin in head coordinates, in m. The
# head is upright and as deep as a dewar's wall allows: 19 mm from the nearest coil.
_HELMETS = {
    "neuromag": ("neuromag", (0.0, -0.009, 0.049)),
    "ctf": ("ctf275", (0.0, 0.015, 0.061)),
}
# In m and head coordinates: midway between forehead and occiput, at the height of
# the ring through Fpz, T7 and Oz. The cap's angles are measured from here.
_CAP_CENTER = (0.0, 0.01, 0.04)
# Digitizing every eighth vertex of the scalp gives about as many points as a lab does.
_DIG_STEP = 8


@fill_doc
@verbose
def load_template(
    sensors: str = "neuromag",
    resolution: str = "coarse",
    *,
    verbose: bool | str | int | None = None,
) -> Head:
    """Load a template head for simulations, without any download.

    The sources lie on the white surface of FreeSurfer's fsaverage5, which
    nilearn installs, so this needs the ``anatomy`` extra. The first call
    computes the forward solution, and later calls read it from the cache.

    Parameters
    ----------
    sensors : "neuromag" | "ctf" | "eeg"
        The 306 sensors of a Neuromag system, the 274 axial gradiometers that MNE
        lists for a CTF 275 system, or the 64 electrodes of a BioSemi cap with an
        average-reference projector. The BEM has one layer for MEG and three for
        EEG.
    resolution : "coarse" | "full"
        5,124 or 20,484 locations. The source spaces hold the full mesh either way.
    $verbose

    Returns
    -------
    head : Head
        The head of the subject ``"fsaverage5"``, sampled at 1000 Hz. Its anatomy
        has the cortical surfaces, the scalp, the transform to MNI coordinates,
        and the ICBM152 brain as a T1 image.

    Notes
    -----
    The outer skull is interpolated between the inner skull and the scalp, and
    each layer has 1,280 triangles. To put the template under a recording's own
    sensors, use :func:`~mne_altproj.make_template_head`.

    The cache is ``mne-altproj`` in the user's cache folder, unless the
    environment variable ``MNE_ALTPROJ_CACHE`` names another. It is safe to delete.

    Examples
    --------
    >>> datasets.load_template("eeg").info["nchan"]
    64
    """
    check_option(sensors, (*_HELMETS, "eeg"), "sensors")
    check_option(resolution, _SPACINGS, "resolution")
    subject = _fsaverage.SUBJECT
    subjects_dir = _fsaverage.make_subjects_dir()
    trans = _fsaverage.read_trans()
    with log_level("warning"):
        info = _make_cap(trans) if sensors == "eeg" else _make_helmet(sensors, trans)
    bem = template_bem(3 if sensors == "eeg" else 1)

    def make_forward() -> mne.Forward:
        src = mne.setup_source_space(
            subject, _SPACINGS[resolution], subjects_dir=subjects_dir, add_dist=False
        )
        return mne.make_forward_solution(info, trans, src, bem)

    forward = cached_forward(f"template-{sensors}-{resolution}", make_forward)
    return Head(info, forward, bem, trans, subject, subjects_dir)


def template_bem(n_layers: int) -> mne.bem.ConductorModel:
    """Return the template's BEM solution, for its innermost layers."""

    def surfaces() -> list[dict]:
        return _fsaverage.make_bem_surfaces(_fsaverage.make_subjects_dir())[-n_layers:]

    return cached_bem(f"template-{n_layers}layer", surfaces)


def _make_helmet(sensors: str, trans: Transform) -> mne.Info:
    """Describe an MEG system with the head in place."""
    system, origin = _HELMETS[sensors]
    info = mne.channels.read_meg_canonical_info(system)
    info.set_montage(_digitize(trans))
    pose = np.eye(4)
    pose[:3, 3] = origin
    info["dev_head_t"] = Transform("meg", "head", pose)
    return info


def _make_cap(trans: Transform) -> mne.Info:
    """Describe an EEG cap, moving its electrodes from a sphere to the scalp."""
    cap = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    rays = np.array(list(cap.values()))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    lengths = _fsaverage.distance_to_scalp(
        apply_trans(trans, _CAP_CENTER), apply_trans(trans, rays, move=False)
    )
    positions = _CAP_CENTER + lengths[:, None] * rays
    info = mne.create_info(list(cap), _SFREQ, "eeg")
    info.set_montage(_digitize(trans, dict(zip(cap, positions, strict=True))))
    # Only a data container can be given a reference.
    blank = mne.EvokedArray(np.zeros((len(cap), 1)), info)
    return blank.set_eeg_reference(projection=True).info


def _digitize(trans: Transform, ch_pos: dict | None = None) -> mne.channels.DigMontage:
    """Collect the fiducials, points on the upper scalp and any electrodes."""
    to_head = invert_transform(trans)
    lpa, nasion, rpa = apply_trans(to_head, _fsaverage.read_fiducials())
    scalp = apply_trans(to_head, _fsaverage.read_scalp()["rr"])
    points = scalp[scalp[:, 2] > 0][::_DIG_STEP]
    return mne.channels.make_dig_montage(
        ch_pos, nasion=nasion, lpa=lpa, rpa=rpa, hsp=points, coord_frame="head"
    )
