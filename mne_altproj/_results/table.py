"""The columns of a table of dipoles."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from .._files import PathLike
from .._numerics.common.arrays import Array
from .._prepare.sources.anatomy import Anatomy
from .._prepare.sources.grid import HEMISPHERES
from .._units import MM, NAM
from .record import Record

# The column and the scale of each 95% confidence interval, which is given at the
# dipole's peak.
LIMITS = {
    "depth": ("conf_depth_mm", MM),
    "long": ("conf_long_mm", MM),
    "trans": ("conf_trans_mm", MM),
    "vol": ("conf_vol_mm3", MM**3),
    "qlong": ("conf_qlong_nAm", NAM),
    "qtrans": ("conf_qtrans_nAm", NAM),
}


def error_bars(radii: Array, probabilities: Array) -> dict[str, Array]:
    """Return the columns of some sources' 95% radii (m) and probabilities."""
    return {"radius_95_mm": MM * radii, "probability": probabilities}


def columns(
    dipoles: Sequence[mne.Dipole],
    record: Record,
    gof: float,
    location: Array,
    subject: str | None,
    subjects_dir: PathLike | None,
    bars: dict[str, Array],
) -> dict[str, Any]:
    """Return each column's values by its name."""
    grid = record.grid.subset(location)
    pos = np.array([dipole.pos[0] for dipole in dipoles]).reshape(-1, 3)
    peaks = [(dipole, np.abs(dipole.amplitude).argmax()) for dipole in dipoles]
    ori = np.array([dipole.ori[i] for dipole, i in peaks]).reshape(-1, 3)
    table: dict[str, Any] = {"source": np.arange(1, len(dipoles) + 1)}
    table |= _vector("{}_head_mm", MM * pos)
    anatomy = Anatomy.of(grid, subject, subjects_dir)
    if anatomy.to_mni is not None:
        table |= _vector("{}_mni_mm", MM * apply_trans(anatomy.to_mni, pos))
    regions = anatomy.regions(pos)
    table |= bars
    table |= _vector("ori_{}_head", ori)
    for key, (name, unit) in LIMITS.items():
        if dipoles and all(key in dipole.conf for dipole in dipoles):
            table[name] = unit * np.array([d.conf[key][i] for d, i in peaks])
    n_surfaces = 0 if grid.kind == "volume" else len(HEMISPHERES)
    return table | {
        "peak_time_s": np.array([d.times[i] for d, i in peaks]),
        "peak_amplitude_nAm": NAM * np.array([d.amplitude[i] for d, i in peaks]),
        "rms_amplitude_nAm": NAM * np.sqrt([np.mean(d.amplitude**2) for d in dipoles]),
        "model_gof_percent": np.full(len(dipoles), gof),
        "space": [HEMISPHERES[i] if i < n_surfaces else "volume" for i in grid.space],
        "vertex": grid.vertex,
        **({} if regions is None else {"region": regions}),
    }


def _vector(name: str, values: Array) -> dict[str, Array]:
    return {name.format(axis): values[:, i] for i, axis in enumerate("xyz")}
