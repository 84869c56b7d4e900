"""How a slightly wrong head changes a source's field.

A patch's size shows in a few percent of its field, and a head that is 3 mm off changes
it by ten. But that error lies along six known patterns, one for each way to shift or
turn the cortex, and in EEG along two more for the skull. The rest still show the size.
"""

import numpy as np

from ...._numerics.common.arrays import Array, unit_rows
from ...._numerics.common.interpolation import monomials
from ...._numerics.geometry.cortex import Cortex
from ...._numerics.solver.task import Conditional, Sensors

# The standard deviations of the head's shift (m) along each axis, and of its turn
# (radians) about each. They are those of a careful coregistration.
SHIFT = 0.0015
TURN = np.radians(1.5)
# Any other error, as a fraction of the field's amplitude.
OTHER = 0.01
# The lead field around a source is a polynomial of this degree, over this length (m).
DEGREE = 4
LENGTH = 0.02
# Each of its coefficients is fitted to this many cells at least, or the degree falls.
CELLS_EACH = 1.5
# The cells' weights level off within this fraction of that length.
CORE = 0.75
# The part of the field's energy that the equivalent currents need not explain.
LOADING = 1e-4
# The step of the finite differences, in units of the length and in radians.
STEP = 1e-3


def error_covariance(
    cortex: Cortex, white: Array, place: Array, measured: Conditional, sensors: Sensors
) -> Array:
    """Return the covariance (m, m) that the head adds to what is seen of a source.

    ``white`` (n, rank) has the whitened field of each cell around the source's place.
    """
    fields = white @ measured.weights.T
    offsets = (cortex.pos - place) / LENGTH
    trust = 1 / (CORE**DEGREE + np.linalg.norm(offsets, axis=1) ** DEGREE)
    # Any currents with the source's field change as it does, so the least will serve.
    currents = trust * _minimum_norm(trust[:, None] * fields, measured.seen)

    rigid = _rigid_errors(cortex, offsets, fields, trust, currents)
    skull = sensors.skull_errors(currents @ white) @ measured.weights.T
    patterns = unit_rows(fields)
    other = OTHER * np.linalg.norm(measured.seen) * patterns / np.sqrt(len(patterns))
    errors = np.vstack([rigid, skull, other])
    return errors.T @ errors


def _minimum_norm(fields: Array, seen: Array) -> Array:
    """Return the least amounts of some fields (n, m) that give what is seen."""
    gram = fields.T @ fields
    loading = np.trace(gram) * (LOADING + 1 / max(float(seen @ seen), 1))
    return fields @ np.linalg.solve(gram + loading * np.eye(len(gram)), seen)


def _rigid_errors(
    cortex: Cortex, offsets: Array, fields: Array, trust: Array, currents: Array
) -> Array:
    """Return the change in some currents' field as the cortex shifts or turns."""
    n_terms = [3 * len(monomials(offsets[:1], x)) for x in range(1, DEGREE + 1)]
    degree = int(np.searchsorted(n_terms, len(offsets) / CELLS_EACH))

    def design(offsets: Array, normals: Array) -> Array:
        terms = monomials(offsets, degree).T[:, :, None] * normals[:, None]
        return terms.reshape(len(offsets), -1)

    normals = cortex.normals
    unmoved = design(offsets, normals)
    per_area = (trust / cortex.areas)[:, None] * fields
    coefficients = np.linalg.lstsq(trust[:, None] * unmoved, per_area, STEP**2)[0]
    moments = currents * cortex.areas
    changes = []
    for axis in STEP * np.eye(3):
        shifted = design(offsets + axis, normals)
        turned = design(
            offsets + np.cross(axis, offsets), normals + np.cross(axis, normals)
        )
        changes.append(SHIFT / LENGTH * moments @ (shifted - unmoved))
        changes.append(TURN * moments @ (turned - unmoved))
    return np.array(changes) @ coefficients / STEP
