"""The topographies of an ICA's components, as data to fit."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..._prepare.data import Data
from ..._prepare.sensors.artifacts import MICROVOLT, info_of

if TYPE_CHECKING:
    from mne.preprocessing import ICA


def component_maps(ica: "ICA", picks: Any) -> dict[int, Data]:
    """Return some components' fields for one unit of ``ica.get_sources``."""
    info = info_of(ica)
    maps = ica.get_components()
    if ica.noise_cov is not None:
        maps = np.linalg.pinv(ica.pre_whitener_, 1e-12) @ maps
    else:
        maps = maps * ica.pre_whitener_
    # MNE applies EEGLAB's weights to volts, so its activations are that much smaller.
    unit = MICROVOLT if ica.current_fit == "eeglab" else 1.0
    numbers = np.arange(maps.shape[1])
    try:
        index = np.asarray(picks) if isinstance(picks, tuple) else picks
        chosen = numbers if index is None else np.ravel(numbers[index])
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"picks must hold numbers of components, from 0 to {numbers[-1]}, not "
            f"{picks!r}."
        ) from None
    evokeds = {
        i: mne.EvokedArray(maps[:, [i]], info, comment=f"ICA{i:03d}", verbose=False)
        for i in chosen.tolist()
    }
    return {i: replace(Data.of(x), unit=unit) for i, x in evokeds.items()}
