"""MNE's own files of dipoles."""

from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np

from .._files import PathLike, atomic_write
from .._numerics.common.arrays import Array


def write_mne_dipoles(
    fname: PathLike, dipoles: Sequence[mne.Dipole], gof: Array, *, overwrite: bool
) -> None:
    """Write a .dip or .bdip file, with each sample's dipoles one after another."""
    if not dipoles:
        raise ValueError("MNE's formats cannot hold an empty fit. Save it as -dip.h5.")

    def merged(columns: Iterable[Any]) -> Any:
        columns = list(columns)
        if any(column is None for column in columns):
            return None
        return np.stack(columns, axis=1).reshape(-1, *columns[0].shape[1:])

    names = ("times", "pos", "amplitude", "ori", "khi2", "nfree")
    fields = {name: merged(getattr(d, name) for d in dipoles) for name in names}
    keys = set.intersection(*(set(dipole.conf) for dipole in dipoles))
    conf = {key: merged(dipole.conf[key] for dipole in dipoles) for key in keys}
    # The text format keeps the moment as a vector, whose size has no sign.
    fields["ori"] = fields["ori"] * np.where(fields["amplitude"] < 0, -1, 1)[:, None]
    fields["amplitude"] = np.abs(fields["amplitude"])
    whole = mne.Dipole(**fields, gof=gof.repeat(len(dipoles)), conf=conf or None)
    with atomic_write(fname, overwrite=overwrite) as path:
        whole.save(path, verbose="error")
