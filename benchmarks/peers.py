"""Peers. invertmeeg is GPL: it is only run, and only where it is installed."""

from importlib.util import find_spec
from typing import Any

import mne
import numpy as np
from scipy import stats

from mne_altproj import APOperator
from mne_altproj._numerics.least_squares import LeastSquares
from mne_altproj._numerics.search import Limits, climb, grow
from mne_altproj._prepare.data import Data

HAVE_INVERTMEEG = find_spec("invert") is not None


def invertmeeg_ap(
    evoked: mne.Evoked,
    forward: mne.Forward,
    cov: mne.Covariance,
    n: int,
    **options: Any,
) -> mne.SourceEstimate:
    """Fit n sources with its AP; that is FLEX-AP unless ``n_orders=0``."""
    from invert import Solver

    solver = Solver("AP")
    solver.make_inverse_operator(
        forward.copy(), evoked.copy(), noise_cov=cov, n=n, k=n, **options
    )
    return solver.apply_inverse_operator(evoked.copy())


def whitened(evoked: mne.Evoked, operator: APOperator) -> np.ndarray:
    """Return the data as the operator whitens them."""
    return operator._model.window(Data.of(evoked)).white


def fast_rap_music(evoked: mne.Evoked, operator: APOperator, n: int) -> np.ndarray:
    """Return the positions that ``mne.beamformer.rap_music`` finds, 500 times sooner.

    MNE projects the signal subspace without making it orthonormal again, which is
    a greedy least-squares fit to that subspace. ``benchmarks.search`` checks this
    against MNE's own function.
    """
    model = operator._model
    signal = np.linalg.svd(whitened(evoked, operator), full_matrices=False)[0][:, :n]
    sources = grow(LeastSquares(model.dictionary, signal), [], n)
    return model.grid.pos[[source.index for source in sources]]


def f_ratio_count(evoked: mne.Evoked, operator: APOperator, most: int = 6) -> int:
    """Count by the nested F test: add dipoles while the residual falls significantly.

    It takes the samples as independent, and a free dipole as five parameters and a
    time course.
    """
    white = whitened(evoked, operator)
    criterion = LeastSquares(operator._model.dictionary, white)
    each, sources, left = white.shape[1] + 5, [], 1.0
    for n in range(1, most + 1):
        fit = climb(criterion, grow(criterion, sources, 1), Limits(20, 1e-4))
        free = white.size - n * each
        ratio = (left - (1 - fit.value)) / each / ((1 - fit.value) / free)
        if stats.f.sf(ratio, each, free) > 0.01:
            return n - 1
        sources, left = fit.sources, 1 - fit.value
    return most
