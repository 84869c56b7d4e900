"""Recursively applied and projected scans, which place each source once.

Each localizer is the largest ratio of |D' Q l|^2 to |Q l|^2, for a matrix D made
from the data and the projector Q of the sources found so far. That is the ratio
of the least-squares scan, so each method needs only its own D.
"""

import numpy as np

from ..._numerics.common.arrays import Array
from ..._numerics.common.whitening import project_out
from ..._numerics.search.alternating import Fit, Source
from ..._numerics.search.fixed_sources import DEPENDENT
from ..._numerics.search.least_squares import LeastSquares


def recursive_scan(fitter: LeastSquares, n: int, method: str, reg: float) -> Fit:
    """Place n sources by RAP-MUSIC, TRAP-MUSIC or the RAP beamformer."""
    signal = _left_axes(fitter.data)[0][:, :n]
    sources: list[Source] = []
    for found in range(n):
        fixed = fitter.fix(sources)
        if method == "beamformer":
            # With C + reg I for the covariance, l'Ql / l'(QCQ)^+ l rises and falls
            # with the ratio for this D. The data have unit energy.
            axes, sizes = _left_axes(fixed.residual)
            target = axes * sizes / np.sqrt(sizes**2 + reg / len(axes))
        else:
            target = _left_axes(project_out(fixed.basis, signal))[0]
            if method == "trap":
                target = target[:, : n - found]
        if not target.size:  # the sources so far explain everything
            target = fixed.residual
        sources.append(LeastSquares(fitter.dictionary, target).best(sources)[0])
    return Fit(tuple(sources), fitter.value(sources))


def _left_axes(matrix: Array) -> tuple[Array, Array]:
    """Return the column space of a unit-scale matrix, and its singular values."""
    axes, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return axes[:, sizes > DEPENDENT], sizes[sizes > DEPENDENT]
