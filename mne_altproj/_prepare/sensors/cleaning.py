"""What ICA, interpolation and Maxwell filtering have taken out of the data."""

import mne
import numpy as np

from ..._advice import Advice
from ..._numerics.common.arrays import Array
from ..._numerics.common.rank import EMPTY, empty_axes, empty_directions
from ..._numerics.common.whitening import project_out, span
from ..data import N_SHOWN, Data, measurement_info
from ..findings import Finding
from ..noise.covariance import Noise
from .artifacts import MNE_UNITS, UNCHANGED
from .channels import Channels
from .splines import differ_by_epoch, is_interpolation

# The samples for each dimension that show it by themselves.
AMPLE = 3
# Later cleaning takes at most this many further dimensions from a known rank.
MAX_CLEANED = 10
# The weakest variances of EEG rise gradually. A step by this factor is cleaning's.
STEP = 2.0


def lost_directions(noise: Noise, channels: Channels, data: Data) -> Array:
    """Return the whitened directions that the covariance has and the data lack.

    Regularizing a covariance fills in the rank that cleaning took. Whitening would
    then magnify directions in which the lead field has a field and the data have none.
    The result has orthonormal rows, in the coordinates of ``noise.axes``.
    """
    average = data.average(channels)
    if data.epochs is not None:
        trials = data.trials(channels, np.array(average.any(axis=0)), N_SHOWN)
        average = np.hstack(list(trials))
    along = noise.axes @ (project_out(channels.removed, average) / noise.scale[:, None])
    found = [np.empty((0, len(along)))]
    for modality, members in channels.modalities().items():
        own = np.flatnonzero(noise.axes[:, members].any(axis=1))
        maxwell = modality == "meg" and _is_maxwell_filtered(data.evoked.info)
        lost = empty_axes(along[own], noise.variances[own])
        if len(lost):
            lost = _with_singular(noise, members, own, along[own], lost)
        elif maxwell:
            lost = _in_mnes_units(noise, channels, own, along[own])
        # Few samples lack directions anyway. Only a known rank vouches for them.
        ample = along.shape[1] >= AMPLE * len(own) and data.epochs is not None
        if ample or maxwell or len(lost):
            direct = empty_directions(along[own])
            kept = len(own) - len(direct)
            expected = _maxwell_rank(data) if maxwell else len(own) - len(lost)
            if len(direct) > len(lost) and (ample or kept >= expected - MAX_CLEANED):
                lost = direct
        found.append(lost @ np.eye(len(along))[own])
    return np.vstack(found)


def _with_singular(
    noise: Noise, members: Array, own: Array, along: Array, lost: Array
) -> Array:
    """Add lost directions that the projector has filled in again.

    MNE regularizes in one dimension less for each projector. Where more were lost, the
    dimension that it leaves out is any mixture of those and the projector's.
    """
    scale = noise.scale[members]
    given = noise.given[np.ix_(members, members)] / np.outer(scale, scale)
    variances, axes = np.linalg.eigh(given)
    singular = axes.T[variances < UNCHANGED * noise.variances[own].min()]
    rest = project_out(lost, noise.axes[own][:, members] @ singular.T)
    ways, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    ways = ways.T[sizes > EMPTY]
    power = np.vecdot(along, along)
    empty = np.sum((ways @ along) ** 2, axis=1) < EMPTY**2 * np.median(power)
    return np.vstack([lost, ways[empty]])


def _is_maxwell_filtered(info: mne.Info) -> bool:
    return any(step["max_info"].get("sss_info") for step in info["proc_history"])


def _maxwell_rank(data: Data) -> int:
    ranks = mne.compute_rank(data.evoked, rank="info", verbose="error")
    return int(sum(ranks.get(kind, 0) for kind in ("meg", "mag", "grad")))


def _in_mnes_units(noise: Noise, channels: Channels, own: Array, along: Array) -> Array:
    """Find empty axes of the covariance as MNE scaled it when it was regularized."""
    units = np.array([MNE_UNITS.get(kind, 1.0) for kind in channels.types])
    into = (noise.axes[own] * noise.scale / units).T
    axes, sizes, _ = np.linalg.svd(into * np.sqrt(noise.variances[own]), False)
    lost = empty_axes(axes.T @ into @ along, sizes**2) @ axes.T @ into
    return np.linalg.qr(lost.T)[0].T


def check_eeg_rank(
    noise: Noise, channels: Channels, data: Data | mne.Info, *, has_ica: bool
) -> Finding:
    """Check that the EEG has lost no rank but what is allowed for."""
    info = measurement_info(data)
    eeg = channels.types == "eeg"
    present = np.vstack([noise.axes[:, eeg], channels.removed[:, eeg]])
    sizes, axes = np.linalg.eigh(present.T @ present)
    lost = axes.T[sizes < UNCHANGED]
    names = np.compress(eeg, channels.names).tolist()
    failed = len(lost) and not (noise.truncated or noise.lacks_samples(eeg.sum()))
    # After ICA, interpolation does harm, and the channels that show it are left out.
    failed = failed and (has_ica or not is_interpolation(lost, info, names))
    if not (len(lost) or has_ica) and isinstance(data, Data):
        lost = _refilled(channels, data)
        failed = bool(len(lost))
    cause = f"The EEG has lost {len(lost)} of its dimensions"
    rest = (
        "or sources may be centimetres off. If channels were interpolated or bridged, "
        "mark them bad."
    )
    advice: str = Advice.of(
        f"{cause}, as it does to ICA.",
        f"Pass the ICA that cleaned it as ica=, {rest}",
        "Keep the pipeline's *_proc-ica_ica.fif beside it, or give --ica to 'fit', "
        f"{rest}",
    )
    if has_ica:
        advice = Advice.of(
            cause,
            "beyond what ica= removes. That ICA does not hold all that was taken out, "
            "as in an EEGLAB file that was saved after the removal. Pass the whole "
            f"one, with its exclude set, {rest}",
            f"beyond what its ICA removes. Supply the ICA that cleaned it, {rest}",
        )
    return Finding.of("EEG rank", len(lost), failed, advice)


def _refilled(channels: Channels, data: Data) -> Array:
    """Return lost directions of the EEG that interpolation in single epochs hides.

    Each epoch refills them in another way, and with little variance.
    """
    eeg = channels.types == "eeg"
    nothing = np.empty((0, eeg.sum()))
    if data.epochs is None or eeg.sum() < 2 * MAX_CLEANED:
        return nothing
    is_used = np.array(data.average(channels).any(axis=0))
    trials = data.trials(channels, is_used, N_SHOWN)[:, eeg]
    removed = span(channels.removed[:, eeg])
    samples = project_out(removed, np.hstack(list(trials)))
    variances, axes = np.linalg.eigh(samples @ samples.T)
    weakest = variances[len(removed) :][: MAX_CLEANED + 1]
    (steps,) = np.nonzero(weakest[1:] > STEP * weakest[:-1])
    if not len(steps) or samples.shape[1] < AMPLE * len(samples):
        return nothing
    faint = axes.T[len(removed) :][: steps[-1] + 1]
    names = np.compress(eeg, channels.names).tolist()
    info = data.evoked.info
    if is_interpolation(faint, info, names) or not differ_by_epoch(trials, info, names):
        return nothing
    return np.asarray(faint)
