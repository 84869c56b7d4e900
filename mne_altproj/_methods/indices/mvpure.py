"""Spatial filters for several sources at once."""

import mne
import numpy as np

from ..._docs import fill_doc
from ..._logging import verbose
from ..._numerics.common.blocks import SILENT
from ..._prepare.checks import check_count, check_type
from ..._prepare.findings import announce
from ..._prepare.noise.as_data import data_of
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sensors.channels import positions
from ..._prepare.sources.dipoles import Dipoles, as_sources, place_known
from .covariances import REG, check_data_cov, frame_of, listed
from .numerics.activity import spatial_filter


@fill_doc
@verbose
def make_mvpure(
    info: mne.Info,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None,
    dipoles: Dipoles,
    *,
    data_cov: mne.Covariance,
    filter_rank: int | None = None,
    reg: float = REG,
    vector: bool = False,
    rank: Rank = None,
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> mne.beamformer.Beamformer:
    """Make a multi-source LCMV or MV-PURE filter for some dipoles.

    The LCMV filter passes each dipole with unit gain and blocks the others, so
    correlated sources do not cancel. MV-PURE gives up some of that separation for
    less noise.

    Parameters
    ----------
    info : mne.Info
        The measurement info. MNE applies a filter by position, so the data must
        have their channels in this order.
    $forward
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. Pass ``None`` with an operator. With a
        forward, ``None`` uses ad hoc levels and warns.
    dipoles : mne.Dipole | list of mne.Dipole
        The sources, such as a :class:`DipoleSet`.
    data_cov : mne.Covariance
        The data's covariance, at the same scale as ``noise_cov``.
    filter_rank : int | None
        The rank of an MV-PURE filter. ``None`` gives the LCMV filter.
    $index_reg
    vector : bool
        If true, pass all three directions at each dipole's nearest location, which
        needs a free forward. Otherwise pass each dipole's own orientation.
    $rank
    $ica
    $verbose

    Returns
    -------
    filters : mne.beamformer.Beamformer
        For :func:`mne.beamformer.apply_lcmv` and its epochs and raw forms. Their
        estimates are in A·m, on each dipole's nearest vertex. As in every source
        estimate the rows follow the vertices: ``filters["dipole_rows"][k]`` is the
        row of dipole k.

    Examples
    --------
    >>> filters = make_mvpure(
    ...     evoked.info, forward, noise_cov, dipoles, data_cov=data_cov
    ... )
    >>> courses = mne.beamformer.apply_lcmv(evoked, filters).data
    """
    check_type(info, mne.Info, "info")
    check_type(data_cov, mne.Covariance, "data_cov")
    model = prepare(
        info, forward, noise_cov, rank=rank, ica=ica, other_covs=listed(data_cov)
    )
    model = model.adapted_to(data_of(model, info, data_cov), None)
    announce([*model.check(info), *check_data_cov(model, data_cov)])
    model = model.whole or model
    placed = place_known(model, dipoles, "dipoles")
    where, rows = np.unique([p.location for p in placed], return_inverse=True)
    if not placed or len(where) < len(placed):
        raise ValueError(
            "dipoles must hold at least one dipole, and no two with the same nearest "
            "location of the forward. Use a denser source space, or leave one out."
        )
    if vector and model.lead_field.shape[1] == 1:
        raise ValueError("vector=True needs a forward with free orientation.")
    as_sources(model, placed, "dipoles")  # refuses fields that repeat one another
    in_order = [placed[i] for i in rows.argsort()]
    fields = np.array([p.field for p in in_order])
    if vector:
        fields = np.concatenate(model.lead_field.measured(where))
    to_frame = frame_of(model, data_cov, reg).transform @ model.noise.whitener
    white = fields @ model.noise.whitener.T
    # A sphere's radial directions are silent, and get no weight.
    visible = np.linalg.matrix_rank(white, rtol=SILENT / 10) if vector else len(white)
    kept = visible if filter_rank is None else check_count(filter_rank, "filter_rank")
    if kept > visible:
        raise ValueError(
            f"filter_rank ({kept}) is above the rank of the dipoles' fields "
            f"({visible}). Lower it, or leave it out."
        )
    weights = spatial_filter(fields @ to_frame.T, kept) @ to_frame
    order = positions(model.channels.names, info["ch_names"]).argsort()
    grid = model.grid.subset(where)
    return mne.beamformer.Beamformer(
        kind="LCMV",
        weights=weights[:, order],  # the projector and the whitener are folded in
        whitener=None,
        proj=np.eye(len(order)),
        is_ssp=False,
        ch_names=[model.channels.names[i] for i in order],
        data_cov=data_cov.copy(),
        noise_cov=None if noise_cov is None else noise_cov.copy(),
        weight_norm=None,
        pick_ori="vector" if vector else None,
        is_free_ori=bool(vector),
        vertices=grid.vertices,
        n_sources=len(where),
        src_type=grid.kind,
        subject=grid.subject,
        source_nn=np.vstack(model.axes[where] if vector else [p.ori for p in in_order]),
        rank=model.rank,
        filter_rank=int(kept),
        dipole_rows=rows,
    )
