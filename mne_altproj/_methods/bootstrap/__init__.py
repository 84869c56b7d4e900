"""``bootstrap_ap``: how dipoles vary when their epochs are resampled."""
