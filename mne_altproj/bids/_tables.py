"""Names and tables that keep a user's text as text."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame

# A label keeps this many of a name's letters, and of its hash's digits.
N_LETTERS, N_DIGITS = 32, 10
MISSING = "n/a"
# Text that a spreadsheet or pandas would take for a formula, a number or no value.
NOT_TEXT = re.compile(
    r"""[=+\-@'"#.,$(\d\s]|(n/?a|nan|null|none|true|false|<na>|)$""", re.IGNORECASE
)
FRAMES = {"head": "MNE's head frame", "mni": "MNI (fsaverage) coordinates"}
COLUMNS = {
    "participant_id": ("The participant", None),
    "session_id": ("The session", None),
    "task": ("The task", None),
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
    "peak_time_s": ("The time of the largest absolute amplitude", "s"),
    "peak_amplitude_nAm": ("The signed amplitude at that time", "nAm"),
    "rms_amplitude_nAm": ("The root-mean-square amplitude in the window", "nAm"),
    "model_gof_percent": ("The whitened power that all sources explain together", "%"),
    "space": ("The source space: lh, rh or volume", None),
    "region": ("The region of the subject's atlas", None),
    "vertex": ("The vertex number in that source space", None),
    "area_cm2": ("The patch's area", "cm^2"),
    "radius_mm": ("The radius of a flat disc of that area", "mm"),
    "rank": ("The patch's number of time courses", None),
}


def labels_of(conditions: Sequence[str]) -> list[str]:
    """Give each condition a BIDS label, distinct even where case is ignored."""
    seen: Counter[str] = Counter()
    labels = []
    for name in conditions:
        seen[name] += 1
        if re.fullmatch(f"[a-z0-9]{{1,{N_LETTERS}}}", name) and seen[name] == 1:
            labels.append(name)
            continue
        letters = re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))
        digest = hashlib.sha256(f"{seen[name]}:{name}".encode()).hexdigest()
        labels.append(letters[:N_LETTERS] + digest[:N_DIGITS])
    if len({label.lower() for label in labels}) < len(labels):
        raise ValueError("Two conditions would share a file name. Rename one.")
    return labels


def with_names(table: "DataFrame", names: dict[str, str]) -> "DataFrame":
    """Put columns that name a fit in front of its table."""
    return table.assign(**names)[[*names, *table.columns]]


def to_tsv(table: "DataFrame") -> str:
    """Return a table as BIDS text. An apostrophe marks text that might be misread."""

    def as_text(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and NOT_TEXT.match(value) else value
        )

    return str(
        table.map(as_text).to_csv(
            sep="\t",
            index=False,
            na_rep=MISSING,
            float_format="%.6g",
            lineterminator="\n",
        )
    )


def describe(columns: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return the sidecar's entry for each column."""
    return {
        name: {"Description": f"{text}."} | ({"Units": unit} if unit else {})
        for name, (text, unit) in ((name, COLUMNS[name]) for name in columns)
    }
