"""Turn the dipoles that a search placed into a DipoleSet."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._numerics.common.arrays import Array, energies
from .._numerics.common.threads import one_thread
from .._numerics.common.whitening import project_out
from .._numerics.search.alternating import Fit
from .._numerics.search.fixed_sources import DEPENDENT
from .._prepare.findings import Finding
from .._prepare.model import Model
from .._prepare.sources.dipoles import Placed
from .._prepare.sources.grid import Grid
from .._prepare.window import Window
from .checking import Fitted, check_fit, check_radii
from .dipole_set import DipoleSet
from .edge import check_edge
from .record import Record, Response, residual_variances

# The checks that only a search can make, and that later fits of its dipoles take over.
OF_THE_SEARCH = (
    "signal left",
    "edge",
    "residual variance",
    "one channel",
    "eyes",
    "subjects",
)


@one_thread
def assemble(
    model: Model,
    window: Window,
    placed: Sequence[Placed],
    fit: Fit,
    *,
    method: str,
    parameters: dict[str, Any],
    evidence: dict[str, Array],
    findings: Sequence[Finding],
    response: Response,
    scores: Array | None = None,
    radii: Array | None = None,
    probabilities: Array | None = None,
    n_first: int = 0,
    n_known: int | None = 0,
    course_rank: int | None = None,
    grid: Grid | None = None,
    has_channels: bool = True,
) -> DipoleSet:
    """Solve for the time courses (equation 8), then sign and order the dipoles.

    The ``n_first`` leading dipoles keep their place. With ``course_rank``, only the
    strongest combinations of the fields get a time course. All but ``n_known`` are
    checked against the edge of the source space; ``None`` if the model has none.
    ``grid`` has the dipoles' locations, if they are not the model's. The shared space
    of a joint fit has no channels to check.
    """
    n = len(placed)
    parts = [p.directions for p in placed]
    axes = np.vstack([np.empty((0, 3)), *(part[0] for part in parts)])
    fields = np.vstack([model.channels.removed[:0], *(part[1] for part in parts)])
    fields = project_out(model.channels.removed, fields.T).T
    white = fields @ model.noise.whitener.T
    sizes = np.linalg.norm(white, axis=1, keepdims=True)
    unit = white / sizes
    if course_rank is not None and course_rank < n:
        strongest = np.linalg.svd(unit, full_matrices=False)[0][:, :course_rank]
        unit = strongest @ (strongest.T @ unit)
    unmixing = np.linalg.pinv(unit.T, DEPENDENT) / sizes
    courses = unmixing @ window.white
    residual = window.white - white.T @ courses
    power = energies(window.white)
    left = energies(residual)
    residual *= np.sqrt(window.nave)
    gof_by_time = 100 * (power - left) / np.where(power > 0, power, 1)

    owner = np.repeat(np.arange(n), [len(part[0]) for part in parts])
    weakness = -1.0 * np.bincount(owner, np.vecdot(courses, courses), n)
    weakness[:n_first] = -np.inf
    order = np.argsort(weakness, kind="stable")
    # Each dipole at its peak, as a mixture of its parts; a steady one has only one.
    peak = np.zeros((n, len(owner)))
    for row, i in zip(peak, order, strict=True):
        own = courses[owner == i]
        mix = own[:, np.linalg.norm(own, axis=0).argmax()]
        turns = (placed[i].may_flip or len(own) > 1) and mix.any()
        row[owner == i] = mix / np.linalg.norm(mix) if turns else np.eye(len(own))[0]
    rotating = any(p.parts for p in placed)
    rows = peak
    duals = peak
    if rotating:  # three rows for each dipole: its moment along x, y and z
        rows = np.vstack([axes.T * (owner == i) for i in order])
        duals = np.vstack([np.linalg.pinv(x.T) for x in np.split(rows, n)])
    fitted = Fitted(
        pos=np.reshape([p.pos for p in placed], (n, 3))[order],
        ori=peak @ axes,
        fields=np.sqrt(window.nave) * peak @ white,
        courses=peak @ courses,
        residual=residual,
        converged=fit.converged,
        has_max_iter=method.split()[0] in ("ap", "refined"),
    )
    radii = np.full(n, np.nan) if radii is None else radii[order]
    probabilities = (
        np.full(n, np.nan) if probabilities is None else probabilities[order]
    )
    of_the_fit = check_fit(model, window, fitted) if has_channels else []
    findings = [*window.findings, *of_the_fit, *findings]
    findings.append(check_radii(radii))
    if n_known is not None:
        findings.append(check_edge(model, fitted, n_known, window.nave))
    record = Record(
        method=method,
        parameters=parameters | window.asked | {"ica": model.has_ica},
        findings=findings,
        evidence=evidence,
        comment=window.comment,
        gof=float(100 * (1 - left.sum() / power.sum())),
        residual_variance=residual_variances(
            model.channels.types, window.measured, fields.T @ courses
        ),
        response=response,
        n_iter=fit.n_iter,
        converged=fit.converged,
        times=window.times,
        sfreq=window.sfreq,
        gof_by_time=gof_by_time,
        residual=fitted.residual,
        ch_names=model.channels.names,
        removed=model.channels.removed,
        grid=grid or (model.whole or model).grid,
        searched=np.arange(len(grid.pos)) if grid else model.lead_field.locations,
        pos=fitted.pos,
        ori=fitted.ori,
        white=np.sqrt(window.nave) * duals @ white,
        courses=rows @ courses,
        location=np.array([p.location for p in placed], int)[order],
        fields=duals @ fields,
        scores=np.empty((n, 0), np.float32) if scores is None else scores[order],
        pos_cov=np.full((n, 3, 3), np.nan),
        radius=radii,
        probability=probabilities,
        unmixing=rows @ unmixing @ model.noise.whitener,
    )
    if rotating:
        moments = record.courses.reshape(n, 3, -1)
        dipoles = [
            rotating_dipole(window.times, pos, moment, gof_by_time)
            for pos, moment in zip(record.pos, moments, strict=True)
        ]
        return DipoleSet(dipoles, record)
    dipoles = [
        steady_dipole(window.times, pos, ori, course, gof_by_time)
        for pos, ori, course in zip(
            record.pos, record.ori, record.courses.copy(), strict=True
        )
    ]
    return DipoleSet(dipoles, record)


def steady_dipole(
    times: Array, pos: Array, ori: Array, course: Array, gof: Array, **more: Any
) -> mne.Dipole:
    """Return a dipole that neither moves nor turns."""
    each = (len(times), 1)
    return mne.Dipole(
        times, np.tile(pos, each), course, np.tile(ori, each), gof, **more
    )


def rotating_dipole(times: Array, pos: Array, moments: Array, gof: Array) -> mne.Dipole:
    """Return a dipole that keeps its place, from moments of shape (3, n_times)."""
    sizes = np.linalg.norm(moments, axis=0)
    ori = (moments / np.where(sizes > 0, sizes, 1)).T
    return mne.Dipole(times, np.tile(pos, (len(times), 1)), sizes, ori, gof)
