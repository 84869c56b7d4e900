"""The noise that trials show, and its covariance along a few time courses."""

import numpy as np

from .arrays import Array

# Rarer kinds of trial share one mean, since their own would take most of their noise.
MIN_OF_A_KIND = 5
# The median of a squared normal variable of unit variance.
MEDIAN_SQUARE = 0.455
# The other times at which a response is sought, to see what noise makes of it.
N_SHIFTS = 6
# In standard errors. The mean size of a response that the trials share exceeds this.
RECURS = 2.0


def shrunk(samples: Array, least: Array) -> Array:
    """Return a covariance (p, m, m) for each set of zero-mean samples (p, m, n).

    Its weight on white noise is the oracle approximating shrinkage of Chen, Wiesel,
    Eldar and Hero (2010). That noise has the median's level, and at least ``least``,
    so that one strong sample or direction does not raise all the others.
    """
    _, m, n = samples.shape
    covs = samples @ samples.mT / n
    total = np.trace(covs, axis1=1, axis2=2)
    squares = np.sum(covs**2, axis=(1, 2))
    uneven = ((n + 1) * (squares - total**2 / m)).clip(np.finfo(float).tiny)
    weights = np.where(total > 0, np.minimum(squares + total**2, uneven) / uneven, 1)
    levels = np.maximum(np.median(samples**2, axis=(1, 2)) / MEDIAN_SQUARE, least)
    white = (weights * levels)[:, None, None] * np.eye(m)
    return (1 - weights)[:, None, None] * covs + white


def cosine_terms(data: Array, *, overwrite: bool = False) -> Array:
    """Transform in time, to terms that are nearly independent in any spectrum."""
    from scipy.fft import dct

    return np.asarray(dct(data, norm="ortho", overwrite_x=overwrite))


def filtered(data: Array, gains: Array) -> Array:
    """Scale each cosine term of some data (..., n_times), which shifts no phase."""
    from scipy.fft import idct

    return np.asarray(idct(gains * cosine_terms(data), norm="ortho", overwrite_x=True))


def deviations(trials: Array, kinds: Array) -> Array:
    """Return trials (n, ...) less the mean of their own kind, such as their event.

    How kinds differ is signal. The result has the variance that deviations from one
    common mean would have in noise.
    """
    kinds = _merged(kinds)
    out = np.empty(trials.shape)
    n = len(trials)
    for kind in np.unique(kinds):
        own = trials[kinds == kind]
        scale = np.sqrt(len(own) / max(len(own) - 1, 1) * (n - 1) / n)
        out[kinds == kind] = scale * (own - own.mean(axis=0))
    return out


def excess_sizes(trials: Array, kinds: Array, weights: Array) -> Array:
    """Return how much larger than the mean each trial's response is, beyond chance.

    An event whose size varies, such as a spike, is no noise. Its size in each of the
    trials (n, m, n_times) is the projection on the others' mean, under weights (m,).
    That mean at other times shows how much noise alone makes the size vary.
    """
    n, _, n_times = trials.shape
    template = weights[:, None] * trials.sum(axis=0)
    shifts = np.linspace(0, n_times, N_SHIFTS + 1, endpoint=False).round().astype(int)
    templates = np.array([np.roll(template, x, axis=1) for x in shifts])
    projections = np.tensordot(trials, templates, ([1, 2], [1, 2]))
    # An artefact in one trial would otherwise pass for a large response.
    projections[:, 0] -= np.vecdot(trials, trials) @ weights
    mean = projections[:, 0].mean()
    varying = deviations(projections, kinds)
    own, *by_chance = np.mean(varying**2, axis=0)
    # Nothing has a size unless it recurs.
    if mean <= RECURS * np.sqrt(own / n) or own <= np.mean(by_chance):
        return np.zeros(n)
    return (1 - np.sqrt(np.mean(by_chance) / own)) * varying[:, 0] / mean


def contrasts(trials: Array, kinds: Array) -> Array:
    """Return independent differences (Helmert's) among the trials of each kind.

    Each has the noise of one trial. Deviations from a mean sum to zero, so that one
    which is held out is still known from the others.
    """
    kinds = _merged(kinds)
    parts = []
    for kind in np.unique(kinds):
        own = trials[kinds == kind]
        k = np.arange(1, len(own))[:, None, None]
        parts.append((np.cumsum(own[:-1], axis=0) / k - own[1:]) * np.sqrt(k / (k + 1)))
    return np.concatenate(parts)


def _merged(kinds: Array) -> Array:
    _, kinds, counts = np.unique(kinds, return_inverse=True, return_counts=True)
    kinds = np.where(counts[kinds] < MIN_OF_A_KIND, -1, kinds)
    if np.count_nonzero(kinds < 0) == 1:
        kinds[kinds < 0] = counts.argmax()
    return kinds
