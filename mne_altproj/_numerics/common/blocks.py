"""Linear algebra on many tiny matrices at once.

LAPACK spends microseconds on each 3 x 3 matrix, which is too slow for a scan.
These functions loop over the rows of one matrix and vectorize over the stack.
"""

import numpy as np

from .arrays import Array

# A direction whose field is this much weaker than its block's strongest is silent.
# It lies above the radial field that rounding leaves in a sphere model (1e-7) and
# below the radial field in a realistic head (1e-2).
SILENT = 1e-4
# MNE's rule: a direction with less than this fraction of the strongest field is radial.
RADIAL = 0.2
# The smallest pivot that float32 can tell from zero in a unit-scale matrix.
MIN_PIVOT = float(np.finfo(np.float32).eps)
# For so few matrices, LAPACK is quicker than the many calls of a vectorized formula.
FEW = 24


def is_radial(sizes: Array) -> Array:
    """Return which of a block's singular values (..., k) are radial, by MNE's rule."""
    return sizes < RADIAL * sizes[..., :1]


def principal(block: Array) -> tuple[Array, Array, Array]:
    """Return the moments, sizes and unit fields of all but the silent directions."""
    moments, sizes, fields = np.linalg.svd(block, full_matrices=False)
    seen = sizes > SILENT * sizes[0]
    return moments.T[seen], sizes[seen], fields[seen]


def gram(blocks: Array) -> Array:
    """Return the inner products of each block's rows: (n, k, m) to (n, k, k)."""
    return np.vecdot(blocks[:, :, None], blocks[:, None])


def strength(grams: Array) -> Array:
    """Return the squared norm of each block's strongest row."""
    return np.einsum("nii->ni", grams).max(axis=1)


def orthonormalizer(grams: Array, reference: Array) -> Array:
    """Return the matrices that make each block's rows orthonormal.

    ``grams`` has shape (n, k, k). Rows that are silent beside ``reference``, a squared
    norm per block, come out zero and last. For many, this is pivoted Gram-Schmidt.
    """
    n, k, _ = grams.shape
    floor = SILENT**2 * reference
    if k == 1:
        return inverse_root(grams[:, 0, 0], floor)[:, None, None]
    if n <= FEW:
        values, vectors = np.linalg.eigh(_finite(grams))
        return (vectors.mT * inverse_root(values, floor[:, None])[..., None])[:, ::-1]
    each = np.arange(n)
    left = grams.copy()
    rows = np.tile(np.eye(k), (n, 1, 1))
    out = np.empty_like(rows)
    for j in range(k):
        pivot = np.einsum("nii->ni", left).argmax(axis=1)
        scale = inverse_root(left[each, pivot, pivot], floor)[:, None]
        out[:, j] = rows[each, pivot] * scale
        if j < k - 1:
            overlap = left[each, pivot] * scale
            rows -= overlap[:, :, None] * out[:, None, j]
            left -= overlap[:, :, None] * overlap[:, None]
    return out


def weakest_last(grams: Array) -> Array:
    """Return rotations (n, 3, 3) whose last row is each block's weakest direction.

    That is the eigenvector v of the least eigenvalue e. Every column of the adjugate
    of G - e I is a multiple of v, and the reflection that takes z to v has the rest.
    """
    grams = _finite(grams)
    if len(grams) <= FEW or grams.shape[1] != 3:
        return np.linalg.eigh(grams)[1].mT[:, ::-1]
    stack = grams.transpose(1, 2, 0) / strength(grams).clip(np.finfo(float).tiny)
    shifted = stack + top_eigenvalue(-stack) * np.eye(3)[..., None]
    adjugate = np.cross(shifted[[1, 2, 0]], shifted[[2, 0, 1]], axis=1)
    sizes = np.linalg.norm(adjugate, axis=1)
    weakest = adjugate[sizes.argmax(axis=0), :, np.arange(len(grams))]
    weakest /= sizes.max(axis=0)[:, None].clip(SILENT**2)
    weakest[:, 2] += np.where(weakest[:, 2] < 0, -1, 1)
    outer = weakest[:, :, None] * weakest[:, None]
    out = np.eye(3) - 2 * outer / np.vecdot(weakest, weakest)[:, None, None]
    # The formula fails where the two least eigenvalues meet.
    unsure = sizes.max(axis=0) < SILENT
    out[unsure] = np.linalg.eigh(grams[unsure])[1].mT[:, ::-1]
    return out


def orthonormal(rows: Array) -> Array:
    """Return orthonormal rows that span some independent ones."""
    if len(rows) == 1:
        return rows / np.sqrt(np.vdot(rows, rows))
    return np.linalg.qr(rows.T)[0].T


def _finite(grams: Array) -> Array:
    return np.where(np.isfinite(grams), grams, 0)


def inverse_root(values: Array, floor: Array) -> Array:
    """Return 1 / sqrt(values), and zero for those at or below ``floor``."""
    return np.where(values > floor, values, np.inf) ** -0.5


def reduce_pencil(
    numerator: Array, denominator: Array, floor: float = MIN_PIVOT
) -> Array:
    """Turn a generalized eigenproblem into an ordinary one, in place.

    Both arguments have shape (k, k, ...), and no eigenvalue of ``denominator`` is
    above one. Afterwards ``numerator`` has the pair's eigenvalues. Returns the
    determinant of ``denominator``, a lower bound on its smallest eigenvalue.
    """
    k = len(numerator)
    determinant = np.ones_like(numerator[0, 0])
    for j in range(k):
        pivot = np.maximum(denominator[j, j], floor)
        determinant *= pivot
        scale = 1 / np.sqrt(pivot)
        numerator[j] *= scale
        numerator[:, j] *= scale
        overlap = denominator[j, j + 1 :] * scale
        for i, factor in enumerate(overlap, start=j + 1):
            numerator[i] -= factor * numerator[j]
            numerator[:, i] -= factor * numerator[:, j]
            denominator[i, j + 1 :] -= factor * overlap
    return determinant


def cofactor_sum(matrices: Array) -> Array | float:
    """Return c such that determinant / c is a close lower bound on each eigenvalue.

    The matrices have shape (k, k, ...) and eigenvalues from zero to one.
    """
    if len(matrices) != 3:
        return 1.0
    pairs = ((0, 1), (0, 2), (1, 2))
    minors = sum(
        matrices[i, i] * matrices[j, j] - matrices[i, j] ** 2 for i, j in pairs
    )
    return np.clip(minors, np.sqrt(MIN_PIVOT), 1)


def top_eigenvalue(matrices: Array) -> Array:
    """Return the largest eigenvalue of symmetric matrices of shape (k, k, ...).

    k is 2 or 3. For 3 this is the trigonometric root of the characteristic cubic,
    which keeps half the digits where the two largest eigenvalues meet.
    """
    if len(matrices) == 2:
        (a, b), (_, c) = matrices
        return (a + c) / 2 + np.sqrt(((a - c) / 2) ** 2 + b * b)
    mean = np.trace(matrices) / 3
    a, b, c = (matrices[i, i] - mean for i in range(3))
    d = matrices[0, 1]
    e = matrices[1, 2]
    f = matrices[0, 2]
    spread = np.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6)
    scale = 1 / np.maximum(spread, np.finfo(spread.dtype).tiny)
    a, b, c, d, e, f = (entry * scale for entry in (a, b, c, d, e, f))
    half_det = (a * (b * c - e * e) - b * f * f - c * d * d) / 2 + d * e * f
    return mean + 2 * spread * np.cos(np.arccos(np.clip(half_det, -1, 1)) / 3)
