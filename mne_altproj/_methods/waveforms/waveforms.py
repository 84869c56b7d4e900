"""The time courses of fitted dipoles in other data."""

from dataclasses import replace
from typing import TypeVar

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._docs import fill_doc
from ..._logging import log_level, verbose
from ..._numerics.common.arrays import Array, chunks
from ..._parallel import ticking
from ..._prepare.checks import check_option, check_type, listing
from ..._prepare.data import Data
from ..._prepare.findings import Finding, announce
from ..._prepare.model import Model
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sensors.channels import positions
from ..._prepare.sources.dipoles import Dipoles, Placed, as_sources, place_known
from ..._prepare.whiten import window_of
from ..._results.dipole_set import DipoleSet
from .continuous import sample_of

Recording = TypeVar("Recording", mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)

# The variance inflation factor above which regressors are usually called collinear.
MAX_INFLATION = 10.0
# A piece of a continuous recording is this many chunks, so that few reads are needed.
CHUNKS_PER_PIECE = 16


@fill_doc
@verbose
def extract_source_waveforms(
    dipoles: Dipoles,
    inst: Recording,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    *,
    vector: bool = False,
    ch_type: str = "dipole",
    rank: Rank = None,
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> Recording:
    """Extract the time courses of fitted dipoles from any data.

    They are the whitened least-squares estimate. It passes each dipole with unit gain
    and blocks the others, so synchronous sources keep their amplitudes.

    Parameters
    ----------
    dipoles : DipoleSet | mne.Dipole | list of mne.Dipole
        The sources. They may lie up to 10 mm off the forward's grid, as refined ones
        do.
    inst : mne.Evoked | mne.Epochs | mne.io.Raw
        The data, whose own bad channels, reference and projectors are followed. A
        continuous recording is read in pieces, and need not be loaded. Its stretches
        that are annotated as bad have no say in the filter, and NaN there stays NaN.
    $forward
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. ``None`` estimates it from the epochs or
        an average's baseline. For a continuous recording it uses ad hoc levels, and
        warns. Give all conditions of a comparison the same one, and so the same filter.
    vector : bool
        If true, each source has three channels: its moment along the head's x, y and z.
    ch_type : "dipole" | "misc"
        The type of the channels. :func:`mne.viz.plot_compare_evokeds` refuses MNE's
        ``dipole`` type, so choose ``"misc"`` for that. The values are the same.
    $rank
    ica : mne.preprocessing.ICA | list of mne.preprocessing.ICA | None
        The ICA that was applied to these data. By default it is that of the dipoles'
        fit.
    $verbose

    Returns
    -------
    waveforms : mne.Evoked | mne.Epochs | mne.io.Raw
        Like ``inst``, with its times, events, metadata and annotations. Its channels
        are ``"Source 1"`` and so on, of type ``dipole``, in A·m. MNE does not count
        those as data channels, so pass ``picks="dipole"`` to ``average`` or
        ``compute_tfr``.

    Notes
    -----
    The waveform of a dipole with a constant orientation is signed, along its
    orientation. That of a rotating one is the norm of its moment, which noise adds to.
    So use ``vector=True`` before you average or filter it.

    Activity that no dipole stands for leaks into the waveforms.

    Examples
    --------
    >>> waveforms = extract_source_waveforms(dipoles, evoked, forward, noise_cov)
    >>> waveforms.ch_names
    ['Source 1', 'Source 2']
    """
    check_type(inst, (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw), "inst")
    check_option(vector, [False, True], "vector")
    check_option(ch_type, ["dipole", "misc"], "ch_type")
    data: Data = Data.of(sample_of(inst) if isinstance(inst, mne.io.BaseRaw) else inst)
    model: Model = prepare(data, forward, noise_cov, rank=rank, ica=ica)
    if isinstance(dipoles, DipoleSet) and ica is None:
        model = dipoles._origin().with_ica(model, data)
    placed = place_known(model, dipoles, "dipoles", may_turn=True)
    if not placed:
        raise ValueError("dipoles is empty. Fit with n_dipoles to get some.")
    filters, alike = _filters(model, placed)
    announce([*window_of(model, data, with_trials=False).findings, alike])
    names = [f"Source {i + 1}" for i in range(len(placed))]
    if vector:
        names = [f"{name} {axis}" for name in names for axis in "xyz"]
    rotating = np.array([dipole.parts is not None for dipole in placed])
    ori = np.array([dipole.ori for dipole in placed])
    rows = positions(model.channels.names, inst.ch_names)

    def waveforms(values: Array) -> Array:
        moments = filters @ values
        if vector:
            return moments
        moments = moments.reshape(len(ori), 3, -1)
        along = np.einsum("na,nat->nt", ori, moments)
        return np.where(rotating[:, None], np.linalg.norm(moments, axis=1), along)

    info = mne.create_info(names, inst.info["sfreq"], ch_type)
    for channel in info["chs"]:
        channel["unit"] = FIFF.FIFF_UNIT_AM
    if isinstance(inst, mne.io.BaseRaw):
        values = np.empty((len(names), inst.n_times))
        with ticking("Reading the recording") as tick:
            for part in chunks(inst.n_times, 1 + len(rows) // CHUNKS_PER_PIECE):
                piece = inst.get_data(rows, part.start, part.stop, verbose=False)
                values[:, part] = waveforms(piece)
                tick()
        blank = mne.EvokedArray(np.zeros((len(names), len(data.evoked.times))), info)
        info = _like(data.evoked, blank).info
        raw = mne.io.RawArray(values, info, inst.first_samp, verbose=False)
        return _annotated(raw, inst)
    if data.epochs is None:
        return _like(inst, mne.EvokedArray(waveforms(data.evoked.data[rows]), info))
    values = np.array([waveforms(x[rows]) for x in data.epochs.get_data(copy=False)])
    return _like(data.epochs, mne.EpochsArray(values, info, verbose=False))


def _filters(model: Model, placed: list[Placed]) -> tuple[Array, Finding]:
    """Return rows (3 n, n_channels) that give each moment, and check their noise."""
    parts = [dipole.directions for dipole in placed]
    owner = np.repeat(np.arange(len(parts)), [len(axes) for axes, _ in parts])
    fields = np.vstack([field for _, field in parts])
    as_sources(model, [replace(placed[0], field=x) for x in fields], "dipoles")
    white = fields @ model.noise.whitener.T
    unmixing = np.linalg.pinv(white.T)
    # The variance of each source's estimate, over what it would be without the others.
    alone = [np.sum(np.linalg.pinv(white[owner == i]) ** 2) for i in range(len(parts))]
    inflation = np.bincount(owner, np.vecdot(unmixing, unmixing)) / alone
    which = [str(i + 1) for i in np.flatnonzero(inflation > MAX_INFLATION)]
    alike = Finding.of(
        "alike",
        inflation.max(),
        which,
        f"The fields of sources {listing(which)} are so alike that their waveforms "
        f"have up to {np.sqrt(inflation.max()):.0f} times the noise of one source's, "
        "and may be mostly noise. Leave one of them out, and take the other for both.",
    )
    moments = [axes.T @ unmixing[owner == i] for i, (axes, _) in enumerate(parts)]
    return np.vstack(moments) @ model.noise.whitener, alike


def _like(inst: mne.Evoked | mne.BaseEpochs, new: Recording) -> Recording:
    """Return a copy of data with other channels, and all else that they hold."""
    with log_level("error"):
        out = inst.copy().pick([0])
        if isinstance(out, mne.Evoked):  # one that was projected takes no new channel
            out = mne.EvokedArray(
                out.data, out.info, 0, out.comment, out.nave, out.kind
            )
            out.shift_time(inst.times[0], relative=False).baseline = inst.baseline
        out.add_channels([new], force_update_info=True)
        return out.pick(new.ch_names).del_proj()


def _annotated(raw: mne.io.BaseRaw, like: mne.io.BaseRaw) -> mne.io.BaseRaw:
    annotations = like.annotations.copy()
    annotations.ch_names = np.fromiter([()] * len(annotations), object)
    if annotations.orig_time is None:  # MNE then counts from the first sample
        annotations.onset -= like.first_time
    return raw.set_annotations(annotations)
