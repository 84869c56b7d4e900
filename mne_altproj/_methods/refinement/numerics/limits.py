"""Linearized confidence intervals of refined dipoles."""

from dataclasses import dataclass

import numpy as np

from ...._numerics.common.arrays import Array
from ...._numerics.common.blocks import SILENT
from ...._numerics.common.interpolation import LENGTH
from ...._numerics.search.fixed_sources import DEPENDENT
from ...._numerics.search.significance import CHI2_95
from .parts import SteadyParts
from .state import OffGridDipoles, pseudo_inverse

# The parameters of a free dipole, besides its moment.
N_FITTED = 5
# The 95% point of the normal distribution.
Z_95 = 1.96


@dataclass(frozen=True)
class Confidence:
    """The confidence intervals of n dipoles, and the whole model's chi-square."""

    pos: Array  # (n, 3), m
    pos_cov: Array  # (n, 3, 3), m²
    conf: dict[str, Array]  # MNE's 95% confidence intervals, each (n, n_times)
    khi2: Array  # (n_times,)
    nfree: int


def limits_of(
    state: OffGridDipoles,
    components: SteadyParts,
    centre: Array,
    nave: float,
    registration: tuple[float, float],
) -> Confidence:
    """Return the confidence intervals of each dipole, from those of its components."""
    pos_cov, conf = confidence(state.with_rank(full=True), centre, nave, registration)
    first = np.unique(components.owner, return_index=True)[1]
    for i in first[components.rotating[first]]:  # its moment has no one axis
        worst = conf["qlong"][components.owner == components.owner[i]].max(axis=0)
        conf["qlong"][i] = worst
        conf["qtrans"][i] = worst
    n_moments = np.linalg.matrix_rank(state.blocks[first], rtol=SILENT).sum()
    return Confidence(
        state.pos[first],
        pos_cov[first],
        {name: values[first] for name, values in conf.items()},
        nave * np.sum(state.residual**2, axis=0),
        len(state.data) - n_moments,
    )


def confidence(
    state: OffGridDipoles,
    centre: Array,
    nave: float,
    registration: tuple[float, float] = (0, 0),
) -> tuple[Array, dict[str, Array]]:
    """Return each position's covariance, and MNE's ``conf``, each (n, n_times).

    With J (rank n_times, 6 n) the Jacobian, off the dipoles' own span, and K the
    noise's covariance in time, the parameters' covariance is

        (J'J)^-1 J'K J (J'J)^-1.

    A half-width is 1.96 standard deviations along its axis, and the volume is that of
    the ellipsoid x' cov^-1 x <= 7.81.

    The noise is the residual, with its level and its correlation in time, and so holds
    the model error too. Least squares ignores that correlation, so the covariance is a
    sandwich. Without a residual, the noise has unit variance over ``nave``.
    ``registration`` has the standard deviations of a shift (m) and a turn (rad) of the
    whole head, along and about each axis.
    """
    n, n_times = state.courses.shape
    products = state.courses @ state.courses.T / nave
    level = 1 / nave
    if state.misfit > DEPENDENT**2 * np.vdot(state.data, state.data):
        along = state.courses @ state.residual.T
        # The fit has taken a dimension for each moment, and five for each dipole's
        # place and orientation along its own time course.
        left = len(state.data) - n
        products = along @ along.T / max(left - N_FITTED, left / 2)
        level = state.misfit / (left * n_times)
    curvature, _, unit = state.normal_equations()
    basis = state.allowed(unit)
    inverse = basis @ pseudo_inverse(basis.T @ curvature @ basis) @ basis.T
    inverse *= np.outer(unit, unit)
    cov = inverse @ state.information(products) @ inverse
    own = np.einsum("iaib->iab", cov.reshape(n, 6, n, 6))
    of_pos = LENGTH**2 * own[:, :3, :3]
    of_ori = own[:, 3:, 3:]
    shift, turn = registration
    levers = np.cross(state.pos[:, None], np.eye(3))
    of_pos = of_pos + shift**2 * np.eye(3) + turn**2 * levers.mT @ levers
    of_ori = of_ori + turn**2 * np.eye(3)

    outward = state.pos - centre
    trans = np.cross(outward, state.ori)
    radial = np.linalg.norm(trans, axis=1) < SILENT * LENGTH
    trans[radial] = np.linalg.svd(state.ori[radial, None])[2][:, 1]
    trans /= np.linalg.norm(trans, axis=1, keepdims=True)
    ways = {"depth": np.cross(state.ori, trans), "long": state.ori, "trans": trans}

    def spread(matrices: Array, way: Array) -> Array:
        return np.einsum("na,nab,nb->n", way, matrices, way)[:, None]

    variances = {name: spread(of_pos, way) for name, way in ways.items()}
    # An amplitude has noise of its own, and takes up the other parameters' errors.
    leaks = state.unmix @ state.derivatives.T
    shared = np.einsum("ip,pq,iq->ipq", leaks, cov, leaks).reshape(n, n, 6, n, 6)
    variances["qlong"] = np.vecdot(state.unmix, state.unmix)[
        :, None
    ] * level + np.einsum(
        "jt,ijk,kt->it", state.courses, shared.sum(axis=(2, 4)), state.courses
    )
    variances["qtrans"] = spread(of_ori, trans) * state.courses**2
    volumes = 4 * np.pi / 3 * np.sqrt(CHI2_95**3 * np.linalg.det(of_pos).clip(0))
    limits = {"vol": volumes[:, None]}
    limits |= {name: Z_95 * np.sqrt(x.clip(0)) for name, x in variances.items()}
    return of_pos, {name: x * np.ones(n_times) for name, x in limits.items()}
