"""Match sources across subjects."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from .._methods.clusters.clusters import clusters_in, positions_in, shared_frame
from ._gather import Gathered, Study, is_one_fit
from ._tables import CLUSTER_COLUMNS, NAMES

if TYPE_CHECKING:
    from pandas import DataFrame

# In m. Two subjects' fits of one area, each a centimetre off, lie within this.
MAX_DISTANCE = 0.03
# In mm. A cluster this near the midline has no side.
MIDLINE = 10.0
# The names that all fits of one task and analysis share.
ANALYSIS = NAMES[2:-1]
Key = tuple[tuple[str, str], ...]


def comparable(
    fits: list[Gathered], names: tuple[str, ...]
) -> dict[Key, list[Gathered]]:
    """Group the fits that agree in some names."""
    groups = defaultdict(list)
    for fit in fits:
        groups[tuple((x, fit.names[x]) for x in names if x in fit.names)].append(fit)
    return dict(sorted(groups.items()))


def rows_of(table: "DataFrame", key: Key) -> "DataFrame":
    """Return a table's rows of one task and analysis."""
    for name in set(ANALYSIS) & set(table):
        table = table[table[name].fillna("") == dict(key).get(name, "")]
    return table


def match_sources(study: Study) -> tuple["DataFrame", "DataFrame"]:
    """Return the table of all sources, and that of their clusters in each condition.

    The first also numbers each source's ``fit``, and its ``shared`` cluster.
    """
    import pandas as pd

    tables = [
        fit.table.assign(
            **fit.names,
            nave=fit.sidecar["Nave"],
            failed_checks=", ".join(fit.doubts) or None,
            fit=i,
        )
        for i, fit in enumerate(study.fits)
    ]
    table = pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)
    table = table.assign(cluster=0, cluster_name="", shared=0)
    clusters: list[dict[str, Any]] = []
    for key, fits in comparable(study.fits, ANALYSIS).items():
        rows = rows_of(table, key)
        frame, found = _clusters(rows, is_one_fit(fits))
        for name, members in found.items():
            shared = name, members.index[0]
            table.loc[members.index, ["cluster_name", "shared"]] = shared
        for condition, own in comparable(fits, ("condition",)).items():
            n = len({fit.names["participant_id"] for fit in own})
            facts = dict(key + condition) | {"n_participants": n, "frame": frame}
            for name, everyone in found.items():
                members = everyone[everyone["condition"] == condition[0][1]]
                if len(members):
                    number = len(clusters) + 1
                    table.loc[members.index, "cluster"] = number
                    numbered = {"cluster": number, "cluster_name": name}
                    clusters.append(facts | numbered | _summary(members, frame))
    names = [name for name in NAMES[2:] if name in table]
    return table, pd.DataFrame(clusters, columns=[*names, *CLUSTER_COLUMNS])


def _clusters(
    rows: "DataFrame", are_shared: bool
) -> tuple[str, dict[str, "DataFrame"]]:
    """Return the frame that some sources share, and their clusters by name."""
    frame = shared_frame(rows)
    labels = rows["source"] if are_shared else clusters_in(rows, MAX_DISTANCE)
    # A source that no other fit shares is listed as a cluster of its own.
    labels = np.where(labels, labels, -np.arange(len(rows)))
    found = [members for _, members in rows.groupby(labels)]
    found.sort(
        key=lambda x: (-x["participant_id"].nunique(), x[f"x_{frame}_mm"].mean())
    )
    places = [_place(members, frame)[-1] for members in found]
    return frame, {
        f"{x} {places[: i + 1].count(x)}" if places.count(x) > 1 else x: found[i]
        for i, x in enumerate(places)
    }


def _place(rows: "DataFrame", frame: str) -> list[str]:
    """Return the side of some sources, and their commonest region if they have any."""
    x = rows[f"x_{frame}_mm"].mean()
    side = "midline"
    if abs(x) > MIDLINE:
        side = "left" if x < 0 else "right"
    regions = Counter(rows["region"].dropna() if "region" in rows else [])
    return [side, *(name for name, _ in regions.most_common(1))]


def _summary(rows: "DataFrame", frame: str) -> dict[str, Any]:
    pos = positions_in(rows, frame)
    centre = pos.mean(axis=0)
    variance = pos.var(axis=0, ddof=1).sum() if len(pos) > 1 else np.nan
    return {
        "place": ", ".join(_place(rows, frame)),
        "n_found": rows["participant_id"].nunique(),
        "n_sources": len(rows),
        "n_distrusted": int(rows["failed_checks"].notna().sum()),
        **{f"{axis}_mm": value for axis, value in zip("xyz", centre, strict=True)},
        "spread_mm": np.sqrt(variance),
        "median_peak_time_s": rows["peak_time_s"].median(),
        "median_peak_nAm": rows["peak_amplitude_nAm"].abs().median(),
    }
