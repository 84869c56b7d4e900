"""Checks that data, forward and covariance belong together."""

import numpy as np

from .._numerics.common.arrays import Array, energies
from .._numerics.common.whitening import project_out
from .data import N_SHOWN, Data
from .findings import Finding
from .noise.covariance import Noise
from .sensors.channels import Channels

# Matching data have nothing outside the covariance's subspace but rounding.
MAX_POWER_OUTSIDE = 0.05
# In A·m. A typical channel never shows a moment beyond these, but in other units.
MOMENTS = (1e-13, 1e-5)
# In A·m. Sums of double precision numbers of a brain's size round to less than this.
ROUNDING = 1e-21
# A channel that varies by less than this fraction of its size is one constant.
CONSTANT = 1e-7
UNITS = {"eeg": "V", "mag": "T", "grad": "T/m"}


def check_subspace(noise: Noise, projected: Array) -> Finding:
    """Check that projected data lie where the covariance has noise."""
    inside = energies((noise.axes / noise.scale) @ projected).sum()
    outside = 1 - inside / (energies(projected.T) @ noise.scale**-2)
    return Finding.of(
        "covariance subspace",
        outside,
        outside > MAX_POWER_OUTSIDE,
        f"The noise covariance does not match the data: {outside:.0%} of their "
        "power lies outside its subspace and is not fitted. Likely causes are "
        "Maxwell filtering, ICA or interpolation applied to the covariance "
        "alone, too few samples in it, or too low a rank.",
    )


def check_units(channels: Channels, data: Data, fields: Array) -> Finding:
    """Compare each channel type's size with that of unit fields (n, n_channels)."""
    sizes = data.unit * _sizes(channels, data)
    return check_sizes(channels, sizes, fields, is_average=data.epochs is None)


def check_sizes(
    channels: Channels, sizes: Array, fields: Array, *, is_average: bool = False
) -> Finding:
    """Do the same, given each channel's root mean square."""
    usual = np.sqrt(np.prod(MOMENTS))
    moments = {}
    for kind in np.unique(channels.types):
        rows = channels.types == kind
        own = fields[:, rows].astype(float)
        unit = np.sqrt(np.mean(np.where(np.isfinite(own), own, 0) ** 2))
        size = np.median(sizes[rows])
        moments[kind] = size / unit if unit and size else usual
    kind = max(moments, key=lambda x: abs(np.log(moments[x] / usual)))
    moment = moments[kind]
    advice = (
        f"The {kind} data are as large as the field of {1e9 * moment:.2g} nAm, so "
        f"their unit is not {UNITS[kind]}. Scale data and covariance to SI units: µV "
        "by 1e-6, and fT by 1e-15."
    )
    if moment < ROUNDING and is_average:
        advice = (
            f"The {kind} data hold only rounding error, as an average does after "
            "subtract_evoked, or were scaled down twice. Fit the original average."
        )
    failed = not MOMENTS[0] < moment < MOMENTS[1]
    return Finding.of("units", 1e9 * moment, failed, advice)


def _sizes(channels: Channels, data: Data) -> Array:
    """Return each channel's size in single trials, without an offset."""
    trials = data.average(channels)[None, :, data.inside]
    if data.epochs is not None:
        trials = data.trials(channels, data.inside, N_SHOWN)
    trials = project_out(channels.removed, trials)
    sizes = np.sqrt(np.mean(trials**2, axis=(0, 2)))
    varying = np.sqrt(trials.var(axis=2).mean(axis=0))
    return np.where(varying > CONSTANT * sizes, varying, sizes)
