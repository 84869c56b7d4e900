"""What ICA and EOG regression take from the data, and so must from a lead field.

Both are oblique projections, which a forward never gets. Whatever they do, they only
add multiples of a few topographies. Without those, data and lead field agree again.
"""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import mne
import numpy as np
from mne.utils import logger

from ..._logging import log_level
from ..._numerics.common.arrays import Array
from ..._numerics.common.rank import EMPTY, MIN_SAMPLES
from ..._numerics.common.whitening import project_out, span
from ..checks import listing
from .channels import SAME_PROJECTOR, Channels, positions, projection_vectors

if TYPE_CHECKING:
    from mne.preprocessing import ICA, EOGRegression

ICAs: TypeAlias = "ICA | Sequence[ICA] | None"

# What a cleaning changes by less than this fraction is rounding.
UNCHANGED = 1e-6
# The units in which MNE compares the kinds of MEG sensor, and that of all others.
MNE_UNITS = {"mag": 1e-15, "grad": 1e-13}
MICROVOLT = 1e-6


def make_artifact_projs(cleaner: "EOGRegression | ICA") -> list[mne.Projection]:
    """Make projectors for what an EOG regression or an ICA removed.

    Both also take a part of the brain's fields, which moves sources by centimetres.
    Add these projectors to the cleaned data, and any forward follows the cleaning, in
    this package and in MNE's own inverse methods.

    Parameters
    ----------
    cleaner : mne.preprocessing.EOGRegression | mne.preprocessing.ICA
        The fitted model that was applied to the data. An ICA needs its ``exclude``.

    Returns
    -------
    projs : list of mne.Projection
        Inactive projectors, for ``add_proj``. Each type of channel has one for each EOG
        channel or excluded component.

    Examples
    --------
    >>> epochs, forward, _ = datasets.load_visual()
    >>> model = mne.preprocessing.EOGRegression(picks_artifact=["FPz"], exclude=["FPz"])
    >>> cleaned = model.fit(epochs).apply(epochs).apply_baseline((None, 0))
    >>> len(cleaned.add_proj(make_artifact_projs(model)).info["projs"])
    2
    """
    from mne.preprocessing import ICA, EOGRegression

    if isinstance(cleaner, ICA):
        info = info_of(cleaner)
        kind = "ICA"
    elif not isinstance(cleaner, EOGRegression):
        raise TypeError(
            "cleaner must be an EOGRegression or an ICA of mne.preprocessing, not "
            f"{cleaner!r}. Of several, pass one at a time."
        )
    elif not hasattr(cleaner, "coef_"):
        raise ValueError("cleaner is not fitted. Pass the one that cleaned these data.")
    else:
        cleaner = copy.copy(cleaner)
        kind = "EOG regression"
        info = mne.Info(copy.deepcopy(cleaner.info_))  # a dict, if read
        cleaner.info_ = info
    change = _change(cleaner, info)
    types = np.array(info.get_channel_types())
    active = [proj for proj in info["projs"] if proj["active"]]
    projs = []
    for each in dict.fromkeys(types):
        names = np.compress(types == each, info["ch_names"]).tolist()
        own = (change / _units(info))[:, types == each].T
        rest = project_out(span(projection_vectors(active, names)), own)
        axes, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        for i, axis in enumerate(axes.T[sizes > SAME_PROJECTOR], start=1):
            data: dict[str, Any] = {"nrow": 1, "ncol": len(names), "row_names": None}
            data |= {"col_names": list(names), "data": axis[None].copy()}
            projs.append(mne.Projection(data=data, desc=f"{kind}-{each}-{i:02d}"))
    if not projs:
        raise ValueError(
            f"This {kind} removes nothing. If the components were given to ica.apply, "
            "set ica.exclude to them too."
        )
    return projs


def after_ica(channels: Channels, ica: ICAs, evoked: mne.Evoked | None) -> Channels:
    """Project out the topographies that ICA removed."""
    if ica is None:
        return channels
    listed: Any = ica if isinstance(ica, list | tuple) else [ica]
    names = [name for each in listed for name in info_of(each)["ch_names"]]
    covered = np.isin(channels.names, names)
    if listed and not covered.any():
        raise ValueError(
            "ica shares no channel with the fitted ones. Pass the ICA of these data."
        )
    # A channel that ICA left out was not cleaned, or was interpolated afterwards.
    kept = covered | ~np.isin(channels.types, channels.types[covered])
    channels = channels.subset(kept, "ICA did not clean")
    vectors = [channels.removed[:0]]
    for each in listed:
        change = _change(each, each.info, exclude=_absent(each, evoked))
        shared = np.isin(channels.names, each.ch_names)
        rows = positions(np.compress(shared, channels.names).tolist(), each.ch_names)
        padded = np.zeros((len(change), len(shared)))
        padded[:, shared] = change[:, rows]
        vectors += [padded * members for members in channels.modalities().values()]
    return channels.without(np.vstack(vectors))


def info_of(ica: "ICA") -> mne.Info:
    """Return a fitted ICA's info, or refuse anything else."""
    from mne.preprocessing import ICA

    if not isinstance(ica, ICA):
        raise TypeError(
            f"ica must be an mne.preprocessing.ICA or a list of them, not {ica!r}. "
            "Read a file with mne.preprocessing.read_ica. For an EOG regression, add "
            "make_artifact_projs(model) to the data."
        )
    if ica.current_fit == "unfitted":
        raise ValueError("ica is not fitted. Pass the one that cleaned these data.")
    return ica.info


def _units(info: mne.Info) -> Array:
    return np.array([MNE_UNITS.get(x, MICROVOLT) for x in info.get_channel_types()])


def _change(cleaner: "EOGRegression | ICA", info: mne.Info, **options: Any) -> Array:
    """Return rows that span what a cleaner takes from its channels."""
    units = _units(info)
    # A pulse in each channel, and a zero for the mean that is added.
    pulses = np.c_[np.diag(units), np.zeros(len(units))]
    with log_level("error"):
        probe = mne.EvokedArray(pulses, info)
        change = pulses - cleaner.apply(probe.copy(), **options).data
        if hasattr(cleaner, "n_components_"):
            # Dimensions that an ICA lacks are not the topographies that were removed.
            everything = list(range(cleaner.n_components_))
            change -= pulses - cleaner.apply(probe.copy(), include=everything).data
    change = (change - change[:, -1:]) / units[:, None]
    axes, sizes, _ = np.linalg.svd(change, full_matrices=False)
    return axes.T[sizes > UNCHANGED * max(1, sizes[0])] * units


def _absent(ica: "ICA", evoked: mne.Evoked | None) -> list[int]:
    """Return the components that data lack, as after ``ica.apply(exclude=...)``."""
    if evoked is None or not set(ica.ch_names) <= set(evoked.ch_names):
        return []
    data = evoked.data[positions(ica.ch_names, evoked.ch_names)]
    data = data[:, np.isfinite(data).all(axis=0)].real
    if data.shape[1] < MIN_SAMPLES:
        return []
    with log_level("error"):
        power = ica.get_sources(mne.EvokedArray(data, ica.info)).data.var(axis=1)
    absent = np.flatnonzero(power < EMPTY * np.median(power)).tolist()
    more = [str(i) for i in absent if i not in ica.exclude]
    if more:
        logger.info(f"    The data lack ICA component {listing(more)} too")
    return absent
