"""The record that the loaders return, and the check that they share."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import mne


# Heads compare by identity, since the fields hold arrays.
@dataclass(frozen=True, eq=False)
class Head:
    """A head under a sensor array, with its forward model.

    Attributes
    ----------
    info : mne.Info
        The sensors and the digitized points.
    forward : mne.Forward
        The free-orientation forward solution, in head coordinates. Its gain has
        shape (n_channels, 3 * n_locations) and, as in any forward read from a
        FIF file, single precision.
    bem : mne.bem.ConductorModel
        The conductor model that made ``forward``.
    trans : mne.transforms.Transform
        The transform from head to MRI coordinates.
    subject : str
        The name of the FreeSurfer subject.
    subjects_dir : pathlib.Path
        The folder that holds the subject's anatomy.
    """

    info: mne.Info
    forward: mne.Forward
    bem: mne.bem.ConductorModel
    trans: mne.transforms.Transform
    subject: str
    subjects_dir: Path


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    allowed = tuple(choices)
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")
