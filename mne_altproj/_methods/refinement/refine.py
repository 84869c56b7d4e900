"""Move fitted dipoles off the grid, and give them confidence intervals."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import mne
import numpy as np

from ..._docs import fill_doc
from ..._files import PathLike
from ..._logging import verbose
from ..._numerics.common.arrays import Array
from ..._numerics.geometry.skull import Skull
from ..._numerics.search.alternating import Fit, Tick
from ..._parallel import ticking
from ..._prepare.checks import check_count, check_number, check_option, check_type
from ..._prepare.data import Inst
from ..._prepare.findings import announce_all
from ..._prepare.model import Model
from ..._prepare.noise.covariance import Rank
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import Dipoles, Placed
from ..._prepare.sources.grid import Grid
from ..._prepare.whiten import window_of
from ..._results.assemble import OF_THE_SEARCH, assemble
from ..._results.dipole_set import DipoleSet
from ..._results.record import Response
from ..options import checked_registration
from .continuous import NO_FIELD, ContinuousLeadField
from .numerics.descent import Descent
from .numerics.limits import limits_of
from .numerics.parts import SteadyParts
from .numerics.state import MIN_DEPTH, FieldsAt, OffGridDipoles
from .numerics.weighted import Refinement
from .result import with_limits
from .start import StartingFit

if TYPE_CHECKING:
    from mne.preprocessing import ICA


@overload
def refine_dipoles(
    dipoles: list[DipoleSet], *args: Any, **options: Any
) -> list[DipoleSet]: ...
@overload
def refine_dipoles(dipoles: Dipoles, *args: Any, **options: Any) -> DipoleSet: ...
@fill_doc
@verbose
def refine_dipoles(
    dipoles: Dipoles | list[DipoleSet],
    evoked: "Inst | ICA",
    noise_cov: mne.Covariance | None,
    bem: mne.bem.ConductorModel | PathLike,
    trans: mne.transforms.Transform | PathLike | None = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    registration_error: tuple[float, float] | None = None,
    min_depth: float = 0.005,
    reduce_rank: bool | str = "auto",
    max_iter: int = 50,
    rank: Rank = None,
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> DipoleSet | list[DipoleSet]:
    """Fit all positions and orientations off the grid, with confidence intervals.

    Parameters
    ----------
    dipoles : DipoleSet | mne.Dipole | list of mne.Dipole
        Where the fit starts. A :class:`DipoleSet` keeps the ``model_error`` that it
        was fitted with, and its ``known`` dipoles stay; anything else is refined by
        least squares. Mirrored pairs stay mirrored, and rotating dipoles rotate. The
        list that :func:`fit_ica_dipoles` returns is refined in one call, which is far
        faster than a loop.
    evoked : mne.Evoked | mne.Epochs | mne.preprocessing.ICA
        The MEG or EEG data. For a :class:`DipoleSet`, the channels of its fit are
        used. Compensated CTF data need their reference sensors. For a fit from
        :func:`fit_ica_dipoles`, it is the ICA.
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. ``None`` estimates it from the epochs,
        or from the baseline of an average. With neither, there are no confidence
        intervals.
    bem : mne.bem.ConductorModel | path-like
        A sphere or a BEM solution.
    trans : mne.transforms.Transform | path-like | None
        The transform between head and MRI, for a BEM. By default it is that of the
        forward which gave the :class:`DipoleSet`.
    tmin : float | None
        The start of the window, in s. By default it is that of the data, or the one
        that a :class:`DipoleSet` was given.
    tmax : float | None
        The end of the window.
    $registration_error
    min_depth : float
        How far inside the inner skull dipoles stay, in m. One that starts nearer
        comes no nearer, and one that starts outside is first moved in.
    reduce_rank : bool | "auto"
        Whether to drop a faint direction of the moment, the radial one in MEG, as
        :func:`mne.fit_dipole` does. ``"auto"`` drops it unless the data call for it
        or the fit would end worse than it began. With ``True`` the fit may do so.
    max_iter : int
        The maximum number of Levenberg-Marquardt iterations.
    $rank
    ica : mne.preprocessing.ICA | list of mne.preprocessing.ICA | None
        The ICA that was applied to these data; by default that of the dipoles' fit.
        What it removed is projected out of data, lead field and covariance.
    $verbose

    Returns
    -------
    dipoles : DipoleSet
        The refined dipoles, strongest first, with ``conf``, ``khi2`` and ``nfree``.
        They have no ``evidence``, which belongs to the search. A list of components
        gives a list. The numbering can differ from the input's, except for a joint fit.

    Notes
    -----
    ``conf`` holds half-widths. They are for point sources, so for a real response
    report ``radius_95_mm`` too. A sphere takes about a second, and a BEM several.

    To refine the fits of :func:`apply_ap_joint`, pass one of them with the inputs'
    :func:`mne.combine_evoked`. :func:`extract_source_waveforms` then gives each input's
    waveforms.

    The intervals are MNE's linearized 95 percent confidence intervals, but from the
    joint model over the whole window. They take the residual as the noise, with its
    level and its correlation in time, so they widen with model error and do not depend
    on ``nave``. A wrong head model can move a dipole and leave no residual; they do not
    cover that.

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis()
    >>> dipoles = apply_ap(evoked, forward, noise_cov, tmin=0.05, tmax=0.15)
    >>> bem = datasets.load_audvis_head().bem
    >>> refined = refine_dipoles(dipoles, evoked, noise_cov, bem)
    >>> intervals = refined.to_data_frame().filter(like="conf")
    """
    if noise_cov is not None:
        check_type(noise_cov, mne.Covariance, "noise_cov")
    min_depth = check_number(min_depth, "min_depth, in m,", high=0.05)
    check_option(reduce_rank, ["auto", True, False], "reduce_rank")
    max_iter = check_count(max_iter, "max_iter")
    margin = max(min_depth, MIN_DEPTH)
    settings = {
        "registration_error": list(checked_registration(registration_error)),
        "min_depth": min_depth,
        "reduce_rank": reduce_rank,
    }
    fits: Any = dipoles if _are_components(dipoles) else [dipoles]
    starts = [StartingFit(fit, evoked, tmin, tmax) for fit in fits]
    conductor = starts[0].conductor(bem, trans)
    places = [start.move_inside(conductor) for start in starts]
    lead_field = ContinuousLeadField(conductor, places, margin)
    jobs = []
    for i, start in enumerate(starts):
        model = start.model(conductor, lead_field.forward, noise_cov, rank, ica)
        fields_at = partial(lead_field.fields, i, model.channels.names)
        jobs.append(_Job(start, model, fields_at, conductor.skull, settings))
    with ticking("Refining dipoles") as tick:
        ends = lead_field.converge(
            {
                i: partial(job.descend, margin, max_iter, tick)
                for i, job in enumerate(jobs)
                if len(places[i])
            }
        )
    refined = [job.result(ends.get(i)) for i, job in enumerate(jobs)]
    if fits is dipoles:
        numbers = [str(start.component) for start in starts]
        announce_all([fit._findings for fit in refined], "components", numbers)
        return refined
    refined[0]._announce()
    return refined[0]


def _are_components(fits: Any) -> bool:
    """Return whether this is a list of fits from ``fit_ica_dipoles``."""
    if type(fits) not in (list, tuple) or not fits:
        return False
    return all(isinstance(x, DipoleSet) and "component" in x.parameters for x in fits)


class _Job:
    """The refinement of one fit."""

    components: SteadyParts
    refinement: Refinement | None = None

    def __init__(
        self,
        start: StartingFit,
        model: Model,
        fields_at: FieldsAt,
        skull: Skull,
        settings: dict[str, Any],
    ) -> None:
        self.start = start
        self.model = model
        self.window = window_of(model, start.data)
        self.fields_at = fields_at
        self.skull = skull
        self.settings = settings

    def descend(self, margin: float, max_iter: int, tick: Tick) -> Descent:
        """Descend from the start, in the fields as they are known now."""
        tick()
        start = self.start
        model = self.model
        reduce_rank = self.settings["reduce_rank"]
        blocks = self._white_fields(start.pos)
        if blocks is None:
            raise ValueError(NO_FIELD)
        drop = bool(model.drops_radial if reduce_rank == "auto" else reduce_rank)
        split = SteadyParts.of(
            start.pos,
            start.ori,
            start.movable,
            blocks,
            start.parameters,
            drop_radial=drop,
        )
        self.components = split
        state = split.state(self._white_fields, self.window.white)
        if state is None or not state.topographies.any(axis=1).all():
            raise ValueError(NO_FIELD)
        fraction = start.parameters.get("model_error", 0)
        self.refinement = self.refinement or Refinement(
            self._white_fields,
            self.skull,
            margin,
            max_iter,
            False if split.rotating.any() else reduce_rank,
            None if fraction == "auto" else fraction,
            model.sensors,
            self.window.sample.background,
        )
        return self.refinement.run(state)

    def result(self, end: Descent | None) -> DipoleSet:
        """Return the dipoles where a descent ended; a fit without any has none."""
        start = self.start
        origin = self.start.origin
        placed = []
        grid = origin.grid if origin else self.model.grid
        if end is not None:
            grid = grid if origin else grid.of_points(end[0].pos)
            placed = self._placed(end[0], grid)
        method = start.parameters.get(
            "started_from", origin.method if origin else "dipoles"
        )
        # Only Alternating Projection has the criterion that was refined.
        is_ap = method.removeprefix("refined ") == "ap"
        n_known = int(np.sum(~start.movable))
        parameters = (start.parameters if is_ap else {}) | {
            "started_from": method,
            "model_error": start.parameters.get("model_error", 0.0),
            "n_known": n_known,
        }
        # Only the search can tell these, and it has warned of them.
        inherited = [
            replace(finding, said=True)
            for finding in (origin.findings if origin else [])
            if finding.check in OF_THE_SEARCH
        ]
        window = self.window
        if origin and start.is_sound:  # its fit has left out the faulty channels
            faults = [x for x in origin.findings if x.check == "bad channels"]
            inherited += [replace(finding, said=True) for finding in faults]
            others = [x for x in window.findings if x.check != "bad channels"]
            window = replace(window, findings=others)
        moves = np.reshape([dipole.pos for dipole in placed], (-1, 3)) - start.pos
        refined = assemble(
            self.model,
            window,
            placed,
            Fit((), np.nan, *(end[1:] if end else (0, True))),
            method="refined ap" if is_ap else "refined dipoles",
            parameters=parameters | self.settings,
            evidence={},
            findings=inherited,
            response=origin.response if origin else Response(),
            probabilities=origin.probability if origin else None,
            # The search's 95% radii are widened to hold where each dipole started.
            radii=np.maximum(start.radii, np.linalg.norm(moves, axis=1)),
            n_first=len(placed) if "n_inputs" in start.parameters else n_known,
            n_known=None,
            grid=grid,
        )
        if end is None or not self.model.noise.measured:
            return refined
        shift, turn = self.settings["registration_error"]
        errors = self.window.nave, (shift, np.deg2rad(turn))
        limits = limits_of(end[0], self.components, self.skull.centre, *errors)
        return with_limits(refined, limits)

    def _white_fields(self, points: Array) -> Array | None:
        fields = self.fields_at(points)
        return None if fields is None else fields @ self.model.noise.whitener.T

    def _placed(self, state: OffGridDipoles, grid: Grid) -> list[Placed]:
        fields = self.fields_at(state.pos)
        if fields is None:
            raise ValueError(NO_FIELD)
        split = self.components
        placed = []
        ori = np.where(split.movable[:, None], state.ori, split.ori)
        fields = np.einsum("na,nac->nc", ori, fields)
        for i, movable in enumerate(self.start.movable):
            own = np.flatnonzero(split.owner == i)
            at = state.pos[own[0]]
            first = own[0]
            axes = (ori[own], fields[own]) if split.rotating[first] else None
            placed.append(
                Placed(at, ori[first], fields[first], grid.nearest(at), movable, axes)
            )
        return placed
