"""Each source's waveform, with its sign aligned across subjects, and its measures."""

from typing import TYPE_CHECKING

import numpy as np

from .._numerics.common.arrays import Array, unit_rows
from ._gather import Study
from ._tables import MEASURE_COLUMNS, NAMES

if TYPE_CHECKING:
    from pandas import DataFrame

# In s. Tables round their times to less than this.
ROUNDING = 1e-6


def measure(
    study: Study, table: "DataFrame"
) -> tuple["DataFrame", "DataFrame", "DataFrame"]:
    """Return the measures, and the waveforms in the window and in the whole epoch.

    ``table`` has the matched sources.
    """
    # A rotating dipole's waveform is a size, which has no sign.
    is_signed = [not study.fits[i].options["rotating"] for i in table["fit"]]
    signs = np.ones(len(table), int)
    for _, rows in table.loc[is_signed].groupby("shared"):
        signs[rows.index] = _signs(rows)
    table = table.assign(cluster=table["cluster_name"], sign=signs)

    window = _samples(table, [fit.courses for fit in study.fits])
    epoch = _samples(table, [fit.epoch for fit in study.fits])
    times = window["time_s"].groupby(level=0)
    first, last = (x.reindex(epoch.index) for x in (times.min(), times.max()))
    is_inside = epoch["time_s"].between(first - ROUNDING, last + ROUNDING)
    table = table.assign(
        peak_amplitude_nAm=signs * table["peak_amplitude_nAm"],
        mean_amplitude_nAm=window["amplitude_nAm"].groupby(level=0).mean(),
    )
    names = [name for name in NAMES if name in table]
    measures = table.reindex(columns=[*names, *MEASURE_COLUMNS])
    return measures, window, epoch.assign(in_window=is_inside.astype(int))


def _samples(table: "DataFrame", courses: list["DataFrame"]) -> "DataFrame":
    """Return a row for each source and sample, under the source's index."""
    times = [courses[i]["time_s"].to_numpy() for i in table["fit"]]
    values = [
        sign * courses[i][f"source_{number}_nAm"].to_numpy()
        for i, number, sign in table[["fit", "source", "sign"]].to_numpy()
    ]
    names = [name for name in NAMES if name in table]
    rows = table.loc[table.index.repeat(list(map(len, times))), [*names, "cluster"]]
    return rows.assign(
        time_s=np.concatenate([[], *times]),
        amplitude_nAm=np.concatenate([[], *values]),
    )


def _signs(rows: "DataFrame") -> Array:
    """Return the sign of each source of one cluster, from the orientations alone.

    Signs that made the waveforms agree would give noise a mean. Within a participant
    the orientations agree, and across them they follow the cluster's principal axis.
    """
    ori = rows.filter(like="ori_").to_numpy(float)
    who = rows["participant_id"].factorize()[0]
    first = np.unique(who, return_index=True)[1]
    signs = np.where(np.vecdot(ori, ori[first][who]) < 0, -1, 1)
    each = np.zeros((len(first), 3))
    np.add.at(each, who, signs[:, None] * ori)
    each = unit_rows(each)
    axis = np.linalg.eigh(each.T @ each)[1][:, -1]
    axis *= np.sign(axis[np.abs(axis).argmax()])
    return signs * np.where(each @ axis < 0, -1, 1)[who]
