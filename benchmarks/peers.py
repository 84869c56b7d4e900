"""Peers. invertmeeg is GPL: it is only run, and only where it is installed."""

from importlib.util import find_spec
from typing import Any

import mne
import numpy as np

from mne_altproj import APOperator
from mne_altproj._numerics.search.alternating import grow
from mne_altproj._numerics.search.least_squares import LeastSquares
from mne_altproj._prepare.data import Data
from mne_altproj._prepare.operator import prepare
from mne_altproj._prepare.whiten import window_of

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
    return window_of(operator._model, Data.of(evoked)).white


def fast_rap_music(evoked: mne.Evoked, operator: APOperator, n: int) -> np.ndarray:
    """Return the positions that ``mne.beamformer.rap_music`` finds, without its loop.

    MNE projects the signal subspace without making it orthonormal again, which is
    a greedy least-squares fit to that subspace. ``benchmarks.speed`` checks this
    against MNE's own function.
    """
    model = operator._model
    signal = np.linalg.svd(whitened(evoked, operator), full_matrices=False)[0][:, :n]
    sources = grow(LeastSquares(model.dictionary, signal), [], n)
    return model.grid.pos[[source.index for source in sources]]


def vectorized_rap_music(
    evoked: mne.Evoked, forward: mne.Forward, cov: mne.Covariance, n: int
) -> np.ndarray:
    """Run ``fast_rap_music`` as one call, with its preparation and no checks."""
    operator = APOperator(prepare(evoked.info, forward, cov))
    return fast_rap_music(evoked, operator, n)
