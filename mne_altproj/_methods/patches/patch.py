"""Sources with an extent on the cortex."""

from collections.abc import Sequence, Sized
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import mne
import numpy as np

from ..._docs import fill_doc
from ..._logging import verbose
from ..._numerics.common.arrays import Array
from ..._numerics.solver.task import Space, Task
from ..._parallel import progress, ticking
from ..._prepare.checks import check_number, check_option
from ..._prepare.data import Data, Inst
from ..._prepare.model import Model
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import APOperator, prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.dipoles import Placed
from ..._prepare.sources.grid import Labels
from ..._prepare.whiten import window_of
from ..._results.assemble import assemble
from ..._results.record import Layout
from ..counting import (
    Evidence,
    check_count_outcome,
    error_parameters,
    evidence_of,
    response_of,
)
from ..options import MAX_SOURCES, Count, checked_model_error, checked_search
from .checks import checked_patch_set
from .cortex import cortex_of, normal_fields
from .result import PatchSet

if TYPE_CHECKING:
    from .numerics.discs import Discs
    from .numerics.fitting import FittedPatch

# In m. Each disc has about twice the area of the one before.
RADII = (0.0, 0.005, 0.0075, 0.01, 0.014, 0.019, 0.025)
# In m. A larger disc covers most of a hemisphere, so the number is probably in mm.
MAX_RADIUS = 0.1


class _PatchOptions(TypedDict, total=False):
    tmin: float | None
    tmax: float | None
    radii: Sequence[float] | Array
    patch_rank: int | str
    outline: bool
    search: str
    model_error: float | str
    max_patches: int
    label: Labels
    rank: Rank
    reduce_rank: bool | str
    ica: ICAs
    verbose: bool | str | int | None


@overload
def fit_patch_source(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_patches: int | str = ...,
    *,
    return_residual: Literal[False] = ...,
    **options: Unpack[_PatchOptions],
) -> tuple[mne.SourceEstimate, PatchSet]: ...
@overload
def fit_patch_source(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = ...,
    n_patches: int | str = ...,
    *,
    return_residual: Literal[True],
    **options: Unpack[_PatchOptions],
) -> tuple[mne.SourceEstimate, PatchSet, mne.Evoked]: ...
@fill_doc
@verbose
def fit_patch_source(
    evoked: Inst,
    forward: mne.Forward | APOperator,
    noise_cov: mne.Covariance | None = None,
    n_patches: int | str = "auto",
    *,
    return_residual: bool = False,
    tmin: float | None = None,
    tmax: float | None = None,
    radii: Sequence[float] | Array = RADII,
    patch_rank: int | str = "auto",
    outline: bool = True,
    search: str = "pairs",
    model_error: float | str = "auto",
    max_patches: int = MAX_SOURCES,
    label: Labels = None,
    rank: Rank = None,
    reduce_rank: bool | str = "auto",
    ica: ICAs = None,
    verbose: bool | str | int | None = None,
) -> (
    tuple[mne.SourceEstimate, PatchSet]
    | tuple[mne.SourceEstimate, PatchSet, mne.Evoked]
):
    """Fit several cortical patches jointly: where each is, and how large.

    A patch is a connected piece of cortex with a uniform current along the normal.
    Patches come from the posterior of :func:`apply_ap`, with geodesic discs in place of
    dipoles. Each gets a probability, an error bar, and an interval for its area.

    Parameters
    ----------
    $evoked
    forward : mne.Forward | APOperator
        A forward on a cortical source space, fixed or free, or its operator. An
        operator keeps the discs for later calls.
    $noise_cov
    n_patches : int | "auto"
        The number of patches. ``"auto"`` estimates it as :func:`apply_ap` does.
    $return_residual
    $window
    radii : sequence of float
        The discs' radii along the cortex, in m. Zero is a single dipole. The prior of
        the area is log-uniform from the least to the largest. No outline grows past the
        area of a flat disc of the largest radius.
    patch_rank : 1 | 2 | "auto"
        Whether a patch has one time course, or two touching parts with their own.
        ``"auto"`` gives a patch a second part where the data need one.
    outline : bool
        Whether the outlines adapt, with the posterior's median area. Otherwise every
        part stays a disc.
    $search
    $model_error
    max_patches : int
        The most patches that ``"auto"`` adds. Reaching it warns.
    $label
    $rank
    reduce_rank : bool | "auto"
        It has no effect: a patch's current follows the cortical normal, so it has no
        direction to drop.
    $ica
    $verbose

    Returns
    -------
    stc : mne.SourceEstimate
        The moment at each vertex, in A·m, with shape (n_locations, n_times).
        :func:`mne.apply_forward` turns it into the fitted field.
    patches : PatchSet
        A list of :class:`Patch`, strongest first.
    $residual

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis(source_space="cortex")
    >>> evoked = evoked.crop(0.05, 0.15)
    >>> stc, patches = fit_patch_source(evoked, forward, noise_cov, 2)
    >>> sorted(patch.label.hemi for patch in patches)
    ['lh', 'rh']
    """
    # SciPy's graph routines are slow to import, and only patches need them.
    from .numerics.fitting import PatchFitter

    check_option(patch_rank, ["auto", 1, 2], "patch_rank")
    sizes = _checked_radii(radii)
    how = checked_search(search)
    fraction = checked_model_error(model_error, how)
    if patch_rank == 2 and not max(sizes):
        raise ValueError("A point has no parts. Add a radius, or use patch_rank=1.")
    count = Count.checked("patches", n_patches, max_patches)
    data = Data.of(evoked, tmin, tmax)
    model = prepare(data, forward, noise_cov, label, rank, reduce_rank, ica)
    count = count.within(model, 1 if patch_rank == 1 else 2)
    window = window_of(model, data)
    how.check_size(len(cortex_of(model).pos), count.n, 1)
    discs = model.cached(("discs", sizes), partial(_build_discs, model, sizes))
    how.check_size(len(discs.centre), count.n, 1)

    with ticking("Fitting patches") as tick:
        task = Task(count.n, count.most, how, fraction)
        space = model.cached(
            ("space", sizes), lambda: Space(discs.dictionary, model.head)
        )
        solution = task.solve(space, window.sample, tick)
        fitter = PatchFitter(discs, space, task, patch_rank, bool(outline))
        patches = fitter.patches(window.sample, solution)

    settings = {"radii": list(sizes), "outline": bool(outline), "search": search}
    settings["patch_rank"] = patch_rank if patch_rank == "auto" else int(patch_rank)
    placed = [_place(model, members) for x in patches for members in x.outlines]
    expected = None
    if solution.summary is not None:
        n_locations = len(discs.cortex.pos)
        expected = np.bincount(discs.centre, solution.summary.expected, n_locations)
    subpatches = assemble(
        model,
        window,
        placed,
        solution.fit,
        method="patch",
        parameters=count.parameters | settings | error_parameters(fraction, solution),
        evidence=_merged(evidence_of(solution.counted), len(patches)),
        findings=[check_count_outcome(solution.counted, count)],
        response=response_of(model, solution, expected),
        n_first=len(placed),
    )
    result = checked_patch_set(subpatches, _layout(model, patches))
    result._announce()
    both = result.to_stc(), result
    return (*both, result._residual(data.evoked)) if return_residual else both


