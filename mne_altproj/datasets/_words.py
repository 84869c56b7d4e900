"""Read the group recording, which is published as R data."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from .._docs import fill_doc
from .._files import PathLike
from .._logging import log_level, verbose
from ._fetch import fetch_words

if TYPE_CHECKING:
    from pandas import DataFrame

_CONDITIONS = ("word", "nonword")
_N_PEOPLE = 20
_SFREQ = 250.0  # Hz
_TMIN = -0.2  # s
# The 10-20 system's old names for four temporal electrodes.
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# The montage has the earlobes, which are references and lie off the scalp.
_EARLOBES = ("a1", "a2")


@fill_doc
@verbose
def load_words(
    *, path: PathLike | None = None, verbose: bool | str | int | None = None
) -> dict[str, list[mne.Evoked]]:
    """Load the EEG responses of 20 people to written words and nonwords.

    Both conditions have an occipital P1 at 100 ms and a posterior N170. Giorgio Arcara
    collected the data, added some artefacts for teaching, and published them in the R
    package erpR (GPL-3). The first call downloads 3 MB. This needs the ``anatomy``
    extra.

    Parameters
    ----------
    $path
    $verbose

    Returns
    -------
    evokeds : dict of list of mne.Evoked
        Under ``"word"`` and ``"nonword"``, an average for each person, in the same
        order. Each has 31 electrodes at standard positions and on the average
        reference, and runs from -0.2 s at 250 Hz, baseline-corrected. The number of
        trials is not known, so ``nave`` is 1.

    See Also
    --------
    mne_altproj.make_template_head

    Examples
    --------
    >>> evokeds = datasets.load_words()
    >>> len(evokeds["word"])
    20
    """
    tables = read_r_object(fetch_words(path) / "ERPsets.RData")
    evokeds: dict[str, list[mne.Evoked]] = {name: [] for name in _CONDITIONS}
    for condition, own in evokeds.items():
        for person in range(1, _N_PEOPLE + 1):
            table = tables[f"Exp1_{condition}_subj{person}"]
            evoked = evoked_from_table(table, _SFREQ, _TMIN)
            evoked.comment = f"{condition} {person}"
            own.append(evoked)
    return evokeds


def read_r_object(fname: Path) -> Any:
    """Return the one object in a file of R data."""
    if not find_spec("rdata"):
        raise ImportError(
            f"Reading {fname.name} needs rdata. Install mne-altproj with its anatomy "
            "extra, or run: pip install rdata"
        )
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of R's classes and encodings
        (found,) = rdata.read_rda(fname).values()
    return found


def evoked_from_table(table: "DataFrame", sfreq: float, tmin: float) -> mne.Evoked:
    """Return the scalp electrodes of a table in µV, with a row for each sample."""
    montage = mne.channels.make_standard_montage("fsaverage_1005")
    spelling = {name.lower(): name for name in montage.ch_names}
    columns = {}
    for column in table.columns:
        name = str(column).lower()
        name = _RENAMED.get(name, name)
        if name in spelling and name not in _EARLOBES:
            columns[spelling[name]] = column
    volts = 1e-6 * table[list(columns.values())].to_numpy(float).T
    with log_level("warning"):
        info = mne.create_info(list(columns), sfreq, "eeg").set_montage(montage)
        evoked = mne.EvokedArray(volts, info, tmin, baseline=(None, 0))
        return evoked.set_eeg_reference(projection=True).apply_proj()
