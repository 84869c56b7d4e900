"""The noise covariance, as it was given or from the data themselves."""
