"""The chain's variances of all that is no source: λ, ω and rho (equation 2)."""

import numpy as np

from ..common.arrays import Array
from .components import Components
from .head import HeadFields
from .likelihood import JITTER
from .picks import moved_on_lattice
from .priors import LEVEL, ROUGH, ROUGH_AT_FIRST, WIDESPREAD, LogNormal


class Variances:
    """The noise's level, widespread activity and roughness, in each of p components."""

    def __init__(
        self, data: Components, head: HeadFields, level: Array, omega: Array
    ) -> None:
        self.data = data
        self.level = level
        self.omega = omega
        self.rho = ROUGH_AT_FIRST * omega
        self._rough_variance = np.trace(head.rough)
        self._omega_unit = data.noise * head.widespread_energy
        energies = head.sensor_energy(data.z).clip(np.finfo(float).tiny)
        self._data_energy = energies.sum()
        # This is ω if a component is all widespread.
        self._omega_for_all = (energies / self._omega_unit)[:, None]
        self._rho_prior = ROUGH.times(self._omega_for_all)
        self._settle()

    @property
    def noise(self) -> Array:
        """The mean variance of a dimension of each component, shape (p,)."""
        return self.data.each(self.level, self.omega + self.rho * self._rough_variance)

    @property
    def widespread(self) -> Array:
        """The energy of widespread activity at the sensors, shape (p,)."""
        return (self.omega + self.rho) * self._omega_unit

    def log_prior(self, focal: Array | float) -> Array:
        """Return ω's log prior, but for a constant, if the sources have some energy."""
        return self._likely_share.cost(self._share(focal)) / -2

    def draw(self, residual: Array, focal: float, rng: np.random.Generator) -> None:
        """Draw them all, given the residual (p, m) and the sources' energy."""
        data = self.data
        squares = residual[:, None] ** 2
        omega_prior = WIDESPREAD.times(self._omega_for_all * self._share(focal))

        def misfit(variances: Array) -> Array:  # from (p, n, m) to (p, n)
            return (squares / variances + np.log(variances)).sum(axis=2)

        def sensor_part(level: Array) -> Array:
            return data.levels(level.T).swapaxes(0, 1)

        def widespread_part(omega: Array) -> Array:
            return omega[..., None] * data.widespread[:, None]

        def rough_part(rho: Array) -> Array:
            return rho[..., None] * data.rough[:, None]

        rough = rough_part(self.rho[:, None])
        rest = widespread_part(self.omega[:, None]) + rough
        self.level = moved_on_lattice(
            self.level, lambda x: misfit(rest + sensor_part(x)) + LEVEL.cost(x), rng
        )
        sensors = sensor_part(self.level[:, None])
        rest = sensors + rough
        self.omega = moved_on_lattice(
            self.omega,
            lambda x: misfit(rest + widespread_part(x)) + omega_prior.cost(x),
            rng,
        )
        rest = sensors + widespread_part(self.omega[:, None])
        self.rho = moved_on_lattice(
            self.rho,
            lambda x: misfit(rest + rough_part(x)) + self._rho_prior.cost(x),
            rng,
        )
        self._settle()

    def _share(self, focal: Array | float) -> Array:
        """Return the sources' part of the data's energy at the sensors."""
        return np.minimum(np.maximum(focal / self._data_energy, JITTER), 1)

    def _settle(self) -> None:
        """Work out what follows from the present variances."""
        data = self.data
        variances = data.levels(self.level) + self.omega[:, None] * data.widespread
        variances += self.rho[:, None] * data.rough
        #: B^-1/2 in each component's frame, shape (p, m).
        self.weights = 1 / np.sqrt(variances)
        # As functions of the sources' share, the p priors of ω multiply to this one.
        shares = self.omega / (WIDESPREAD.median * self._omega_for_all[:, 0])
        median = np.exp(np.log(shares).sum() / len(shares))
        self._likely_share = LogNormal(median, WIDESPREAD.spread / len(shares) ** 0.5)
