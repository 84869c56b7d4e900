"""From MNE objects to whitened arrays, once for every method."""
