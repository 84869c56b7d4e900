"""The checks of a fit that concern whole patches."""

import numpy as np

from ..._numerics.common.arrays import Array
from ..._prepare.findings import Finding
from ..._results.checking import check_radii
from ..._results.dipole_set import DipoleSet
from ..._results.record import Layout
from ..._units import CM2, NAM
from .result import PatchSet

# In nAm/mm². Cortex makes 1 or 2, and a wrong skull can add half to an amplitude.
MAX_DENSITY = 3.0
# From A·m/m² to nAm/mm².
DENSITY = 1e3


def checked_patch_set(subpatches: DipoleSet, layout: Layout) -> PatchSet:
    """Return the patches, with checks that number them as they are listed."""
    numbers = PatchSet(subpatches, layout)._numbers()
    findings = [
        check_radii(layout.radius[numbers]),
        _check_density(subpatches, layout, numbers),
    ]
    return PatchSet(subpatches._also_checked(*findings), layout)


def _check_density(subpatches: DipoleSet, layout: Layout, numbers: Array) -> Finding:
    """Check that cortex could carry each patch's current."""
    n = len(numbers)
    areas = np.bincount(layout.patch[layout.part], layout.area, n)[numbers]
    peaks = np.array([np.abs(part.amplitude).max() for part in subpatches])
    peaks = np.bincount(layout.patch, peaks, n)[numbers]
    densities = DENSITY * peaks / areas.clip(np.finfo(float).eps)
    if not n:
        return Finding.of("density", 0.0, False, "")
    worst = densities.argmax()
    return Finding.of(
        "density",
        densities[worst],
        densities[worst] > MAX_DENSITY,
        f"A patch of {CM2 * areas[worst]:.2f} cm² at {NAM * peaks[worst]:.0f} nAm "
        f"(source {worst + 1}) has a current density of {densities[worst]:.0f} "
        "nAm/mm², where cortex makes 1 or 2. Its area is too small, or it fits an "
        "artefact. Do not report the area, and check the data's units.",
    )
