"""Distances between fits, and between a fit and the truth. All are in mm."""

import numpy as np
from scipy.spatial.distance import cdist

from mne_altproj.simulation import localization_error

# A dipole is true if its own true source lies within this distance. That is a little
# stricter than the 30 mm that its probability is for.
TRUE = 25


def places(result):
    """Return a fit's positions, shape (n, 3)."""
    return 1e3 * np.reshape(result["pos"], (-1, 3))


def radii(result):
    """Return a fit's 95% radii."""
    return 1e3 * np.array(result["radii"], float)


def apart(one, other):
    """Return the mean distance from each source to the other fit's nearest one.

    It is infinite if either fit is empty.
    """
    distances = cdist(places(one), places(other))
    if not distances.size:
        return np.inf
    return (distances.min(axis=0).mean() + distances.min(axis=1).mean()) / 2


def agree(one, other):
    """Return whether each source of two fits is within the radii of one of the other.

    Both positions are uncertain, so their radii add in quadrature.
    """
    allowed = np.hypot(radii(one)[:, None], radii(other))
    is_within = cdist(places(one), places(other)) <= allowed
    return [*is_within.any(axis=1), *is_within.any(axis=0)]


def moves(before, after):
    """Return how far each source of a fit lies from the nearest of another."""
    return cdist(places(before), places(after)).min(axis=1, initial=np.inf)


def errors(result):
    """Return each true source's distance from its own dipole; infinite for none."""
    found = localization_error(result["truth"], result["pos"])
    return 1e3 * np.nan_to_num(found, nan=np.inf)


def dipole_errors(result):
    """Return each dipole's distance from its own true source; infinite for none."""
    found = localization_error(result["pos"], result["truth"])
    return 1e3 * np.nan_to_num(found, nan=np.inf)


def median(values):
    """Format a median with its 95% confidence interval, from the order statistics."""
    values = np.sort([x for x in values if not np.isnan(x)])
    if not len(values):
        return "n/a"
    middle = np.median(values)
    if np.isinf(middle):
        return "none"
    n_outside = max(int(len(values) / 2 - 0.98 * np.sqrt(len(values))), 1)
    low = values[n_outside - 1]
    high = values[-n_outside]
    return f"{middle:.0f} ({low:.0f} to {high:.0f})".replace("inf", "∞")
