"""Fit the template's scalp to a user's electrodes, head shape or fiducials."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import Transform, apply_trans

from .._numerics.common.arrays import Array
from .._numerics.geometry.skull import sphere_centre
from .._prepare.checks import listing
from . import _fsaverage
from ._caps import (
    OTHER_CAPS,
    SAME,
    TEN_FIVE,
    Similarity,
    are_colins,
    matching,
    other_cap,
    read_cap,
)

# In m. The radii of heads, from a newborn's to the largest adult's.
RADII = (0.045, 0.13)
# A head is under 49 cm around, as until about three years, if the template's scale and
# its own radius (m) are below these. Either alone can be low for an adult's few points.
ADULT_SCALE = 0.85
ADULT_RADIUS = 0.08
# Fewer points do not show a head's size and place.
MIN_POINTS = 8
# Electrodes that must turn by more than this (degrees) to meet their names are wrong.
MAX_TURN = 35
# A cap's middle lies within this angle (degrees) of the vertical, and no head is this
# much wider than it is long.
MAX_LEAN = 50
MAX_WIDTH = 1.1
# In m. Points farther than this from their place, as under hair, count for less.
NEAR_SCALP = 0.005
# In m. No sound point lies this far from the template's scalp.
STRAY = 0.04


@dataclass(frozen=True)
class Placement:
    """The template under some sensors."""

    scale: float  # of the template, to a hundredth
    trans: Transform  # from the head to the scaled template's MRI
    distances: Array  # m, of each electrode, or else other point, from its scalp
    strays: list[str]  # the points that were left out
    by_fiducials: bool  # whether there was little else
    is_infant: bool


def place_template(info: mne.Info) -> Placement:
    """Turn, size and shift the template to fit the landmarks and the scalp."""
    electrodes = _electrodes(info)
    dig = info["dig"] or []
    shape = [p["r"] for p in dig if p["kind"] == FIFF.FIFFV_POINT_EXTRA]
    names = [*electrodes, *(f"head-shape point {i + 1}" for i in range(len(shape)))]
    points = np.reshape([*electrodes.values(), *shape], (-1, 3)).astype(float)
    fiducials = _fiducials(dig, electrodes)
    is_few = len(points) < MIN_POINTS
    if is_few and fiducials is None:
        raise ValueError(
            f"A template needs measured fiducials, or at least {MIN_POINTS} electrodes "
            f"or head-shape points, and info has {len(points)}. Set a montage with "
            "their positions."
        )
    points = np.vstack([points, fiducials]) if fiducials is not None else points
    names += ["LPA", "the nasion", "RPA"] * (fiducials is not None)
    radius = _sphere(points)[1]
    _check_units(radius)
    # The template has no nose, so points that were traced on one would pull it forward.
    is_face = np.zeros(len(points), bool)
    if fiducials is not None:
        part = slice(len(electrodes), -len(fiducials))
        traced = points[part]
        is_face[part] = (traced[:, 1] > 0) & (traced[:, 2] < 0)
    is_stray = ~_are_near(points)
    for _ in range(2):  # the first fit shows which points are strays
        kept = {
            name: at
            for (name, at), x in zip(electrodes.items(), is_stray, strict=False)
            if not x
        }
        used = points[~(is_stray | is_face)]
        move = _fitted(used, _landmarks(kept, fiducials, used))
        distances = _fsaverage.scalp_in_head()[2].query(move(points))[0]
        is_stray = distances > max(STRAY, np.median(distances))
    scale = round(1 / move.scale, 2)
    into_template = np.eye(4)
    scaled = _fsaverage.read_trans()["trans"].copy()
    into_template[:3] = np.c_[move.turn, move.shift / move.scale]
    scaled[:3, 3] /= move.scale
    distances = np.abs(_heights(move(points))) * scale
    shown = slice(len(electrodes)) if electrodes else ~(is_stray | is_face)
    return Placement(
        scale,
        Transform("head", "mri", scaled @ into_template),
        distances[shown],
        np.compress(is_stray, names).tolist(),
        is_few,
        scale < ADULT_SCALE and radius < ADULT_RADIUS,
    )


def _landmarks(
    electrodes: dict[str, Array], fiducials: Array | None, points: Array
) -> tuple[Array, Array, Array] | None:
    """Return some of the user's points, their places on the template, and the turn.

    A scalp is too round to show a rotation, so that takes fiducials or names.
    """
    named = matching(electrodes, TEN_FIVE)
    kind = other_cap(electrodes) if not named and fiducials is None else None
    if kind:
        pairs = matching(electrodes, kind)
        named = pairs and (pairs[0], _onto_template(kind)(pairs[1]))
    if named:
        turn = Similarity.between(*named).turn
        angle = np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1))
        if np.linalg.det(turn) < 0 or angle > np.deg2rad(MAX_TURN):
            raise _swapped("The electrodes do not lie where their names say")
    if fiducials is not None:  # they define the head frame, as they do the template's
        to_head = np.linalg.inv(_fsaverage.read_trans()["trans"])
        return fiducials, apply_trans(to_head, _fsaverage.read_fiducials()), np.eye(3)
    if named:
        return *named, turn
    offsets = points - _sphere(points)[0]
    middle = offsets.mean(axis=0)
    width, length, _ = np.ptp(offsets, axis=0)
    if middle[2] < np.cos(np.deg2rad(MAX_LEAN)) * np.linalg.norm(middle):
        raise _swapped("The points do not lie on top of the head")
    if width > MAX_WIDTH * length:
        raise _swapped("The head is wider than it is long")
    return None


def _onto_template(kind: str) -> Similarity:
    """Return the move of one of MNE's other caps onto the template."""
    electrodes, fiducials = read_cap(OTHER_CAPS[kind] or kind)
    points = np.array(list(electrodes.values()))
    measured = None if OTHER_CAPS[kind] else fiducials
    return _fitted(points, _landmarks(electrodes, measured, points))


