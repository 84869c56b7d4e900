"""One condition's files in the output folder.

The sidecar is written twice: first to claim the names, and last to say that the
files are whole. So a run that was killed can be told from somebody else's files.
"""

import hashlib
import json
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from .._files import atomic_write, remove_scratch, write_text
from .._results.dipole_set import DipoleSet, read_dipole_set
from .._results.patch_set import PatchSet, read_patch_set
from ._inputs import read, read_conditions
from ._jobs import Recording, Settings
from ._tables import COLUMNS, describe, labels_of, to_tsv, with_names

if TYPE_CHECKING:
    from pandas import DataFrame

NAME = "mne-altproj"
# Raise this with any change to the sidecar that older readers would get wrong.
VERSION = 1
SIDECAR = "_dipoles.json"
ENDINGS = {"table": "_dipoles.tsv", "fit": "_dipoles.h5", "estimate": "_stc.h5"}
BIDS_VERSION = "1.9.0"


def provenance(recording: Recording, settings: Settings) -> dict[str, Any]:
    """Return all that a recording's results depend on."""
    return {
        "Parameters": asdict(settings),
        "Inputs": {
            name: {"Path": str(path), "SHA256": read(_digest, path)}
            for name, path in recording.inputs.items()
        },
    }


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _essence(sidecar: dict[str, Any]) -> Any:
    """Return what decides a result; a study may move to another folder."""
    digests = {name: entry["SHA256"] for name, entry in sidecar["Inputs"].items()}
    return sidecar["Parameters"], digests


def to_json(contents: dict[str, Any]) -> str:
    """Return the text of a JSON file."""
    return json.dumps(contents, indent=2, ensure_ascii=False) + "\n"


