"""What the default call makes of the three recordings."""

from itertools import product

import mne
import numpy as np

from mne_altproj import apply_ap, datasets, make_ap_operator
from mne_altproj.simulation import localization_error

from ..common import AUDITORY, mean_se

# In s. Auditory and visual responses both peak within it.
WINDOW = {"tmin": 0.05, "tmax": 0.15}
SIDES = ("Left", "Right")
# In m, in the head frame. One dipole at the 29 ms peak of ``sep``: the hand area.
HAND = np.array([[-0.02, 0, 0.092]])


def _nearest(fit, places):
    """Describe a fit by its size, and its distance from some places."""
    if not fit:
        return "none"
    errors = 1e3 * localization_error(places, fit)
    distances = ", ".join("missed" if np.isnan(x) else f"{x:.0f} mm" for x in errors)
    return f"{len(fit)}; {distances}"


def _warned(fit):
    failed = fit.checks.query("not passed")["check"]
    return f"{len(fit)}; warns of {', '.join(failed) or 'nothing'}"


def recordings():
    """Return a result for each question about the recordings."""
    rows = {}
    evokeds = {}
    separate = {}
    for kind, side in product(("Auditory", "visual"), SIDES):
        evokeds[kind, side], forward, cov = datasets.load_audvis(f"{side} {kind}")
    op = make_ap_operator(evokeds[kind, side].info, forward, cov)
    for (kind, side), evoked in evokeds.items():
        n = 2 if kind == "Auditory" else 1
        fit = apply_ap(evoked, op, None, n, **WINDOW)
        places = np.array([dipole.pos[0] for dipole in fit])
        separate[kind, side] = places
        places = AUDITORY if n == 2 else places
        name = f"``audvis``, {side.lower()} {kind.lower()}"
        rows[f"{name}, MEG"] = _nearest(apply_ap(evoked, op, **WINDOW), places)
        eeg = datasets.load_audvis(f"{side} {kind}", ch_type="eeg")
        rows[f"{name}, EEG"] = _nearest(apply_ap(*eeg, **WINDOW), places)
    errors = []
    for ear, field in product(SIDES, SIDES):
        parts = [("Auditory", ear), ("visual", field)]
        both = mne.combine_evoked([evokeds[part] for part in parts], [1, 1])
        fit = apply_ap(both.crop(**WINDOW), op, None, 3)
        truth = np.vstack([separate[part] for part in parts])
        errors.append(localization_error(truth, fit).mean())
    rows["``audvis``, four sums, MEG"] = f"{mean_se(errors, scale=1e3)} mm"
    fit = apply_ap(*datasets.load_sep(), tmin=0.015, tmax=0.035)
    rows["``sep``, 15 to 35 ms"] = _nearest(fit, HAND)
    visual = datasets.load_visual()
    rows["``visual``, P300"] = _warned(apply_ap(*visual, tmin=0.25, tmax=0.45))
    rows["``visual``, baseline"] = _warned(apply_ap(*visual, tmax=0))
    return rows
