"""Run invertmeeg, a GPL package, as a peer where it happens to be installed."""

from importlib.util import find_spec
from typing import Any

import mne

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