@dataclass(frozen=True)
class Result:
    """The files whose names start alike."""

    base: Path

    @classmethod
    def all_in(cls, folder: Path, pattern: str) -> list["Result"]:
        """Return the results whose sidecars match a pattern."""
        paths = sorted(folder.glob(pattern + SIDECAR))
        return [cls(path.with_name(path.name.removesuffix(SIDECAR))) for path in paths]

    @property
    def stem(self) -> str:
        """The name of the recording."""
        return self.base.name.rpartition("_desc-")[0]

    def path(self, ending: str) -> Path:
        """Return one of the files."""
        return self.base.with_name(self.base.name + ending)

    def sidecar(self) -> dict[str, Any]:
        """Read the sidecar."""
        path = self.path(SIDECAR)
        sidecar = read(lambda file: dict(json.loads(file.read_bytes())), path)
        if sidecar.get("FormatVersion") not in range(1, VERSION + 1):
            raise ValueError(f"{path} is not from this version of {NAME}. Upgrade it.")
        return dict(sidecar)

    def fit(self) -> DipoleSet | PatchSet:
        """Read the fit."""
        is_patch = self.sidecar()["Parameters"]["method"] == "patch"
        return (read_patch_set if is_patch else read_dipole_set)(
            self.path(ENDINGS["fit"])
        )

    def evoked(self) -> mne.Evoked:
        """Read the data that were fitted, if they are as they were."""
        entry = self.sidecar()["Inputs"]["evoked"]
        if read(_digest, path := Path(entry["Path"])) != entry["SHA256"]:
            raise ValueError(f"{path} has changed.")
        evokeds = read_conditions(path)
        labels = labels_of([evoked.comment for evoked in evokeds])
        return evokeds[labels.index(self.base.name.rpartition("_desc-")[2])]

    def table(self) -> "DataFrame":
        """Read the table, with the names as the user gave them."""
        import pandas as pd
        from pandas.api.types import is_numeric_dtype

        sidecar, path = self.sidecar(), self.path(ENDINGS["table"])
        if not sidecar["Complete"]:
            raise ValueError("Its run was cut short. Run the participant level again.")
        table = read(lambda file: pd.read_csv(file, sep="\t"), path)
        columns = [name for name in sidecar if name in COLUMNS]
        numbers = table.columns.difference([*sidecar["Names"], "space", "region"])
        if (
            list(table.columns) != columns
            or len(table) != sidecar["NumberOfSources"]
            or not all(is_numeric_dtype(table[name]) or table.empty for name in numbers)
            or table[numbers].isna().any(axis=None)
        ):
            raise ValueError(
                f"{path} has been changed. Delete it, and rerun the participant level."
            )
        return table.assign(**sidecar["Names"])

    def pending(self, source: dict[str, Any], *, overwrite: bool) -> list[str]:
        """Return the files to write, or refuse to replace another result."""
        missing = [key for key, end in ENDINGS.items() if not self.path(end).exists()]
        if len(missing) == len(ENDINGS) and not self.path(SIDECAR).exists():
            return missing
        try:
            sidecar = self.sidecar()
            if not sidecar["Complete"]:
                return list(ENDINGS)
            if _essence(sidecar) == _essence(source):
                return missing
        except (OSError, ValueError, KeyError):
            pass  # not a result of ours, and so not to be replaced unasked
        if not overwrite:
            raise FileExistsError(
                f"{self.path('_*')} hold a result of other inputs or parameters. Use "
                "--overwrite, or another output folder."
            )
        return list(ENDINGS)

    def write(
        self,
        pending: list[str],
        fit: DipoleSet | PatchSet,
        table: "DataFrame",
        names: dict[str, str],
        facts: dict[str, Any],
    ) -> None:
        """Write the pending files between the two forms of the sidecar."""
        table = with_names(table, names)
        packages = (NAME, "mne", "numpy", "scipy")
        sidecar = describe(list(table.columns)) | {
            "FormatVersion": VERSION,
            "Names": names,
            "CoordinateFrame": "head" + ", MNI" * ("x_mni_mm" in table),
            "NumberOfSources": len(fit),
            "GoodnessOfFit": fit.gof,
            "TimeWindow": fit._record.times[[0, -1]].tolist(),
            "MethodParameters": fit.parameters,
            "Versions": {package: version(package) for package in packages},
            **facts,
        }
        self.base.parent.mkdir(parents=True, exist_ok=True)
        for ending in (SIDECAR, *ENDINGS.values()):
            remove_scratch(self.path(ending))
        paths = {key: self.path(ENDINGS[key]) for key in pending}
        claim = {"Complete": len(pending) < len(ENDINGS)}
        write_text(self.path(SIDECAR), to_json(sidecar | claim), overwrite=True)
        if "table" in paths:
            write_text(paths["table"], to_tsv(table), overwrite=True)
        if "fit" in paths:
            fit.save(paths["fit"], overwrite=True)
        if "estimate" in paths:
            with atomic_write(paths["estimate"], overwrite=True) as path:
                fit.to_stc(full=True).save(path, ftype="h5", verbose="error")
        done = to_json(sidecar | {"Complete": True})
        write_text(self.path(SIDECAR), done, overwrite=True)


def check_folder(output_dir: Path, bids_dir: Path, derivatives: Path) -> None:
    """Refuse an output folder that belongs to the inputs or to another program."""
    out = output_dir.resolve()
    is_input = out == bids_dir.resolve() or any(
        out.is_relative_to(folder.resolve())
        for folder in (derivatives, *bids_dir.glob("sub-*"))
    )
    path = output_dir / "dataset_description.json"
    if is_input or (path.exists() and not _is_ours(path)):
        raise ValueError(
            f"{output_dir} holds another data set. Give a folder of its own, such as "
            f"{bids_dir / 'derivatives' / NAME}."
        )


def _is_ours(description: Path) -> bool:
    contents = read(lambda file: dict(json.loads(file.read_bytes())), description)
    return any(tool.get("Name") == NAME for tool in contents.get("GeneratedBy", []))


def describe_dataset(output_dir: Path) -> None:
    """Make the output folder a BIDS derivative; several runs may do so at once."""
    output_dir.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": f"Sources fitted by {NAME}",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": version(NAME)}],
    }
    path = output_dir / "dataset_description.json"
    if not path.exists():
        write_text(path, to_json(description), overwrite=True)
