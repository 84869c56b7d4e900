"""How far a fit is from the truth."""

from collections.abc import Sequence

import mne
import numpy as np

from .._numerics.common.arrays import Array, match
from .._prepare.checks import check_type
from .._prepare.sources.grid import Grid
from .._prepare.sources.surfaces import measure, read_surfaces

Sources = Sequence[mne.Dipole] | Array

# POT's default stops short of the optimum for maps of a whole cortex.
MAX_PIVOTS = 10**7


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

    Examples
    --------
    >>> simulation.localization_error([[0, 0, 0.05]], [[0, 0.003, 0.054]])
    array([0.005])
    """
    return match(_positions(true, "true"), _positions(fitted, "fitted"))[1]


def _positions(sources: Sources, name: str) -> Array:
    pos = np.array([s.pos[0] if isinstance(s, mne.Dipole) else s for s in sources])
    if isinstance(sources, mne.Dipole) or (len(pos) and pos.shape[1:] != (3,)):
        raise ValueError(
            f"{name} must be a list of mne.Dipole, or positions of shape (n, 3)."
        )
    return pos.reshape(-1, 3)


def earth_movers_distance(
    true: mne.SourceEstimate, fitted: mne.SourceEstimate, src: mne.SourceSpaces
) -> float:
    """Return how far the fitted current must move, on average, to become the true one.

    Each vertex has the mass of its root-mean-square moment, and it moves in a
    straight line. This needs POT, which the ``anatomy`` extra installs.

    Parameters
    ----------
    true : mne.SourceEstimate
        The true moments.
    fitted : mne.SourceEstimate
        The fitted ones, on any vertices of the source space and at any scale.
    src : mne.SourceSpaces
        The source space, such as ``forward["src"]``.

    Returns
    -------
    distance : float
        The distance in m; NaN if either estimate is zero everywhere.

    Examples
    --------
    >>> head = datasets.load_template()
    >>> sim = simulation.simulate_patches(head.info, head.forward, [5e-4])
    >>> stc, _ = fit_patch_source(sim.evoked, head.forward, sim.noise_cov, 1)
    >>> distance = simulation.earth_movers_distance(sim.stc, stc, head.forward["src"])
    """
    try:
        import ot
    except ImportError:
        raise ImportError(
            "The earth mover's distance needs POT. Install the 'anatomy' extra."
        ) from None
    masses = []
    points = []
    for stc in (true, fitted):
        check_type(stc, mne.SourceEstimate, "Each estimate")
        mass = np.linalg.norm(stc.data, axis=1).astype(float)
        if not mass.any():
            return np.nan
        pos = np.vstack([s["rr"][v] for s, v in zip(src, stc.vertices, strict=True)])
        masses.append(mass[mass > 0] / mass.sum())
        points.append(pos[mass > 0].astype(float))
    costs = ot.dist(*points, metric="euclidean")
    return float(ot.emd2(*masses, costs, numItermax=MAX_PIVOTS))


def extent_errors(
    true: Sequence[mne.Label], fitted: Sequence[mne.Label], forward: mne.Forward
) -> tuple[Array, Array]:
    """Return how each true patch's own fitted one overlaps it, and differs in area.

    Patches are paired one to one by their centres.

    Parameters
    ----------
    true : list of mne.Label
        The true patches.
    fitted : list of mne.Label
        The fitted ones, in any order.
    forward : mne.Forward
        A forward on their cortical source space.

    Returns
    -------
    overlap : array, shape (n_true,)
        Dice's coefficient of the areas, from 0 to 1; NaN without a partner.
    area_error : array, shape (n_true,)
        The fitted area less the true one, in m²; NaN without a partner.

    Examples
    --------
    >>> head = datasets.load_template()
    >>> sim = simulation.simulate_patches(head.info, head.forward, [5e-4])
    >>> _, (patch,) = fit_patch_source(sim.evoked, head.forward, sim.noise_cov, 1)
    >>> errors = simulation.extent_errors(sim.labels, [patch.label], head.forward)
    """
    check_type(forward, mne.Forward, "forward")
    grid = Grid.from_forward(forward)
    areas = measure(grid, read_surfaces(forward)).areas
    sets = [[grid.within(label) for label in labels] for labels in (true, fitted)]
    centres = (
        np.reshape([grid.pos[i].mean(0) for i in side], (-1, 3)) for side in sets
    )
    overlap, error = np.full((2, len(true)), np.nan)
    for i, j in enumerate(match(*centres)[0]):
        if j >= 0:
            a = sets[0][i]
            b = sets[1][j]
            both = areas[np.intersect1d(a, b)].sum()
            overlap[i] = 2 * both / (areas[a].sum() + areas[b].sum())
            error[i] = areas[b].sum() - areas[a].sum()
    return overlap, error
