"""A noise covariance from the data themselves: their trials, or else their baseline."""

import mne
import numpy as np
from mne.utils import logger

from ..._numerics.common.arrays import Array
from ..._numerics.common.covariance import contrasts, cosine_terms
from ..._numerics.common.own_covariance import estimated
from ..._numerics.common.rank import empty_directions
from ..._numerics.common.whitening import principal_axes, project_out
from ..data import MIN_BASELINE_SAMPLES, MIN_TRIALS, N_SHOWN, Data
from ..sensors.channels import Channels

# Noise fills at least this many dimensions. A simulation without it has only its few
# sources' fields, beside rounding of this relative size.
MIN_NOISE_RANK = 4
ROUNDING = 1e-6


class OwnCovariance(mne.Covariance):
    """A covariance of single trials, whose ``nfree`` counts independent samples."""

    #: The number of epochs, if they were too few and the baseline stood in for them.
    n_too_few = 0


def own_covariance(
    data: Data, channels: Channels, fields: Array, *, single_trials: bool
) -> OwnCovariance | None:
    """Return the covariance of the data's noise, or None if they show none.

    ``fields`` (n, n_channels) are topographies from all over the head. If
    ``single_trials`` are fitted, their differences are signal, but in the baseline.
    """
    average = data.average(channels)
    used = np.array(average.any(axis=0))
    has_trials = data.epochs is not None and len(data.epochs) >= MIN_TRIALS
    used &= data.baseline if single_trials or not has_trials else True
    if used.sum() < (1 if has_trials else MIN_BASELINE_SAMPLES):
        return None
    if data.epochs is not None and has_trials:
        sizes = data.response_sizes(channels)[:, None, None]
        trials = data.trials(channels, used) - sizes * average[:, used]
        segments = contrasts(trials, data.epochs.events[:, 2])
        shown = np.hstack(list(segments[:N_SHOWN]))
        segments = cosine_terms(segments, overwrite=True)
    else:  # the first term is the mean, which is an offset or has been taken away
        terms = cosine_terms(average[:, used])[:, 1:]
        shown = average
        segments = np.sqrt(data.evoked.nave) * terms.T[..., None]
    scale = channels.levels(np.einsum("ict,ict->c", segments, segments))
    projector = project_out(channels.removed, np.eye(len(scale))) / scale[:, None]
    matrix = np.zeros_like(projector)
    counts = []
    for members in channels.modalities().values():
        own = projector[members]
        unit = own * scale[members, None]
        axes = np.linalg.qr(own @ principal_axes(unit.T @ unit)[1].T)[0].T
        # A rank that cleaning has taken stays lost.
        lost = empty_directions(axes @ own @ shown)
        axes = np.linalg.svd(lost)[2][len(lost) :] @ axes if len(lost) else axes
        into = axes @ own
        filled = np.linalg.matrix_rank(
            into @ np.hstack(list(segments[:N_SHOWN])), rtol=ROUNDING
        )
        if filled < min(MIN_NOISE_RANK, len(into) / 2):
            return None
        within, n = estimated(into @ segments, fields @ into.T, axes.T)
        matrix[np.ix_(members, members)] = axes.T @ within @ axes
        counts.append(n)
    source = "trials" if has_trials else "baseline"
    logger.info(f"    The noise is estimated from the {source}")
    matrix *= np.outer(scale, scale)
    cov = OwnCovariance(matrix, channels.names, [], [], min(counts), verbose=False)
    if data.epochs is not None and not has_trials:
        cov.n_too_few = len(data.epochs)
    return cov
