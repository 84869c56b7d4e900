"""A model's cortex, and its lead field along the cortical normal."""

from typing import TYPE_CHECKING

import numpy as np

from ..._numerics.common.arrays import Array, chunks
from ..._prepare.sources.surfaces import measure

if TYPE_CHECKING:
    from ..._numerics.geometry.cortex import Cortex
    from ..._prepare.model import Model


def cortex_of(model: "Model") -> "Cortex":
    """Return the geometry of a model's locations."""

    def build() -> "Cortex":
        if model.whole is not None:
            return cortex_of(model.whole).subset(model.lead_field.locations)
        cortex = measure(model.grid, model.surfaces)
        if model.lead_field.shape[1] == 1:
            cortex.normals[:] = model.axes[:, 0]
        return cortex

    return model.cached("cortex", build)


def normal_fields(model: "Model", index: Array, *, white: bool) -> Array:
    """Return the fields of unit dipoles along the normal, one row for each location."""
    whitener = model.noise.whitener
    normals = cortex_of(model).normals
    out = np.empty((len(index), whitener.shape[not white]))
    for part in chunks(len(index), whitener.shape[1] * model.lead_field.shape[1]):
        weights = model.axes[index[part]] @ normals[index[part], :, None]
        with np.errstate(invalid="ignore"):
            fields = np.sum(weights * model.lead_field.measured(index[part]), axis=1)
            out[part] = fields @ whitener.T if white else fields
    out[~np.isfinite(out).all(axis=1)] = 0  # such a location has no field
    return out
