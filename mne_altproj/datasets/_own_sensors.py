"""Put the template head under a user's own sensors."""

import copy
import hashlib
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._docs import fill_doc
from .._logging import verbose
from .._prepare.checks import check_number, check_option, check_type, listing, warn
from .._prepare.sources.conductor import is_compensated, modelled_channels
from .._prepare.sources.grid import template_name
from . import _fsaverage
from ._cache import cached_forward
from ._coregister import Placement, place_template
from ._head import Head
from ._template import template_bem

# In m. A finer grid takes gigabytes, and a coarser one all but misses the brain.
SPACINGS = (0.002, 0.03)
# In m. Below this spacing, a cortex has all 20,484 vertices and not 5,124.
FINE_CORTEX = 0.0045
# In mm. As in MNE, a grid keeps this far from the skull.
MIN_DEPTH = 5.0
# In m. An ideal, spherical cap lies 7 mm from the scalp on average.
MAX_DISTANCE = 0.012


@fill_doc
@verbose
def make_template_head(
    info: mne.Info,
    *,
    source_space: str = "volume",
    spacing: float = 0.005,
    verbose: bool | str | int | None = None,
) -> Head:
    """Make a head model for a recording without an MRI.

    FreeSurfer's fsaverage is scaled and placed to fit the electrodes or the head shape.
    Nothing is downloaded, but this needs the ``anatomy`` extra. The first call for some
    sensors computes the forward solution, and later ones read it from the cache.

    Parameters
    ----------
    info : mne.Info
        EEG with a standard montage or digitized positions, with or without fiducials,
        or MEG with a head shape, or both. Fiducials alone serve, with less accuracy.
    source_space : "volume" | "cortex"
        A grid inside the skull, or the white surface, which patches need.
    spacing : float
        The step of the grid in m, from 0.002 to 0.03. It is scaled with the head, so
        everybody's grid has the same MNI coordinates. A cortex has 5,124 locations, or
        20,484 if this is below 0.0045.
    $verbose

    Returns
    -------
    head : datasets.Head
        The head. Fit with its ``forward``, and refine with its ``bem``, which has three
        layers if there is EEG. Tables of such fits have MNI coordinates and regions.
        MNE's plots of source estimates need its ``subjects_dir``. Its ``distances`` say
        how far the points lay from the scalp.

    Examples
    --------
    >>> epochs = datasets.load_visual()[0]
    >>> head = make_template_head(epochs.info)
    >>> dipoles = apply_ap(epochs, head.forward, tmin=0.1, tmax=0.15)
    """
    check_type(info, mne.Info, "info")
    check_option(source_space, ("volume", "cortex"), "source_space")
    spacing = check_number(spacing, "spacing, in m,", low=SPACINGS[0], high=SPACINGS[1])
    placement = place_template(info)
    _report(placement)
    # Bad channels get a field too, so that the head serves every condition.
    sensors = info.copy()
    sensors["bads"] = []
    sensors = modelled_channels(sensors)
    has_eeg = "eeg" in sensors.get_channel_types()
    subject = template_name(placement.scale)
    subjects_dir = _fsaverage.make_subjects_dir(subject, placement.scale)
    bem = _scaled(template_bem(3 if has_eeg else 1), placement.scale)
    step = f"{1e3 * spacing:g}"
    if source_space == "cortex":
        step = "ico5" if spacing < FINE_CORTEX else "ico4"

    def make_forward() -> mne.Forward:
        if source_space == "cortex":
            src = mne.setup_source_space(
                subject, step, subjects_dir=subjects_dir, add_dist=False
            )
        else:
            # The grid is scaled with the head, so all heads have the same points.
            src = mne.setup_volume_source_space(
                subject,
                placement.scale * float(step),
                bem=bem,
                mindist=placement.scale * MIN_DEPTH,
                subjects_dir=subjects_dir,
            )
        options = {"eeg": has_eeg, "ignore_ref": not is_compensated(sensors)}
        return mne.make_forward_solution(sensors, placement.trans, src, bem, **options)

    name = f"own/{subject}-{source_space}-{step}-{_digest(sensors, placement)}"
    forward = cached_forward(name, make_forward)
    return Head(
        info.copy(),
        forward,
        bem,
        placement.trans,
        subject,
        subjects_dir,
        placement.distances,
    )


def _report(placement: Placement) -> None:
    mean = 1e3 * placement.distances.mean()
    most = 1e3 * placement.distances.max()
    text = (
        f"The template is at {placement.scale:.0%} of its size. The points lie "
        f"{mean:.1f} mm from its scalp on average, and {most:.1f} mm at most."
    )
    if mean > 1e3 * MAX_DISTANCE:
        warn(f"{text} That is too far: check the montage and the fiducials.")
    else:
        logger.info(text)
    if placement.strays:
        warn(
            f"The template is placed without {listing(placement.strays)}: that is too "
            "far from the head. If it is an electrode, mend its position or mark it "
            "bad."
        )
    if placement.by_fiducials:
        logger.info(
            "Only the fiducials place the template, which adds about a centimetre to "
            "the error of MNI coordinates. A head shape avoids that."
        )
    if placement.is_infant:
        warn(
            f"This head has {placement.scale:.0%} of the template's size, as an "
            "infant's does, but it gets an adult's skull and brain. EEG sources are "
            "then misplaced in depth, and regions may be wrong. Use an infant's "
            "template, from mne.datasets.fetch_infant_template, or check the "
            "positions' unit."
        )


def _scaled(bem: mne.bem.ConductorModel, scale: float) -> mne.bem.ConductorModel:
    """Scale a BEM. Its solution is made of solid angles, which stay as they are."""
    scaled = copy.copy(bem)
    keys = "id", "sigma", "tris", "coord_frame"
    scaled["surfs"] = [
        mne.surface.complete_surface_info(
            {key: surface[key] for key in keys} | {"rr": scale * surface["rr"]},
            verbose=False,
        )
        for surface in bem["surfs"]
    ]
    return scaled


def _digest(info: mne.Info, placement: Placement) -> str:
    """Name all that a forward depends on."""
    device = info["dev_head_t"]
    numbers: list[Any] = [
        placement.trans["trans"],
        device["trans"] if device else [],
        *(np.r_[ch["loc"], ch["coil_type"]] for ch in info["chs"]),
        *(comp["data"]["data"] for comp in info["comps"]),
    ]
    rounded = np.nan_to_num(np.concatenate([np.ravel(x) for x in numbers])).round(6)
    return hashlib.sha256(
        repr(info["ch_names"]).encode() + rounded.tobytes()
    ).hexdigest()[:16]
