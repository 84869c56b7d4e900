"""One condition's files in the output folder.

The files are first written under other names. The sidecar is then written twice: to
claim the names, and last to say that all files have them. So a failed run leaves the
old result, and one that was killed can be told from somebody else's files.
"""

import glob
import json
import math
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import mne

from .._files import atomic_write, remove_scratch, write_text
from .._methods.patches.result import PatchSet, read_patch_set
from .._methods.reading import read_dipole_set
from .._results.dipole_set import DipoleSet
from ._inputs import read, read_json
from ._names import columns_of, name_conditions
from ._settings import Settings
from ._tables import (
    COLUMNS,
    COURSE_COLUMNS,
    TEXT,
    courses_of,
    describe,
    epoch_courses_of,
    to_tsv,
    with_names,
)

if TYPE_CHECKING:
    from pandas import DataFrame

NAME = "mne-altproj"
# Raise this with any change to the sidecar that older readers would get wrong.
VERSION = 4
SIDECAR = "_dipoles.json"
ENDINGS = {
    "table": "_dipoles.tsv",
    "courses": "_timecourses.tsv",
    "epoch": "_epochcourses.tsv",
    "fit": "_dipoles.h5",
    "estimate": "_stc.h5",
}
# The columns that a fit may lack values for.
LIMITS = ("conf_", "radius_95", "probability")


def to_json(contents: dict[str, Any]) -> str:
    """Return the text of a JSON file."""
    return json.dumps(contents, indent=2, ensure_ascii=False) + "\n"


