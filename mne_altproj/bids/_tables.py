"""Names and tables that keep a user's text as text."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import mne

from .._methods.patches.result import PatchSet
from .._results.dipole_set import DipoleSet
from .._units import NAM
from ._names import ENTITIES

if TYPE_CHECKING:
    from pandas import DataFrame

MISSING = "n/a"
# Text that a spreadsheet or pandas would take for a formula, a number or no value.
NOT_TEXT = re.compile(
    r"""[=+\-@'"#.,$(\d\s]|(n/?a|nan|null|none|true|false|<na>|)$""", re.IGNORECASE
)
FRAMES = {"head": "MNE's head frame", "mni": "MNI (fsaverage) coordinates"}
WAYS = {"depth": "in depth", "long": "along the dipole", "trans": "across it"}
Described = Mapping[str, tuple[str, str | None]]
COLUMNS: Described = {
    "participant_id": ("The participant", None),
    "session_id": ("The session", None),
    "task": ("The task", None),
    "datatype": ("The folder of the data, meg or eeg", None),
    **{
        column: (f"The entity {key} of the evoked file", None)
        for key, column in ENTITIES.items()
        if key not in ("sub", "ses", "task", "ana")
    },
    "other_entities": ("The evoked file's further entities", None),
    "analysis": ("The name of the analysis", None),
    "condition": ("The condition. A leading apostrophe is not part of the name", None),
    "source": ("The source's number, strongest first", None),
    **{
        f"{axis}_{key}_mm": (f"The position's {axis} in {frame}", "mm")
        for key, frame in FRAMES.items()
        for axis in "xyz"
    },
    **{
        f"ori_{axis}_head": (f"The unit orientation's {axis} in the head frame", None)
        for axis in "xyz"
    },
    "radius_95_mm": ("The distance that holds the source 95 times in 100", "mm"),
    "probability": ("The posterior probability of a source within 30 mm", None),
    "peak_time_s": ("The time of the largest absolute amplitude", "s"),
    "peak_amplitude_nAm": ("The signed amplitude at that time", "nAm"),
    "rms_amplitude_nAm": ("The root-mean-square amplitude in the window", "nAm"),
    "model_gof_percent": ("The whitened power that all sources explain together", "%"),
    "space": ("The source space: lh, rh or volume", None),
    "region": ("The region in the subject's atlas, or else in the AAL atlas", None),
    "vertex": ("The vertex number in that source space", None),
    "area_cm2": ("The patch's area", "cm^2"),
    "area_low_cm2": ("The lower end of the area's 95% interval", "cm^2"),
    "area_high_cm2": ("The upper end of the area's 95% interval", "cm^2"),
    "radius_mm": ("The radius of a flat disc of that area", "mm"),
    "rank": ("The patch's number of time courses", None),
    **{
        f"conf_{axis}_mm": (
            f"The 95% confidence half-width of the position {way}, at the peak",
            "mm",
        )
        for axis, way in WAYS.items()
    },
    "conf_vol_mm3": ("The volume of the position's 95% region", "mm^3"),
    "conf_qlong_nAm": (
        "The 95% confidence half-width of the moment along the dipole",
        "nAm",
    ),
    "conf_qtrans_nAm": (
        "The 95% confidence half-width of the moment across the dipole",
        "nAm",
    ),
    "nave": ("The number of trials; of a contrast, the effective one", None),
    "failed_checks": ("The checks that the fit failed; n/a if there is none", None),
    "cluster": ("The row of group_clusters.tsv that the source belongs to", None),
    "cluster_name": (
        "The name of its cluster, which is the same in all conditions",
        None,
    ),
}
# The columns that tell one fit from another, and those that hold any text.
NAMES = tuple(COLUMNS)[: tuple(COLUMNS).index("source")]
TEXT = (*NAMES, "space", "region", "failed_checks")
CLUSTER_COLUMNS = {
    "cluster": ("The number of this row: one cluster in one condition", None),
    "place": ("Its side, and the region of most of its sources", None),
    "n_found": ("The participants with a source in it, in any session", None),
    "n_participants": ("The participants with a fit of this condition", None),
    "n_sources": ("Its sources, of which each fit gives at most one", None),
    "n_distrusted": ("Those among them whose fit failed a check", None),
    "frame": ("The frame of the position: mni if all fits have it, or head", None),
    **{f"{axis}_mm": (f"The mean position's {axis}", "mm") for axis in "xyz"},
    "spread_mm": ("The standard distance of its sources from their mean", "mm"),
    "median_peak_time_s": ("The median of their peak times", "s"),
    "median_peak_nAm": ("The median of their absolute peak amplitudes", "nAm"),
    "cluster_name": COLUMNS["cluster_name"],
}
MEASURE_COLUMNS = {
    "cluster": COLUMNS["cluster_name"],
    "peak_amplitude_nAm": ("The largest amplitude, with its sign aligned", "nAm"),
    "peak_time_s": ("Its latency", "s"),
    "mean_amplitude_nAm": ("The mean amplitude in the window, with that sign", "nAm"),
    "sign": (
        "The factor on the fit's own waveform that aligns its dipole with the others",
        None,
    ),
    **{
        name: COLUMNS[name]
        for name in (
            *(
                "radius_95_mm",
                "probability",
                "source",
                "region",
                "nave",
                "failed_checks",
            ),
            *(f"{axis}_{frame}_mm" for frame in ("mni", "head") for axis in "xyz"),
        )
    },
}
WAVEFORM_COLUMNS = {
    "cluster": COLUMNS["cluster_name"],
    "time_s": ("The time", "s"),
    "amplitude_nAm": ("The source's amplitude, with its sign aligned", "nAm"),
}
EPOCH_COLUMNS = WAVEFORM_COLUMNS | {
    "in_window": ("1 if the sample was fitted, and 0 if not", None),
}
COURSE_COLUMNS = {
    "time_s": ("The time", "s"),
    "source_N_nAm": ("The signed amplitude of source N along its orientation", "nAm"),
    "gof_percent": ("The whitened power that all sources explain at that time", "%"),
}


