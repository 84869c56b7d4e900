"""The dipoles of a joint fit in each input's own head."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..._prepare.sources.dipoles import Placed, fields_at, place_known
from ..._results.dipole_set import DipoleSet
from .links import Link
from .numerics.orientation import own_orientations
from .pool import Input


def carried(joint: DipoleSet, link: Link) -> list[Placed]:
    """Return a fit's dipoles, which are in the first input's head, in another."""
    dipoles = []
    for dipole in joint:
        pos = np.tile(link.position(dipole.pos[0]), (len(dipole.times), 1))
        ori = link.orientations(dipole.pos[0], dipole.ori)
        dipoles.append(mne.Dipole(dipole.times, pos, dipole.amplitude, ori, dipole.gof))
    return place_known(link.model, dipoles, "the joint fit", may_turn=True)


def carried_parameters(joint: DipoleSet, link: Link) -> dict[str, Any]:
    """Return those of a fit's parameters that differ in another head."""
    if "midline" not in joint.parameters:
        return {}
    *normal, offset = joint.parameters["midline"]
    pos = link.first.grid.middle
    on_it = pos + (offset - pos @ normal) * np.array(normal)
    own = link.turn @ normal
    return {"midline": [*own.tolist(), float(link.position(on_it) @ own)]}


def as_one_persons(
    joint: DipoleSet, inputs: Sequence[Input], n_held: int
) -> list[list[Placed]]:
    """Return the dipoles in each of a person's inputs, turned to suit them all.

    The first ``n_held`` keep their orientations.
    """
    placed = [carried(joint, each.link) for each in inputs]
    is_free = inputs[0].model.lead_field.shape[1] > 1
    if not (joint and is_free) or joint.parameters["rotating"]:
        return placed

    # The fields along the axes of the first input's head, in which the fit is.
    shared = np.array([dipole.ori[0] for dipole in joint])
    fields = []
    blocks = []
    whites = []
    for each, dipoles in zip(inputs, placed, strict=True):
        own = np.array([fields_at(each.link.model, x.pos, "a dipole") for x in dipoles])
        for i, dipole in enumerate(dipoles[:n_held]):
            own[i] = np.outer(dipole.ori, dipole.field)
        fields.append(each.link.turn.T @ own)
        blocks.append(fields[-1] @ each.model.noise.whitener.T)
        whites.append(each.window.white)
    turned = own_orientations(blocks, whites, shared)
    return [
        [
            replace(dipole, ori=each.link.turn @ ori, field=ori @ field)
            for dipole, ori, field in zip(dipoles, turned, own, strict=True)
        ]
        for each, dipoles, own in zip(inputs, placed, fields, strict=True)
    ]