@dataclass(frozen=True)
class Result:
    """The files whose names start alike, as they were when first read."""

    base: Path

    @classmethod
    def all_in(cls, folder: Path, pattern: str) -> list["Result"]:
        """Return the results whose sidecars match a pattern."""
        paths = sorted(folder.glob(pattern + SIDECAR))
        return [cls(path.with_name(path.name.removesuffix(SIDECAR))) for path in paths]

    @property
    def stem(self) -> str:
        """The name of the recording, with that of the analysis."""
        return self.base.name.rpartition("_desc-")[0]

    def path(self, ending: str) -> Path:
        """Return one of the files."""
        return self.base.with_name(self.base.name + ending)

    @cached_property
    def sidecar(self) -> dict[str, Any]:
        """The sidecar, with the keys of today's version."""
        path = self.path(SIDECAR)
        sidecar = read_json(path)
        if sidecar.get("FormatVersion") not in range(1, VERSION + 1):
            raise ValueError(f"{path} is not from this version of {NAME}. Upgrade it.")
        return self._migrated(sidecar)

    @property
    def is_ours(self) -> bool:
        """Whether there is a sidecar that can be read."""
        try:
            return "Complete" in self.sidecar
        except (OSError, ValueError, KeyError):
            return False

    @property
    def is_older(self) -> bool:
        """Whether another release made it, whose results may differ."""
        made = self.sidecar["FormatVersion"], self.sidecar["Versions"][NAME]
        return made != (VERSION, version(NAME))

    def _migrated(self, old: dict[str, Any]) -> dict[str, Any]:
        """Add what earlier versions lack. Nothing else knows how they differ."""
        old["Parameters"] = asdict(Settings()) | old["Parameters"]
        old = (
            dict.fromkeys(["PResponse", "WidespreadFraction", "ResidualVariance"]) | old
        )
        if old["FormatVersion"] > 1:
            return old
        comment = old["Names"]["condition"]
        inputs = old["Inputs"]
        columns = columns_of(self.stem) if "participant_id" in old["Names"] else {}
        # A group's name depends on the recording's other averages.
        comments = {comment}
        for other in self.all_in(self.base.parent, f"{glob.escape(self.stem)}_desc-*"):
            with suppress(OSError, ValueError, KeyError):
                theirs = read_json(other.path(SIDECAR))
                if theirs["FormatVersion"] == 1 and theirs["Inputs"] == inputs:
                    comments.add(theirs["Names"]["condition"])
        names = dict(
            zip(sorted(comments), name_conditions(sorted(comments)), strict=True)
        )
        old["Parameters"] |= {
            "head_model": "forward" if "forward" in inputs else "sphere",
            "noise": "file" if "cov" in inputs else "adhoc",
        }
        return old | {
            "Names": columns | {"condition": names[comment]},
            "Comment": comment,
            "FailedChecks": ["warnings"] * bool(old["Warnings"]),
            "Roles": ["evoked", "cov", "rank", "forward"],  # all that it read
            **dict.fromkeys(["Position", "Nave", "Subject", "Anatomy"]),
        }

    def courses(self) -> "DataFrame":
        """Read the time courses from their table or the fit; NaN if both are gone."""
        import pandas as pd

        columns = self._columns
        path = self.path(ENDINGS["courses"])
        if not path.exists():
            if self.path(ENDINGS["fit"]).exists():
                return courses_of(self.fit())
            ends = {"time_s": self.sidecar["TimeWindow"]}
            return pd.DataFrame(ends).reindex(columns=columns)
        return read(
            lambda x: pd.read_csv(x, sep="\t", usecols=columns, dtype=float), path
        )

    def epoch_courses(self) -> "DataFrame":
        """Read the time courses over the whole epoch, or else those of the window."""
        import pandas as pd

        path = self.path(ENDINGS["epoch"])
        if not path.exists():
            return self.courses()
        return read(
            lambda x: pd.read_csv(x, sep="\t", usecols=self._columns, dtype=float), path
        )

    @property
    def _columns(self) -> list[str]:
        numbers = range(1, self.sidecar["NumberOfSources"] + 1)
        return ["time_s", *(f"source_{i}_nAm" for i in numbers)]

    def fit(self) -> DipoleSet | PatchSet:
        """Read the fit."""
        is_patch = self.sidecar["Parameters"]["method"] == "patch"
        return (read_patch_set if is_patch else read_dipole_set)(
            self.path(ENDINGS["fit"])
        )

    def table(self) -> "DataFrame":
        """Read the table's columns from ``source`` on."""
        import pandas as pd
        from pandas.api.types import is_numeric_dtype

        sidecar = self.sidecar
        path = self.path(ENDINGS["table"])
        if not sidecar["Complete"]:
            raise ValueError("Its run was cut short. Run the participant level again.")
        table = read(lambda file: pd.read_csv(file, sep="\t"), path)
        columns = [name for name in sidecar if name in COLUMNS]
        numbers = table.columns.difference(TEXT)
        # An interval may be unknown, where a position never is.
        needed = [name for name in numbers if not name.startswith(LIMITS)]
        if (
            list(table.columns) != columns
            or len(table) != sidecar["NumberOfSources"]
            or not all(is_numeric_dtype(table[name]) or table.empty for name in numbers)
            or table[needed].isna().any(axis=None)
        ):
            raise ValueError(
                f"{path} has been changed. Delete it, and rerun the participant level."
            )
        return table.loc[:, "source":]

    def differences(self, source: dict[str, Any]) -> list[str]:
        """Name what this result was made from and ``source`` has otherwise.

        Paths do not count, since a study may move to another folder.
        """
        ours = self.sidecar
        found = [
            name
            for name, value in source["Parameters"].items()
            if ours["Parameters"].get(name) != value
        ]
        before = _digests(ours["Inputs"])
        now = _digests(source["Inputs"])
        roles = ours.get("Roles", before | now)
        found += [f"the {x} file" for x in roles if before.get(x) != now.get(x)]
        old = ours["Anatomy"]
        if old is not None and _digests(old) != _digests(source["Anatomy"]):
            found.append("the anatomy")
        return found

    def pending(self, source: dict[str, Any], *, overwrite: bool) -> list[str]:
        """Return the files to write, or refuse to replace another result."""
        missing = [key for key, end in ENDINGS.items() if not self.path(end).exists()]
        if len(missing) == len(ENDINGS) and not self.path(SIDECAR).exists():
            return missing
        what = "no result that we can read"
        if self.is_ours:
            if not self.sidecar["Complete"]:
                return list(ENDINGS)
            differences = self.differences(source)
            what = f"a result that differs in {', '.join(differences)}"
            if not (differences or self.is_older):
                return missing
            # Files from two releases would not be one result.
            if not (differences or overwrite):
                return list(ENDINGS) * bool(set(missing) - {"courses", "epoch"})
        if not overwrite:
            raise FileExistsError(
                f"{self.path('_*')} hold {what}. Use --overwrite, or name another "
                "analysis with --analysis."
            )
        return list(ENDINGS)

    def write(
        self,
        pending: list[str],
        fit: DipoleSet | PatchSet,
        evoked: mne.Evoked,
        table: "DataFrame",
        facts: dict[str, Any],
    ) -> None:
        """Write the pending files, and give them their names between two sidecars."""
        table = with_names(table, facts["Names"])
        packages = (NAME, "mne", "numpy", "scipy")
        sidecar = describe(table.columns) | {
            "FormatVersion": VERSION,
            "CoordinateFrame": "head" + ", MNI" * ("x_mni_mm" in table),
            "NumberOfSources": len(fit),
            "GoodnessOfFit": fit.gof,
            "PResponse": _known(fit.p_response),
            "WidespreadFraction": _known(fit.widespread_fraction),
            "ResidualVariance": {
                kind: _known(x) for kind, x in fit.residual_variance.items()
            },
            "TimeWindow": fit._over_time()[0][[0, -1]].tolist(),
            "TimeCourses": describe(COURSE_COLUMNS, COURSE_COLUMNS),
            "MethodParameters": fit.parameters,
            "Versions": {package: version(package) for package in packages},
            **facts,
        }
        epoch = epoch_courses_of(fit, evoked)
        writers = {
            "table": lambda path: path.write_bytes(to_tsv(table).encode()),
            "courses": lambda path: path.write_bytes(to_tsv(courses_of(fit)).encode()),
            "epoch": lambda path: path.write_bytes(to_tsv(epoch).encode()),
            "fit": fit.save,
            "estimate": lambda path: _save_sparsely(fit.to_stc(full=True), path),
        }
        self.base.parent.mkdir(parents=True, exist_ok=True)
        for ending in (SIDECAR, *ENDINGS.values()):
            remove_scratch(self.path(ending))
        with ExitStack() as renaming:
            for key in pending:
                target = atomic_write(self.path(ENDINGS[key]), overwrite=True)
                writers[key](renaming.enter_context(target))
            claim = {"Complete": len(pending) < len(ENDINGS)}
            write_text(self.path(SIDECAR), to_json(sidecar | claim), overwrite=True)
        done = to_json(sidecar | {"Complete": True})
        write_text(self.path(SIDECAR), done, overwrite=True)

    def remove(self) -> None:
        """Delete the files; the sidecar last, so that a killed run can go on."""
        for ending in (*ENDINGS.values(), SIDECAR):
            self.path(ending).unlink(missing_ok=True)


def _known(value: float) -> float | None:
    """Return a number as JSON can hold it, which has no NaN."""
    return None if math.isnan(value) else value


def _save_sparsely(estimate: Any, path: Path) -> None:
    """Save an estimate in MNE's HDF5, where the rows that are zero take no room."""
    data = estimate.data
    estimate.data = data[:, :1]
    estimate.save(path, ftype="h5", verbose="error")
    with h5py.File(path, "r+") as file:
        name = "mnepython/key_data"
        attributes = dict(file.pop(name).attrs)
        rows = file.create_dataset(name, data.shape, float, chunks=(1, data.shape[1]))
        rows.attrs.update(attributes)
        used = data.any(axis=1).nonzero()[0]
        rows[used] = data[used]


def _digests(files: dict[str, Any]) -> dict[str, str]:
    return {name: entry["SHA256"] for name, entry in files.items()}
