"""The locations that a label holds, or regions that are given by name."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..._numerics.common.arrays import Array
from ..checks import listing
from .anatomy import Anatomy
from .atlas import NEAR, aal_regions, cortical_labels, in_regions, volume_atlas
from .grid import Grid, Labels

# A misspelt name gets so many of the nearest, if they share this fraction of it.
N_SUGGESTED = 4
ALIKE = 0.4


def locations_in(grid: Grid, labels: Labels) -> Array:
    """Return the locations within the user's ``label``."""
    listed: Any = labels if isinstance(labels, list | tuple) else [labels]
    if _has_file(labels):
        inside = _in_volume_atlas(grid, *listed)
    elif listed and all(isinstance(x, str) for x in listed):
        inside = _in_named(grid, listed)
    else:
        return grid.within(listed)
    if not inside.any():
        raise ValueError(
            "The regions of label hold no source of this forward. Name more of them, "
            "or use a denser source space."
        )
    return np.flatnonzero(inside)


def _has_file(labels: Any) -> bool:
    if not (isinstance(labels, tuple) and len(labels) == 2):
        return False
    path = labels[0]
    return isinstance(path, str | Path) and str(path).endswith((".mgz", ".mgh"))


def _in_volume_atlas(grid: Grid, path: Any, regions: Any) -> Array:
    names = [regions] if isinstance(regions, str) else regions
    numbers = names if isinstance(names, dict) else mne.read_freesurfer_lut()[0]
    _check_names(names, list(numbers), "Or give a dict of names and numbers.")
    return in_regions(grid.mri_pos, path, [numbers[name] for name in names])


def _in_named(grid: Grid, names: list[str]) -> Array:
    """Return which locations lie in regions of the subject's atlases, or of AAL."""
    path = volume_atlas(grid.subject, None)
    in_volume = mne.read_freesurfer_lut()[0] if path else {}
    on_cortex = {label.name: label for label in cortical_labels(grid.subject, None)}
    anatomy = Anatomy.in_subjects_dir(grid)
    in_aal = aal_regions() if anatomy.to_mni is not None else []
    choices = [*in_volume, *on_cortex, *in_aal]
    if not choices:
        raise ValueError(
            "label must be an mne.Label, or name regions of an atlas, and there is "
            "none for this source space. A template needs the 'anatomy' extra, and any "
            "other subject its folder in SUBJECTS_DIR. Or pass an atlas's file too, as "
            "in label=('aseg.mgz', ['Left-Hippocampus'])."
        )
    plain = [name.removeprefix(NEAR) for name in names]
    _check_names(plain, choices, "The column 'region' of a fit's table has such names.")

    inside = np.zeros(len(grid.pos), bool)
    numbers = [in_volume[name] for name in names if name in in_volume]
    if numbers:
        assert path is not None
        inside |= in_regions(grid.mri_pos, path, numbers)
    if set(names) & set(on_cortex):
        inside |= np.isin(anatomy.cortical_regions(grid.pos), names)
    if set(plain) & set(in_aal):
        inside |= np.isin(anatomy.aal_regions(grid.pos) or [], [*names, *plain])
    return inside


def _check_names(names: Any, choices: list[str], hint: str) -> None:
    """Refuse the names that no atlas has, and give the nearest that one does."""
    unknown = [str(name) for name in names if name not in choices]
    if not unknown:
        return
    spellings = {choice.lower(): choice for choice in choices}
    found = get_close_matches(unknown[0].lower(), spellings, N_SUGGESTED, ALIKE)
    nearest = [spellings[name] for name in found]
    advice = f"The nearest to {unknown[0]!r} are {listing(nearest)}. " * bool(nearest)
    raise ValueError(f"There is no region {listing(unknown)}. {advice}{hint}")
