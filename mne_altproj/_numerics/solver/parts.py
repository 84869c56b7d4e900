"""A joint fit of inputs that see the sources differently: their likelihoods add.

Candidates have their fields f in one shared space, and a part sees T f of them. Each
part has components of its own, whose frames begin with its T. So nothing is estimated
for what a part lacks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..search.alternating import Source
from ..search.fixed_sources import DEPENDENT
from ..search.significance import Background
from .components import BY_ROW, Components
from .head import HeadFields
from .response import COMPONENT_LEVEL, ResponseTest
from .sample import Part, Sample

# The components of all parts together; the weakest beyond these are left out. The
# search's time grows with the cube of their number.
MAX_COMPONENTS = 32


def joined(parts: Sequence[Part], p_value: float | None = None) -> Sample:
    """Return the sample of some parts. Its ``white`` serves only rough proposals."""
    white = completed(parts, [])
    is_measured = all(np.isfinite(x.sample.background.energy) for x in parts)
    factors = [x.sample.background.factor(*x.space.head.axes.shape) for x in parts]
    energy = white.shape[1] if is_measured else np.inf
    background = Background(energy, uncertainty=max(factors))
    return Sample(white, background, p_value=p_value, parts=tuple(parts))


def completed(parts: Sequence[Part], sources: Sequence[Source]) -> Array:
    """Return the parts' data in the shared space, as some sources' fields and the rest.

    The rest keeps its energy, so least squares on this is right near those sources.
    """
    rank = parts[0].seen.shape[1]
    fields = np.vstack([np.empty((0, rank)), *(x.topographies for x in sources)])
    columns = []
    for part in parts:
        own = part.seen @ fields.T
        courses = np.linalg.lstsq(own, part.sample.white, DEPENDENT)[0]
        rest = part.sample.white - own @ courses
        left, sizes, right = np.linalg.svd(part.seen, full_matrices=False)
        is_kept = sizes > DEPENDENT * sizes[0]
        columns.append(
            fields.T @ courses + (left[:, is_kept] @ right[is_kept]).T @ rest
        )
    return np.hstack(columns)


def p_of_any(parts: Sequence[Part]) -> float:
    """Return the p-value of "every part holds only noise"; NaN if none can say.

    Fisher's method finds a response that many share, and Bonferroni's one in a few.
    """
    from scipy.special import chdtrc

    tests = filter(None, (_test(part) for part in parts))
    p_values = np.array([test.p_value() for test in tests])
    if not len(p_values):
        return np.nan
    fisher = chdtrc(2 * len(p_values), -2 * np.log(p_values).sum())
    bonferroni = len(p_values) * p_values.min()
    return float(np.clip(2 * min(fisher, bonferroni), np.finfo(float).tiny, 1))


def joint_components(
    parts: Sequence[Part], head: HeadFields, most: int, n_asked: int | None
) -> Components:
    """Return up to ``most`` components of each part, strongest first.

    Those that hold only noise are left out, but for the ``n_asked`` that a given number
    of sources may need.
    """
    each = []
    has_response = []
    for part in parts:
        own_head = part.space.head
        sample = part.sample.whitened_in_time(own_head)
        test = _test(part)
        asked = sample if n_asked is None else sample.for_given_number()
        data = Components.of(asked, own_head, most)
        if test is not None:
            data = data.leading(max(test.n_components(data.courses), n_asked or 1))
        each.append(_in_shared_space(data, own_head.axes @ part.seen, head))
        has_response.append(test is None or test.p_value() < COMPONENT_LEVEL)
    if n_asked is None and any(has_response):
        each = [x for x, is_kept in zip(each, has_response, strict=True) if is_kept]

    data = _stacked(each)
    strengths = np.vecdot(data.framed, data.framed) / data.is_seen.sum(axis=1)
    data = data.subset(np.argsort(-strengths, kind="stable")[:MAX_COMPONENTS])
    return _scaled(data, 1 / np.linalg.norm(data.z))


def _test(part: Part) -> ResponseTest | None:
    if part.sample.reference is None:
        return None
    return ResponseTest.of(part.sample.whitened_in_time(part.space.head), part.space)


def _in_shared_space(data: Components, seen: Array, head: HeadFields) -> Components:
    """Let a part's components take shared fields, in units of their noise."""
    seen = seen @ head.axes.T
    # Time courses are free, so the scale is ours: widespread activity keeps its size.
    seen /= np.sqrt(np.vdot(seen @ head.widespread, seen))
    n_own, m = seen.shape

    # Only the priors and the starts use z, so Wiener's estimate will do.
    powers = np.vecdot(data.z, data.z)[:, None, None]
    signal = seen @ head.widespread @ seen.T
    covariances = powers * signal + data.floor * np.eye(n_own)
    weighted = np.linalg.solve(covariances, data.z[..., None])[..., 0]
    z = powers[:, 0] * weighted @ seen @ head.widespread

    def padded(values: Array) -> Array:
        widths = [(0, 0), (0, m - n_own), (0, 0)]
        return np.pad(values, widths[: values.ndim])

    shared = replace(
        data,
        z=z,
        frames=padded(data.frames @ seen),
        widespread=padded(data.widespread),
        rough=padded(data.rough),
        framed=padded(data.framed),
        is_seen=padded(data.is_seen),
    )
    return _scaled(shared, data.floor**-0.5)


def _scaled(data: Components, factor: float) -> Components:
    return replace(
        data,
        z=factor * data.z,
        noise=factor**2 * data.noise,
        frames=data.frames / factor,
        floor=factor**2 * data.floor,
    )


def _stacked(each: list[Components]) -> Components:
    from scipy.linalg import block_diag

    rows: dict[str, Any] = {
        name: np.concatenate([getattr(x, name) for x in each])
        for name in BY_ROW
        if name != "courses"
    }
    courses = block_diag(*(x.courses for x in each))
    return replace(each[0], courses=courses, n_parts=len(each), **rows)
