"""A covariance that suits data which it has not seen."""

import numpy as np

from .arrays import Array

# The parts that trials are split into; each is held out once.
N_FOLDS = 5


def cross_validated(trials: Array) -> Array:
    """Return the covariance of zero-mean trials, (n_trials, n_channels, n_times).

    A sample covariance has too small a variance along its weakest axes, and whitening
    then magnifies new noise there. So the axes come from some trials, and the variances
    along them from the others. Directions that the data lack stay empty.
    """
    folds = [trials[i::N_FOLDS] for i in range(min(N_FOLDS, len(trials)))]
    sums = [np.tensordot(fold, fold, ([0, 2], [0, 2])) for fold in folds]
    total = np.sum(sums, axis=0)
    out = np.zeros_like(total)
    for own in sums:
        axes = np.linalg.eigh(total - own)[1]
        out += (axes * np.sum(axes * (own @ axes), axis=0)) @ axes.T
    return out / (len(trials) * trials.shape[2])
