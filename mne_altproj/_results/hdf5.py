"""The file format of a fit.

A dict is a group. Its arrays are datasets, its dicts are subgroups, and all its
other values are one JSON object in the group's ``values`` dataset.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np

from .._files import PathLike, atomic_write
from .._prepare.findings import Finding
from .._prepare.sources.grid import Grid
from .record import Layout, Record, Response, Spectra

FORMATS = {"dipole": "mne-altproj dipole set", "patch": "mne-altproj patch set"}
# Raise this with any change to what is saved, and migrate older files.
VERSION = 4
# What each group holds. These names are the format, whatever the classes come to have.
RECORD = (
    *("method", "parameters", "evidence", "comment", "gof", "n_iter", "converged"),
    *("times", "sfreq", "gof_by_time", "residual", "ch_names", "removed", "searched"),
    *("pos", "ori", "white", "courses", "location", "fields", "scores", "pos_cov"),
    *("radius", "probability", "residual_variance"),
)
RESPONSE = ("p_value", "widespread_fraction", "expected")
SPECTRA = ("power", "freqs", "density")
GRID = (
    "kind",
    "subject",
    "n_spaces",
    "space",
    "vertex",
    "pos",
    "mri_to_head",
)
LAYOUT = (
    *("patch", "part", "location", "area", "normal", "faces", "kept"),
    *("area_interval", "radius", "probability", "possible"),
)
DIPOLE = (
    *("times", "pos", "amplitude", "ori", "gof"),
    *("name", "conf", "khi2", "nfree"),
)

Contents = tuple[list[mne.Dipole], Record, Layout | None]


def write_fit(
    fname: PathLike,
    kind: str,
    dipoles: Sequence[mne.Dipole],
    record: Record,
    layout: Layout | None,
    *,
    overwrite: bool,
) -> None:
    """Write a fit atomically."""
    tree = {
        "record": {
            **_picked(record, RECORD),
            "grid": _picked(record.grid, GRID),
            "response": _picked(record.response, RESPONSE),
            "spectra": record.spectra and _picked(record.spectra, SPECTRA),
            "findings": [
                [x.check, x.value, x.passed, x.advice] for x in record.findings
            ],
        },
        "layout": layout and _picked(layout, LAYOUT),
        "dipoles": {
            str(i): _picked(dipole, DIPOLE) for i, dipole in enumerate(dipoles)
        },
    }
    with atomic_write(fname, overwrite=overwrite) as path, h5py.File(path, "w") as file:
        file.attrs.update(format=FORMATS[kind], version=VERSION)
        _write_group(file, tree)


def _picked(holder: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names}


def read_fit(fname: PathLike, kind: str) -> Contents:
    """Read a fit."""
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name.")
    try:
        with h5py.File(path, "r") as file:
            version = file.attrs["version"]
            found = {name: key for key, name in FORMATS.items()}[file.attrs["format"]]
            if found == kind and 1 <= version <= VERSION:
                return _from_tree(_read_group(file), version)
    except PermissionError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not from {kind.title()}Set.save "
            f"({error}). Copy or save it again. MNE's .dip and .bdip files are for "
            "mne.read_dipole."
        ) from error
    if found != kind:
        raise ValueError(f"{path} holds a {found} fit. Use read_{found}_set.")
    raise ValueError(
        f"{path} has format version {version}, and this mne-altproj reads versions 1 "
        f"to {VERSION}. Upgrade mne-altproj to read a newer file."
    )


def _from_tree(tree: dict[str, Any], version: int) -> Contents:
    saved = tree["dipoles"]
    dipoles = [mne.Dipole(**saved[str(i)]) for i in range(len(saved))]
    record = tree["record"] if version > 1 else _from_version_1(tree["record"], dipoles)
    if version < 3:
        record["radius"] = np.full(len(record["pos"]), np.nan)
    if version < 4:
        record["probability"] = np.full(len(record["pos"]), np.nan)
        record["residual_variance"] = dict.fromkeys(("mag", "grad", "eeg"), np.nan)
    record["response"] = Response(**record.get("response", {}))
    spectra = record.get("spectra")
    record["spectra"] = spectra and Spectra(**spectra)
    record["grid"].pop("discrete", None)  # of versions 2 and 3; a source space says it
    record["grid"] = Grid(**record["grid"])
    record["findings"] = [
        replace(Finding(*row), said=True) for row in record["findings"]
    ]
    layout = tree["layout"]
    if layout and version < 4:
        layout = _without_error_bars(layout)
    return dipoles, Record(**record), layout and Layout(**layout)


def _without_error_bars(layout: dict[str, Any]) -> dict[str, Any]:
    """Add what the patches of versions 1 to 3 lack."""
    n = len(np.unique(layout["patch"]))
    return layout | {
        "area_interval": np.full((n, 2), np.nan),
        "radius": np.full(n, np.nan),
        "probability": np.full(n, np.nan),
        "possible": np.empty((0, 2), int),
    }


def _from_version_1(
    record: dict[str, Any], dipoles: list[mne.Dipole]
) -> dict[str, Any]:
    """Add what version 1 lacks: checks, whitened fields and the fitted time courses."""
    n = len(record["pos"])
    times = record["times"]
    courses = np.full((n, len(times)), np.nan)
    for dipole in dipoles:
        poses = (
            np.c_[record["pos"], record["ori"]] == np.r_[dipole.pos[0], dipole.ori[0]]
        )
        samples = np.abs(times[:, None] - dipole.times).argmin(axis=0)
        courses[poses.all(axis=1).argmax(), samples] = dipole.amplitude
    white = np.full((n, len(record["residual"])), np.nan)
    return record | {"findings": [], "white": white, "courses": courses}


def _write_group(group: h5py.Group, tree: dict[str, Any]) -> None:
    plain = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            _write_group(group.create_group(key, track_order=True), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(key, data=value, fletcher32=value.size > 0)
        else:
            plain[key] = value
    group["values"] = json.dumps(plain)


def _read_group(group: h5py.Group) -> dict[str, Any]:
    tree = json.loads(group["values"][()])
    for key, item in group.items():
        if key != "values":
            tree[key] = _read_group(item) if isinstance(item, h5py.Group) else item[()]
    return tree