def _merged(evidence: Evidence, n_patches: int) -> Evidence:
    """Count in patches: drop the steps that gave only a second part of one."""
    if not evidence:
        return evidence
    n_discs = evidence["n_sources"]
    n_counted = evidence["accepted"].sum() - 1
    kept = (n_discs < n_patches) | (n_discs >= n_counted)
    merged = {name: column[kept] for name, column in evidence.items()}
    return merged | {"n_sources": np.arange(kept.sum()), "n_discs": n_discs[kept]}


def _checked_radii(radii: Any) -> tuple[float, ...]:
    if np.ndim(radii) > 1 or not np.size(radii):
        raise ValueError(f"radii must be a list of radii in m, not {radii!r}.")
    name = "Each of radii, in m,"
    sizes = {check_number(radius, name, high=MAX_RADIUS) for radius in np.ravel(radii)}
    return tuple(sorted(sizes))


def _build_discs(model: Model, radii: tuple[float, ...]) -> "Discs":
    from .numerics.discs import Discs

    cortex = cortex_of(model)
    is_centre = Discs.plan(cortex, radii, model.rank)
    fields = normal_fields(model, np.arange(len(cortex.pos)), white=True)
    model.check_usable(np.array(fields.any(axis=1)))
    bar = partial(progress, message="Building patches")
    return Discs.build(cortex, fields, radii, is_centre, bar)


def _place(model: Model, members: Array) -> Placed:
    """Describe a part as one source, whose moment is the sum over its vertices."""
    cortex = cortex_of(model)
    fractions = cortex.areas[members] / cortex.areas[members].sum()
    pos = fractions @ cortex.pos[members]
    net = fractions @ cortex.normals[members]
    middle = members[np.linalg.norm(cortex.pos[members] - pos, axis=1).argmin()]
    return Placed(
        pos,
        net / np.linalg.norm(net),
        fractions @ normal_fields(model, members, white=False),
        int(model.lead_field.locations[middle]),
        may_flip=False,
    )


def _layout(model: Model, patches: list["FittedPatch"]) -> Layout:
    cortex = cortex_of(model)
    locations = model.lead_field.locations
    outlines = [members for patch in patches for members in patch.outlines]
    members = np.concatenate([np.empty(0, int), *outlines])
    possible = np.concatenate([np.empty(0, int), *(x.possible for x in patches)])
    return Layout(
        patch=_owners([patch.outlines for patch in patches]),
        part=_owners(outlines),
        location=locations[members],
        area=cortex.areas[members],
        normal=cortex.normals[members],
        faces=cortex_of(model.whole or model).faces.astype(np.int32),
        area_interval=np.reshape([patch.area_interval for patch in patches], (-1, 2)),
        radius=np.array([patch.radius for patch in patches]),
        probability=np.array([patch.probability for patch in patches]),
        possible=np.c_[_owners([x.possible for x in patches]), locations[possible]],
    )


def _owners(groups: Sequence[Sized]) -> Array:
    """Return the number of its group for each member of some groups."""
    return np.repeat(np.arange(len(groups)), list(map(len, groups)))
