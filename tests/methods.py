"""Every method behind one signature, for the tests that hold for them all."""

from mne_altproj import apply_ap, apply_rap

METHODS = {"ap": apply_ap, "rap": apply_rap}
