"""The lead field at any point of a head, for fits off the grid."""

from collections.abc import Callable, Sequence

import mne
import numpy as np

from ..._numerics.common.arrays import Array
from ..._prepare.sensors.channels import positions
from ..._prepare.sources.conductor import Conductor
from .numerics.descent import Descent
from .numerics.sampled import SampledFields

# In m. At the centre of a sphere, MEG has no field.
OFF_CENTRE = 0.02
# Each round moves a dipole by up to 20 mm, so this many cross the head.
MAX_ROUNDS = 10
NO_FIELD = "A dipole has no field in this head model. Check bem and trans."


class ContinuousLeadField:
    """Fields for some fits: computed in a sphere, and sampled in a BEM.

    A BEM's set-up takes seconds in each call of MNE, so all fits share the calls.
    """

    #: A forward at points around the starts, which says what channels there are.
    forward: mne.Forward

    def __init__(
        self, conductor: Conductor, starts: Sequence[Array], margin: float
    ) -> None:
        self._conductor = conductor
        self._sampled = dict[int, SampledFields]()
        moving = {i: pos for i, pos in enumerate(starts) if len(pos)}
        if not moving:  # any point inside serves to choose the channels
            self._compute(conductor.skull.centre[None] + OFF_CENTRE)
        elif conductor.is_sphere:
            self._compute(np.vstack(starts))
        else:
            self._sampled = {i: SampledFields(conductor.skull, margin) for i in moving}
            # MNE drops points outside the skull, where a polynomial would still answer.
            if not self._sample(moving):
                raise ValueError(NO_FIELD)

    def fields(self, fit: int, names: list[str], points: Array) -> Array | None:
        """Return the fields (m, 3, n_names) for a fit; None if a point has none."""
        fields = self._sampled.get(fit, self._compute)(points)
        if fields is not None:
            fields = fields[..., positions(names, self.forward["sol"]["row_names"])]
        return fields if fields is not None and np.isfinite(fields).all() else None

    def converge(
        self, descents: dict[int, Callable[[], Descent]]
    ) -> dict[int, Descent]:
        """Run each fit's descent until it ends where the fields are known well.

        That is where they are exact, or after a first try anywhere that is covered.
        Beside its surface a BEM is rough, and there more tries would only go round.
        """
        found = {i: descend() for i, descend in descents.items()}
        is_known = SampledFields.is_exact
        for _ in range(MAX_ROUNDS):
            ends = {i: found[i][0].pos for i in self._sampled}
            rough = {i: x for i, x in ends.items() if not is_known(self._sampled[i], x)}
            if not rough:
                break
            self._sample(rough)
            found |= {i: descents[i]() for i in rough}
            is_known = SampledFields.is_covered
        return found | {i: (*found[i][:2], False) for i in rough}

    def _sample(self, places: dict[int, Array]) -> bool:
        """Compute fields around each fit's places; return whether those have one."""
        clouds = [self._sampled[i].clouds(pos) for i, pos in places.items()]
        ends = np.cumsum(list(map(len, clouds)))[:-1]
        fields = np.split(self._compute(np.vstack(clouds)), ends)
        each = zip(places.items(), clouds, fields, strict=True)
        are_known = [self._sampled[i].add(pos, *rest) for (i, pos), *rest in each]
        return all(are_known)

    def _compute(self, points: Array) -> Array:
        """Return the fields (m, 3, n_rows) at some points; NaN outside the skull."""
        self.forward = self._conductor.forward(points)
        gain = self.forward["sol"]["data"]
        kept = self.forward["src"][0]["vertno"]
        fields = np.full((len(points), 3, len(gain)), np.nan)
        fields[kept] = gain.T.reshape(len(kept), 3, -1)
        return fields