def with_names(table: "DataFrame", names: dict[str, str]) -> "DataFrame":
    """Put columns that name a fit in front of its table."""
    return table.assign(**names)[[*names, *table.columns]]


def courses_of(fit: DipoleSet | PatchSet) -> "DataFrame":
    """Return a row for each sample, and a column for each source."""
    import pandas as pd

    courses = {
        f"source_{i}_nAm": NAM * d.amplitude for i, d in enumerate(fit._dipoles, 1)
    }
    times, gof = fit._over_time()
    return pd.DataFrame({"time_s": times.round(9), **courses, "gof_percent": gof})


def epoch_courses_of(fit: DipoleSet | PatchSet, evoked: mne.Evoked) -> "DataFrame":
    """Return the same for all samples of the fitted average, with its baseline."""
    import pandas as pd

    amplitudes = NAM * fit._amplitudes_in(evoked)
    courses = {f"source_{i}_nAm": x for i, x in enumerate(amplitudes, 1)}
    return pd.DataFrame({"time_s": evoked.times.round(9), **courses})


def to_tsv(table: "DataFrame", missing: str = MISSING) -> str:
    """Return a table as BIDS text. An apostrophe marks text that might be misread."""

    def as_text(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and NOT_TEXT.match(value) else value
        )

    texts = table.select_dtypes(exclude="number").map(as_text)
    return str(
        table.assign(**texts).to_csv(
            sep="\t",
            index=False,
            na_rep=missing,
            float_format="%.6g",
            lineterminator="\n",
        )
    )


def describe(
    columns: Iterable[str], known: Described = COLUMNS
) -> dict[str, dict[str, str]]:
    """Return the sidecar's entry for each column."""
    return {
        name: {"Description": f"{text}."} | ({"Units": unit} if unit else {})
        for name, (text, unit) in ((name, known[name]) for name in columns)
    }
