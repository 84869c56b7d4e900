"""A noise covariance from few samples, which suits noise that it has not seen.

It is built in three steps, each of which departs from the one before only as far as
the samples bear out:

1. Activity all over the brain, and white sensor noise: C = a (L L')^κ + b I.
2. A variance of its own for each place and each sensor.
3. Whatever else held-out samples confirm.
"""

import numpy as np

from .arrays import Array
from .smooth import SmoothModels

# The independent samples that equal variances are worth, beside the measured ones.
PRIOR_SAMPLES = 10.0
# The updates of those variances. More change the likelihood of new noise little.
N_UPDATES = 6
# The parts that samples are split into; each is held out once.
N_FOLDS = 5
TINY = np.finfo(float).tiny ** 0.25


def estimated(segments: Array, fields: Array, sensors: Array) -> tuple[Array, float]:
    """Return the covariance of some noise, and the independent samples behind it.

    ``segments`` (n, m, k) have independent columns, of any spectrum. ``fields``
    (n_fields, m) are the columns of L, and ``sensors`` (n_channels, m) those of I.
    """
    folds = [segments[i::N_FOLDS] for i in range(min(N_FOLDS, len(segments)))]
    sums = np.array([np.tensordot(x, x, ([0, 2], [0, 2])) for x in folds])
    sums /= segments.shape[0] * segments.shape[2]
    sample_cov = sums.sum(axis=0)
    rows = _even(sample_cov, fields, sensors)
    # Only the symmetric whitener, at the sensors, is the same in any basis of the m.
    variances, axes = np.linalg.eigh(rows.T @ rows)
    n = _n_independent((sensors @ axes / np.sqrt(variances)) @ axes.T @ segments)
    whitener = _whitener(_uneven(sample_cov, rows, n))
    white = _cross_validated(whitener @ sums @ whitener.T, n)
    root = np.linalg.solve(whitener, white)
    return root @ root.T, n


def uncertainty(n: float) -> float:
    """Return by what factor a topography's noise may exceed that of such a covariance.

    It is two standard errors of a variance from n samples and the prior's.
    """
    return float(1 + 2 * np.sqrt(2 / (n + PRIOR_SAMPLES)))


def _whitener(rows: Array) -> Array:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(rows.T @ rows)))


def _even(sample_cov: Array, fields: Array, sensors: Array) -> Array:
    """Return rows R of the likeliest model R'R of step 1, but for a factor."""
    sizes, axes = np.linalg.eigh(fields.T @ fields)
    top = sizes[-1] or 1
    sizes = (sizes / top).clip(np.finfo(float).eps)
    seen = np.sum(axes * (sample_cov @ axes), axis=0).clip(TINY)
    exponent, floor = SmoothModels.of(sizes).likeliest(seen)
    shaping = (axes * np.sqrt(sizes ** (exponent - 1) / top)) @ axes.T
    return np.vstack([fields @ shaping, np.sqrt(floor) * sensors])


def _n_independent(white: Array) -> float:
    """Return how many columns of equal power those of white noise are worth."""
    sizes = np.einsum("imk,imk->m", white, white).clip(TINY)
    power = np.einsum("imk,imk,m->ik", white, white, 1 / sizes)
    return float(power.sum() ** 2 / (np.sum(power**2) or 1))


def _uneven(sample_cov: Array, rows: Array, n: float) -> Array:
    """Scale each row until its own filter passes as much noise as the model says.

    A place with more background than the model gives it would pass for a source.
    """
    logs = np.zeros((len(rows), 1))
    for _ in range(N_UPDATES):
        whitener = _whitener(rows * np.exp(logs / 2))
        white = whitener @ sample_cov @ whitener.T
        ways = rows @ whitener.T
        seen = np.vecdot(ways @ white, ways) + TINY
        said = np.vecdot(ways, ways) * white.diagonal().mean() + TINY
        logs = (logs + np.log(seen / said)[:, None]) * n / (n + PRIOR_SAMPLES)
    return np.asarray(rows * np.exp(logs / 2))


def _cross_validated(sums: Array, n: float) -> Array:
    """Return a root of the covariance whose parts, one for each fold, are given.

    A sample covariance has too little variance along its weakest axes, and whitening
    then magnifies new noise there. So each axis's variance comes from samples that did
    not choose it, and the variances keep their order. The axes that n independent
    samples leave open share one variance.
    """
    from scipy.optimize import isotonic_regression

    total = sums.sum(axis=0)
    trained = np.linalg.eigh(total - sums)[1]
    held_out = np.sum(trained * (sums @ trained), axis=(0, 1))
    n_open = len(total) - int(n * (1 - 1 / len(sums)))
    if n_open > 0:
        held_out[:n_open] = held_out[:n_open].mean()
    variances = isotonic_regression(held_out).x.clip(0)
    return np.asarray(np.linalg.eigh(total)[1] * np.sqrt(variances))
