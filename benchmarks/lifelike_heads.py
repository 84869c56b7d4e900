"""The heads of the lifelike trials: a true one, and a wrong one to fit with."""

from functools import cache

import mne
import numpy as np

from mne_altproj import datasets, make_ap_operator
from mne_altproj.datasets import _fsaverage
from mne_altproj.datasets._cache import cached_bem, cached_forward
from mne_altproj.simulation import move_head, simulate_lifelike

from .common import TILT, moved_forward, template

SFREQ = 500  # Hz
STEP = 6.0  # mm, of the volume grids
# The true skull conducts this many times better than the fitted one.
SKULL_FACTOR = 2.5
# Each true cap lies this far back (degrees) from the fitted one.
CAP_SLIP = {"rotation": (3, 0, 0)}
HEADS = {
    "neuromag": "Neuromag, 2° tilt",
    "ctf": "CTF, 2° tilt",
    "audvis": "Neuromag, ``audvis`` cortex, 2° tilt",
    "skull": "64 electrodes, wrong skull",
    "shift": "64 electrodes, shifted by 3°",
    "sphere": "64 electrodes, sphere",
}


def on_grid(name, head, bem):
    """Return the forward of a volume grid in a head."""

    def make():
        if bem["is_sphere"]:
            src = mne.setup_volume_source_space(pos=STEP, sphere=bem, exclude=STEP)
            return mne.make_forward_solution(head.info, None, src, bem)
        src = mne.setup_volume_source_space(pos=STEP, bem=bem)
        return mne.make_forward_solution(head.info, head.trans, src, bem)

    return cached_forward(f"benchmarks/{name}-grid", make)


def other_skull(head):
    """Return the layers of the true head."""
    layers = _fsaverage.make_bem_surfaces(head.subjects_dir)
    layers[1]["sigma"] *= SKULL_FACTOR
    return layers


def _under_other_skull(head):
    def make():
        bem = cached_bem("benchmarks/other-skull", lambda: other_skull(head))
        return mne.make_forward_solution(
            head.info, head.trans, head.forward["src"], bem
        )

    return cached_forward("benchmarks/other-skull", make)


def _forwards(name):
    """Return the sensors, the true forward and the one to fit with."""
    if name == "audvis":
        head = datasets.load_audvis_head(source_space="cortex")
        moved, src = move_head(head.info, **TILT), head.forward["src"]
        true = cached_forward(
            "benchmarks/audvis-tilt",
            lambda: mne.make_forward_solution(moved, head.trans, src, head.bem),
        )
        return head.info, true, datasets.load_audvis_head().forward
    if name in ("neuromag", "ctf"):
        head = template(name, "coarse")[0]
        true = moved_forward(name, "coarse", **TILT)
        return head.info, true, on_grid(name, head, head.bem)
    head = template("eeg", "coarse")[0]
    if name == "sphere":
        sphere = mne.make_sphere_model("auto", "auto", head.info)
        return head.info, head.forward, on_grid(name, head, sphere)
    if name == "skull":
        return head.info, _under_other_skull(head), on_grid("eeg", head, head.bem)
    true = moved_forward("eeg", "coarse", **CAP_SLIP)
    return head.info, true, on_grid("eeg", head, head.bem)


@cache
def setup(name):
    """Return the sensors, the true and the fitted forward, and the operator."""
    info, true, fitted = _forwards(name)
    blank = mne.EvokedArray(np.zeros((info["nchan"], 100)), info)
    info = blank.resample(SFREQ).info
    cov = simulate_lifelike(info, true, []).noise_cov
    return info, true, fitted, make_ap_operator(info, fitted, cov)


def simulate(seed, name, snrs=(15, 5, -3), synchronous=False):
    """Return a lifelike trial, and the operator to fit it with."""
    info, true, _, op = setup(name)
    options = {"synchronous": synchronous, "fit_forward": op, "random_state": seed}
    return simulate_lifelike(info, true, snrs, **options), op
