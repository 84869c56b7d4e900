"""Every method behind one signature, for the tests that hold for them all."""

from mne_altproj import apply_ap

METHODS = {"ap": apply_ap}
