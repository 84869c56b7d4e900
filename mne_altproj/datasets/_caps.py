"""Recognize a cap that MNE ships, from its electrodes' names and layout."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np

from .._numerics.common.arrays import Array

# The 10-05 system on the template's own scalp, and the older names of four places.
TEN_FIVE = "fsaverage_1005"
OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
COLIN = "colin27_1005"
# Caps with other names, each with one on the same head or sphere that has 10-05 names.
# Those without one have measured fiducials.
OTHER_CAPS = {
    **dict.fromkeys(f"GSN-HydroCel-{x}" for x in ("32", "65_1.0", "129", "257")),
    **dict.fromkeys(["biosemi128", "biosemi160", "biosemi256"], "biosemi64"),
    **dict.fromkeys(["easycap-M10", "easycap-M43"], "easycap-M1"),
    **dict.fromkeys(["mgh60", "mgh70", "colin27_alphabetic", "colin27_primed"], COLIN),
    **dict.fromkeys(["colin27_prefixed", "colin27_postfixed"], COLIN),
}
# Fewer names say too little, and other caps use a few of them for other places.
MIN_NAMED = 8
# A layout is a cap's if its electrodes lie this near, as a fraction of its size.
SAME_LAYOUT = 0.2
# Measured positions never agree with a standard to this fraction.
SAME = 3e-4


@dataclass(frozen=True)
class Similarity:
    """The map of points p to scale * turn @ p + shift."""

    scale: float
    turn: Array
    shift: Array

    @classmethod
    def between(cls, own: Array, theirs: Array) -> "Similarity":
        """Fit it to matching points (n, 3). The turn may be a reflection."""
        from scipy.linalg import orthogonal_procrustes

        centred = own - own.mean(axis=0)
        turn, size = orthogonal_procrustes(centred, theirs - theirs.mean(axis=0))
        scale = size / np.sum(centred**2)
        return cls(scale, turn.T, theirs.mean(axis=0) - scale * own.mean(axis=0) @ turn)

    def __call__(self, points: Array) -> Array:
        return self.scale * points @ self.turn.T + self.shift


@cache
def read_cap(kind: str) -> tuple[dict[str, Array], Array]:
    """Return a montage's electrodes and fiducials (3, 3), in the head frame."""
    montage = mne.channels.make_standard_montage(kind)
    montage.apply_trans(mne.channels.compute_native_head_t(montage))
    known = montage.get_positions()
    fiducials = np.array([known[name] for name in ("lpa", "nasion", "rpa")])
    return {_spelling(name): at for name, at in known["ch_pos"].items()}, fiducials


def matching(electrodes: dict[str, Array], kind: str) -> tuple[Array, Array] | None:
    """Return the electrodes that a cap names and its own, if it names most of them."""
    known = read_cap(kind)[0]
    names = [name for name in electrodes if _spelling(name) in known]
    if len(names) < max(MIN_NAMED, len(electrodes) / 2):
        return None
    theirs = [known[_spelling(name)] for name in names]
    return np.array([electrodes[name] for name in names]), np.array(theirs)


def other_cap(electrodes: dict[str, Array]) -> str | None:
    """Return the cap with these names whose layout the electrodes have."""
    best = min(OTHER_CAPS, key=lambda kind: _misfit(electrodes, kind))
    return best if _misfit(electrodes, best) < SAME_LAYOUT else None


def are_colins(electrodes: dict[str, Array]) -> bool:
    """Return whether these are the very positions of a montage on the Colin27 head."""
    kinds = COLIN, *(kind for kind, twin in OTHER_CAPS.items() if twin == COLIN)
    return any(_misfit(electrodes, kind) < SAME for kind in kinds)


def _misfit(electrodes: dict[str, Array], kind: str) -> float:
    pairs = matching(electrodes, kind)
    if not pairs:
        return np.inf
    own, theirs = pairs
    apart = np.linalg.norm(Similarity.between(*pairs)(own) - theirs, axis=1)
    return float(np.median(apart) / np.linalg.norm(theirs.std(axis=0)))


def _spelling(name: str) -> str:
    name = name.lower().replace(" ", "")
    return OLD_NAMES.get(name, name)
