"""How far a fit is from the truth."""

from collections.abc import Sequence

import mne
import numpy as np

from .._numerics.arrays import Array
from .._numerics.matching import match

Sources = Sequence[mne.Dipole] | Array


def localization_error(true: Sources, fitted: Sources) -> Array:
    """Return each true source's distance from its own fitted one.

    Sources are paired one to one, so that the summed distance is least.

    Parameters
    ----------
    true : list of mne.Dipole | array, shape (n_true, 3)
        The true sources, or their positions in m.
    fitted : list of mne.Dipole | array, shape (n_fitted, 3)
        The fitted ones, in any order.

    Returns
    -------
    errors : array, shape (n_true,)
        The distances in m, in the order of ``true``. With too few fitted sources,
        those left without a partner are NaN.
    """
    return match(_positions(true, "true"), _positions(fitted, "fitted"))[1]


def _positions(sources: Sources, name: str) -> Array:
    pos = np.array([s.pos[0] if isinstance(s, mne.Dipole) else s for s in sources])
    if isinstance(sources, mne.Dipole) or (len(pos) and pos.shape[1:] != (3,)):
        raise ValueError(
            f"{name} must be a list of mne.Dipole, or positions of shape (n, 3)."
        )
    return pos.reshape(-1, 3)
