"""Projectors, and a whitener in the covariance's true rank."""

import numpy as np

from .arrays import Array, chunks

# MNE's rule for projection vectors that repeat one another. Sharing it gives the
# projector that MNE applied to the data.
REPEATED_VECTOR = 1e-2
# Eigenvalues that rounding can produce, relative to the largest row's norm: in a
# matrix once saved as float32, and in one computed from float32 signals.
SAVED_ROUNDING = 4 * float(np.finfo(np.float32).eps)
COMPUTED_ROUNDING = 1e-11
# Rounding gives eigenvalues of both signs, so this many positive ones are real.
REAL_TAIL = 10


def span(vectors: Array) -> Array:
    """Return orthonormal rows that span the rows of ``vectors``."""
    norms = np.linalg.norm(vectors, axis=1)
    vectors = vectors[norms > 0] / norms[norms > 0, None]
    if not len(vectors):
        return vectors
    _, sizes, rows = np.linalg.svd(vectors, full_matrices=False)
    return rows[sizes > REPEATED_VECTOR * sizes[0]]


def project_out(basis: Array, columns: Array) -> Array:
    """Remove from ``columns`` what the orthonormal rows of ``basis`` span."""
    along = basis.T @ (basis @ columns)
    return np.subtract(columns, along, along)


def principal_axes(cov: Array) -> tuple[Array, Array]:
    """Return the variances above rounding, largest first, and their axes as rows.

    Raises ``LinAlgError`` if a variance is clearly negative.
    """
    variances, axes = np.linalg.eigh(cov)
    size = np.linalg.norm(cov, axis=1).max()
    if variances[0] < -np.sqrt(SAVED_ROUNDING) * size:
        raise np.linalg.LinAlgError("The matrix is not positive semidefinite.")
    low = COMPUTED_ROUNDING * size
    high = SAVED_ROUNDING * size
    tail = variances[(np.abs(variances) > low) & (variances <= high)]
    keep = variances > (low if len(tail) >= REAL_TAIL and tail[0] > 0 else high)
    return variances[keep][::-1], axes.T[keep][::-1]


def compress(data: Array) -> Array:
    """Return a matrix with the same ``data @ data.T`` and no more columns than rows."""
    if data.shape[1] <= data.shape[0]:
        return data
    root = data.T[:0]
    for part in chunks(*data.T.shape):  # LAPACK would copy the whole twice
        root = np.asarray(np.linalg.qr(np.vstack([root, data.T[part]]), mode="r"))
    return root.T
