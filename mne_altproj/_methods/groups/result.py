"""The dipoles of a joint fit, with the time courses of one input."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._numerics.search.alternating import Fit
from ..._prepare.findings import Finding
from ..._prepare.sources.dipoles import Placed
from ..._results.assemble import OF_THE_SEARCH, assemble
from ..._results.dipole_set import DipoleSet
from .pool import Input


def with_own_courses(
    joint: DipoleSet,
    own: Input,
    placed: Sequence[Placed],
    findings: Sequence[Finding],
    parameters: dict[str, Any],
) -> DipoleSet:
    """Return the dipoles of a joint fit, as ``placed`` in one of its inputs."""
    record = joint._record
    link = own.link
    response = record.response
    if len(response.expected):
        response = replace(response, expected=link.values(response.expected))
    return assemble(
        link.model.subset(link.locations[record.searched]),
        own.window,
        placed,
        Fit((), np.nan, record.n_iter, record.converged),
        method=record.method,
        parameters=record.parameters | parameters,
        evidence=record.evidence,
        findings=[*findings, *(x for x in record.findings if x.check in OF_THE_SEARCH)],
        response=response,
        scores=record.scores,
        radii=record.radius,
        probabilities=record.probability,
        n_first=len(joint),
        n_known=None,
    )
