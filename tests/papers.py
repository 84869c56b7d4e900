"""The papers' equations written out plainly, to hold the package to.

A gain has shape (rank, n_locations, n_orientations), and is whitened.
"""

import numpy as np
from scipy.linalg import eigh


def projector_out(topographies, size):
    """Adler et al., equations 9, 19 and 23."""
    if not len(topographies):
        return np.eye(size)
    A = np.array(topographies).T
    return np.eye(size) - A @ np.linalg.inv(A.T @ A) @ A.T


def scan(gain, numerator, denominator, taken):
    """Return the ratio's maximum at each location, and the best topography."""
    values, best = np.full(gain.shape[1], -np.inf), {}
    NL, DL = (np.tensordot(matrix, gain, 1) for matrix in (numerator, denominator))
    for p in set(range(gain.shape[1])) - set(taken):
        L = gain[:, p]
        ratios, orientations = eigh(L.T @ NL[:, p], L.T @ DL[:, p])
        values[p], best[p] = ratios[-1], L @ orientations[:, -1]
    return values, best[values.argmax()]


def ap_step(gain, C, others):
    """Adler et al., equations 20 and 22."""
    Q = projector_out([topography for _, topography in others], len(C))
    values, topography = scan(gain, Q @ C @ Q, Q, [p for p, _ in others])
    return int(values.argmax()), topography


def ap_fit(C, sources):
    """Adler et al., equation 13, as a share of the data's energy."""
    Q = projector_out([topography for _, topography in sources], len(C))
    return 1 - np.trace(Q @ C) / np.trace(C)


def alternating_projection(gain, Y, n):
    """Return the locations and the fit at which the paper's algorithm ends."""
    C = Y @ Y.T
    sources = []
    for _ in range(n):
        sources.append(ap_step(gain, C, sources))
    while True:
        before = ap_fit(C, sources)
        for q in range(n):
            sources[q] = ap_step(gain, C, sources[:q] + sources[q + 1 :])
        if ap_fit(C, sources) - before < 1e-7:
            return [p for p, _ in sources], ap_fit(C, sources)


def recursive(gain, Y, n, method, reg=0.05):
    """Return the locations of RAP-MUSIC, TRAP-MUSIC or the RAP beamformer."""
    C = Y @ Y.T
    signal = np.linalg.eigh(C)[1][:, -n:]
    loaded = C + reg * np.trace(C) / len(C) * np.eye(len(C))
    places, topographies = [], []
    for k in range(n):
        Q = projector_out(topographies, len(C))
        if method == "beamformer":
            inverse = np.linalg.pinv(Q @ loaded @ Q, 1e-10, hermitian=True)
            values, best = scan(gain, Q, inverse, places)
        else:
            U = np.linalg.svd(Q @ signal)[0][:, : n - k if method == "trap" else n]
            values, best = scan(gain, Q @ U @ U.T @ Q, Q, places)
        places.append(int(values.argmax()))
        topographies.append(best)
    return places


def activity_index(kind, A, R, N, r=None):
    """Piotrowski et al., equations 2, 5, 11 and 23, for a gain A of any scale."""
    S, G = A.T @ np.linalg.solve(R, A), A.T @ np.linalg.solve(N, A)
    if kind == "ai":
        return np.trace(np.linalg.inv(S)) / np.trace(np.linalg.inv(G))
    if kind == "mai":
        return np.trace(G @ np.linalg.inv(S)) - len(G)
    top = np.linalg.eigh(G if kind == "t1" else S)[1][:, -r:]
    return np.trace(G @ top @ top.T @ np.linalg.inv(S)) - r


def mvpure(A, R, r):
    """Piotrowski et al., equations 7 and 15."""
    S = A.T @ np.linalg.solve(R, A)
    top = np.linalg.eigh(S)[1][:, -r:]
    return top @ top.T @ np.linalg.solve(S, np.linalg.solve(R, A).T)
