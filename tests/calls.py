"""Every method behind one signature, for the tests that hold for them all."""

import warnings

import mne
import pytest

from mne_altproj import apply_ap, apply_rap, apply_rrmai, fit_patch_source


def patch_dipoles(evoked, forward, *args, **options):
    if isinstance(forward, mne.Forward) and forward["src"].kind != "surface":
        pytest.skip("this case has a volume grid, on which no patch lies")
    with warnings.catch_warnings():
        # These cases have points, and deep ones are stronger than cortex could be.
        warnings.filterwarnings("ignore", ".*has a current density")
        _, patches = fit_patch_source(
            evoked, forward, *args, radii=[0, 0.02], **options
        )
    return [patch.dipole for patch in patches]


METHODS = {
    "ap": apply_ap,
    "rap": apply_rap,
    "rrmai": apply_rrmai,
    "patch": patch_dipoles,
}
# For a test of the preparation, which all share: the quick suite runs it with one.
EACH_METHOD = [
    pytest.param(name, marks=() if name == "ap" else pytest.mark.slow)
    for name in METHODS
]
