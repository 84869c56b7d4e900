"""The public form of a prepared model, and the one way in for every method."""

from collections.abc import Sequence
from functools import partial

import mne
import numpy as np

from .._docs import fill_doc
from .._logging import verbose
from .._numerics.search.candidates import WhitenedLeadField
from .._numerics.solver.head import unit_blocks
from .checks import check_type
from .data import Data, measurement_info
from .findings import announce
from .model import Model, all_over, lead_field_of
from .noise.covariance import Rank
from .noise.own import own_covariance
from .sensors.artifacts import ICAs
from .sensors.channels import Channels
from .sensors.faults import trusted_sensors, without_faulty
from .sources.grid import Labels


class APOperator:
    """The part of a fit that does not depend on the data.

    Make one with :func:`make_ap_operator`, and pass it to any method in place of
    the forward. It serves any ``nave``, can be pickled and shared between threads,
    and refuses data with other channels, bads or projectors. It adapts to data that
    have lost rank to cleaning, or that have faulty channels.

    Examples
    --------
    >>> operator = make_ap_operator(evoked.info, forward, noise_cov)
    >>> operator.rank
    302
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def ch_names(self) -> list[str]:
        """The names of the fitted channels."""
        return list(self._model.channels.names)

    @property
    def rank(self) -> int:
        """The rank that the data are whitened in."""
        return self._model.rank

    def __repr__(self) -> str:
        n, k, rank = self._model.lead_field.shape
        return (
            f"<APOperator | {n} {self._model.grid.kind} locations, "
            f"{'fixed' if k == 1 else 'free'} orientation, "
            f"{len(self.ch_names)} channels, rank {rank}>"
        )


@fill_doc
@verbose
def make_ap_operator(
    info: mne.Info,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> APOperator:
    """Prepare a forward and a noise covariance once, for many fits.

    Parameters
    ----------
    info : mne.Info
        The measurement info of the data that will be fitted.
    forward : mne.Forward
        The forward solution, with fixed or free orientation. The operator keeps
        its own copy of the gain.
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. With ``None``, ad hoc levels are
        used and a warning says so.
    $model_options
    $verbose

    Returns
    -------
    operator : APOperator
        Pass it in place of ``forward``, and omit ``noise_cov``.

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis()
    >>> operator = make_ap_operator(evoked.info, forward, noise_cov)
    >>> dipoles = apply_ap(evoked, operator, tmin=0.05, tmax=0.15)
    """
    check_type(info, mne.Info, "info")
    check_type(forward, mne.Forward, "forward")
    model = prepare(info, forward, noise_cov, None, rank, reduce_rank, ica)
    model.detach()
    model.findings = announce(model.findings)
    model = model.restricted(label)
    model.dictionary  # noqa: B018 (built now, so that every fit is quick)
    return APOperator(model)


def prepare(
    data: Data | mne.Info,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    *,
    other_covs: Sequence[mne.Covariance] = (),
    single_trials: bool = False,
    is_ad_hoc: bool = False,
    is_sound: bool = False,
) -> Model:
    """Return the model for the arguments that every method takes.

    Without ``noise_cov`` the data give the covariance, unless it ``is_ad_hoc``. Faulty
    channels are left out, unless the caller knows that every one ``is_sound``.
    """
    check_type(forward, (mne.Forward, APOperator), "forward")
    info = measurement_info(data)
    if isinstance(forward, APOperator):
        if noise_cov is not None or rank is not None:
            raise ValueError(
                "An APOperator already holds the noise covariance and its rank. Omit "
                "both, and give the number of sources by name, as in n_dipoles=2."
            )
        model = forward._model
        model.channels.verify(info)
        if not is_sound:
            channels = model.channels
            gain = (model.whole or model).lead_field
            build = partial(trusted_sensors, channels, gain)
            cached = partial(model.cached, "trusted", build)
            sound = without_faulty(channels, gain, data, other_covs, ica, cached)
            model = model.on(sound)
        return model.adapted_to(data, ica).with_rank(reduce_rank).restricted(label)

    if noise_cov is not None:
        check_type(noise_cov, mne.Covariance, "noise_cov")
    covs = [cov for cov in (noise_cov, *other_covs) if cov is not None]
    channels = Channels.select(info, forward, covs)
    if not is_sound:
        channels = without_faulty(channels, _plain(forward, channels), data, covs, ica)
    if noise_cov is None and isinstance(data, Data) and not is_ad_hoc:
        plain = _plain(forward, channels)
        blocks = unit_blocks(plain.measured(all_over(plain)).astype(float))
        fields = np.concatenate(blocks)
        noise_cov = own_covariance(data, channels, fields, single_trials=single_trials)
    model = Model(info, forward, channels, noise_cov, rank)
    return model.adapted_to(data, ica).with_rank(reduce_rank).restricted(label)


def _plain(forward: mne.Forward, channels: Channels) -> WhitenedLeadField:
    return lead_field_of(forward, channels, np.eye(len(channels.names)))
