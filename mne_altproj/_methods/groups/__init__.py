"""``apply_ap_joint``: dipoles that several conditions or people share."""
