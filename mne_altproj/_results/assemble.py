"""Turn the dipoles that a search placed into a DipoleSet."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._numerics.arrays import Array
from .._numerics.least_squares import DEPENDENT
from .._numerics.search import Fit
from .._numerics.whitening import project_out
from .._prepare.dipoles import Placed
from .._prepare.findings import Finding
from .._prepare.model import Model, Window
from .checking import Fitted, check_fit
from .dipole_set import DipoleSet
from .edge import check_edge
from .fields import on_fitted_channels
from .record import Record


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
    scores: Array | None = None,
    n_first: int = 0,
    n_known: int | None = 0,
    course_rank: int | None = None,
) -> DipoleSet:
    """Solve for the time courses (equation 8), then sign and order the dipoles.

    The ``n_first`` leading dipoles keep their place. With ``course_rank``, only the
    strongest combinations of the fields get a time course. All but ``n_known`` are
    checked against the edge of the source space; ``None`` if the model has none.
    """
    n = len(placed)
    fields = np.array([p.field for p in placed], float)
    fields = project_out(
        model.channels.removed, fields.reshape(n, len(model.channels.names)).T
    ).T
    white = fields @ model.noise.whitener.T
    sizes = np.linalg.norm(white, axis=1, keepdims=True)
    unit = white / sizes
    if course_rank is not None and course_rank < n:
        strongest = np.linalg.svd(unit, full_matrices=False)[0][:, :course_rank]
        unit = strongest @ (strongest.T @ unit)
    courses = np.linalg.lstsq(unit.T, window.white, rcond=DEPENDENT)[0] / sizes
    power = np.sum(window.white**2, axis=0)
    residual = window.white - white.T @ courses
    left = np.sum(residual**2, axis=0)
    gof_by_time = 100 * (power - left) / np.where(power > 0, power, 1)

    peaks = courses[np.arange(n), np.abs(courses).argmax(axis=1)]
    may_flip = np.array([p.may_flip for p in placed], bool)
    signs = np.where(may_flip & (peaks < 0), -1.0, 1.0)[:, None]
    weakness = -np.linalg.norm(courses, axis=1)
    weakness[:n_first] = -np.inf
    order = np.argsort(weakness, kind="stable")
    fitted = Fitted(
        pos=np.reshape([p.pos for p in placed], (n, 3))[order],
        ori=(signs * np.reshape([p.ori for p in placed], (n, 3)))[order],
        fields=np.sqrt(window.nave) * (signs * white)[order],
        courses=(signs * courses)[order],
        residual=np.sqrt(window.nave) * residual,
        converged=fit.converged,
    )
    findings = [*window.findings, *check_fit(model, window, fitted), *findings]
    if n_known is not None:
        findings.append(check_edge(model, fitted, n_known, window.nave))
    record = Record(
        method=method,
        parameters=parameters | window.asked | {"ica": model.has_ica},
        findings=findings,
        evidence=evidence,
        comment=window.comment,
        gof=float(100 * (1 - left.sum() / power.sum())),
        n_iter=fit.n_iter,
        converged=fit.converged,
        times=window.times,
        sfreq=window.sfreq,
        gof_by_time=gof_by_time,
        residual=fitted.residual,
        ch_names=model.channels.names,
        removed=model.channels.removed,
        grid=(model.whole or model).grid,
        searched=model.gain.locations,
        pos=fitted.pos,
        ori=fitted.ori,
        white=fitted.fields,
        courses=fitted.courses,
        location=np.array([p.location for p in placed], int)[order],
        fields=(signs * fields)[order],
        scores=np.empty((n, 0), np.float32) if scores is None else scores[order],
        pos_cov=np.full((n, 3, 3), np.nan),
    )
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


def residual_of(dipoles: DipoleSet, evoked: mne.Evoked) -> mne.Evoked:
    """Return the projected data less the dipoles' field."""
    times, courses = dipoles._courses()
    field = dipoles._record.fields[dipoles._rows()].T @ courses
    return on_fitted_channels(evoked, dipoles._record, times, lambda data: data - field)
