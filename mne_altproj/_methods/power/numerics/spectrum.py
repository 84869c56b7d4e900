"""Pieces of a recording, and what they hold in a band."""

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.covariance import cosine_terms

# Pieces are as long as they can be while they cover this much of both windows.
COVERED = 0.9


def common_length(first: int, second: int, least: int) -> int:
    """Return a length of pieces, in samples, into which two windows can be cut.

    Spectra of different lengths leak differently, so they would always differ.
    """
    lengths = np.arange(min(first, second), least - 1, -1)
    covered = 1 - np.maximum(first % lengths / first, second % lengths / second)
    return int(lengths[np.argmax(covered >= min(COVERED, covered.max()))])


def terms_in(band: tuple[float, float], length: int, sfreq: float) -> Array:
    """Return which cosine terms of a piece lie in a band (Hz); at least the nearest."""
    freqs = np.arange(length) * sfreq / (2 * length)
    is_inside = (band[0] <= freqs) & (freqs <= band[1])
    is_inside[np.abs(freqs - np.mean(band)).argmin()] = True
    return np.flatnonzero(is_inside)


def band_terms(pieces: Array, terms: Array) -> Array:
    """Return nearly independent samples of a band, whose mean square is its power.

    The cosine transform needs no taper: its mirrored ends leave no step that leaks.
    """
    return cosine_terms(pieces)[..., terms] * np.sqrt(len(terms) / pieces.shape[-1])


def covariance_of(terms: Array) -> Array:
    """Return the covariance of some samples (n_pieces, m, n_terms) about zero."""
    n_pieces, _, n_terms = terms.shape
    return np.tensordot(terms, terms, ([0, 2], [0, 2])) / (n_pieces * n_terms)


def densities(pieces: Array, sfreq: float) -> Array:
    """Return the one-sided periodograms of pieces (..., length), with a Hann taper."""
    taper = np.hanning(pieces.shape[-1])
    centred = pieces - pieces.mean(axis=-1, keepdims=True)
    return 2 * np.abs(np.fft.rfft(centred * taper)) ** 2 / (sfreq * taper @ taper)