def _fitted(points: Array, landmarks: tuple[Array, Array, Array] | None) -> Similarity:
    """Return the move into the template's head frame."""
    from scipy.optimize import least_squares

    own, theirs, turn = landmarks or (points[:0], points[:0], np.eye(3))
    surface = _fsaverage.scalp_in_head()[0]
    if landmarks:
        scale = Similarity.between(own, theirs).scale
        shift = theirs.mean(axis=0) - scale * turn @ own.mean(axis=0)
    else:
        centre, radius = _sphere(points)
        top = _sphere(surface[surface[:, 2] > 0])
        scale = top[1] / radius
        shift = top[0] - scale * centre

    def misfit(x: Array) -> Array:
        move = Similarity(x[0], turn, x[1:])
        return np.r_[_heights(move(points)), np.ravel(move(own) - theirs)] / x[0]

    options = {"loss": "soft_l1", "f_scale": NEAR_SCALP, "x_scale": [1, 0.1, 0.1, 0.1]}
    x = least_squares(misfit, np.r_[scale, shift], **options).x
    return Similarity(1 / round(1 / x[0], 2), turn, x[1:])


def _heights(points: Array) -> Array:
    """Return how far points of the template's head frame lie above its scalp."""
    surface, normals, tree = _fsaverage.scalp_in_head()
    nearest = tree.query(points)[1]
    return np.vecdot(points - surface[nearest], normals[nearest])


def _electrodes(info: mne.Info) -> dict[str, Array]:
    chs = (info["chs"][i] for i in mne.pick_types(info, eeg=True))
    pos = {ch["ch_name"]: np.nan_to_num(ch["loc"][:3]) for ch in chs}
    missing = [name for name, at in pos.items() if not at.any()]
    if missing:
        raise ValueError(
            f"Channel {listing(missing)} has no position. Set a montage, or mark it "
            "bad, or give it another type such as 'eog'."
        )
    return pos


def _fiducials(dig: list[dict], electrodes: dict[str, Array]) -> Array | None:
    """Return LPA, nasion and RPA, if they were measured on this head.

    Those of a spherical or a Colin27 montage are a convention. MNE makes up missing
    ones, at one distance from the origin.
    """
    found = {p["ident"]: p["r"] for p in dig if p["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    idents = FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA
    if not found.keys() >= set(idents) or are_colins(electrodes):
        return None
    fiducials = np.array([found[i] for i in idents], float)
    alike = [np.linalg.norm(fiducials, axis=1)]
    points = np.array(list(electrodes.values()))
    if len(points) >= MIN_POINTS:
        alike.append(np.linalg.norm(points - _sphere(points)[0], axis=1))
    return fiducials if all(np.ptp(x) > SAME * x.max() for x in alike) else None


def _are_near(points: Array) -> Array:
    """Return which points may be on one head, in any unit."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return distances <= 2 * np.quantile(distances, 0.75)


def _sphere(points: Array) -> tuple[Array, float]:
    points = points[_are_near(points)]
    centre = sphere_centre(points)
    return centre, float(np.median(np.linalg.norm(points - centre, axis=1)))


def _check_units(radius: float) -> None:
    if RADII[0] <= radius <= RADII[1]:
        return
    units = {"mm": 1e3, "cm": 1e2}
    fitting = [k for k, size in units.items() if RADII[0] <= radius / size <= RADII[1]]
    remedy = "Give positions in m, or pass head_size when you read the montage."
    if fitting:
        remedy = f"They seem to be in {fitting[0]}: divide by {units[fitting[0]]:g}."
    raise ValueError(
        f"The positions describe a head of radius {radius:.3g} m. {remedy}"
    )


def _swapped(why: str) -> ValueError:
    return ValueError(
        f"{why}, so their axes seem swapped or reversed. MNE's x points to the right "
        "ear, y to the nose and z up. Reorder them, or give the fiducials."
    )
