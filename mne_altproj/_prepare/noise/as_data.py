"""A covariance as data, for the checks that the preparation makes of data."""

import mne
import numpy as np

from ..._numerics.common.whitening import SAVED_ROUNDING
from ..data import Data
from ..model import Model
from ..sensors.channels import positions
from .covariance import projected_covariance

# A direction with less data variance than this fraction of the noise's has been lost.
LOST = 1e-4
# A covariance with a flat floor below fewer axes than this is a model, and no estimate.
MIN_SIGNAL_RANK = 12


def data_of(model: Model, info: mne.Info, cov: mne.Covariance) -> Data | mne.Info:
    """Return samples with a covariance, which show a rank lost to cleaning.

    Regularizing gives the lost directions the least variance, and all the same one.
    """
    if not set(model.channels.names) <= set(cov["names"]):
        return info
    scale = model.noise.scale
    names = model.channels.names
    matrix = projected_covariance(cov, model.channels, "data_cov")
    variances, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    real = variances[variances > SAVED_ROUNDING * variances[-1]]
    if np.sum(real < real[:1] * (1 + LOST)) in range(2, len(real) - MIN_SIGNAL_RANK):
        variances = np.where(variances < real[0] * (1 + LOST), 0, variances)
    samples = np.zeros((info["nchan"], len(names)))
    rows = positions(names, info["ch_names"])
    samples[rows] = scale[:, None] * axes * np.sqrt(variances.clip(0))
    return Data.of(mne.EvokedArray(samples, info, verbose="error"))
