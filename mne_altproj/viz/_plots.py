"""The plots of results, as functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from mne.transforms import apply_trans

from .._docs import fill_doc
from .._drawing.head import Backdrop
from .._drawing.style import finish
from .._files import PathLike
from .._methods.bootstrap.result import DipoleBootstrap
from .._methods.clusters.clusters import (
    MAX_DISTANCE,
    cluster_dipoles,
    positions_in,
    shared_frame,
)
from .._methods.clusters.drawing import draw_clusters
from .._methods.patches.result import PatchSet
from .._prepare.checks import check_type
from .._prepare.sources.anatomy import Anatomy
from .._results.dipole_set import DipoleSet
from .._results.source_set import SourceSet
from .._units import MM

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@fill_doc
def plot_dipole_set(
    dipoles: DipoleSet | Sequence[DipoleSet | PatchSet],
    *,
    max_distance: float = MAX_DISTANCE,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot one fit with its time courses, or the clusters of many on one brain.

    Refined dipoles of one fit are drawn with their confidence intervals.

    Parameters
    ----------
    dipoles : DipoleSet | list of DipoleSet
        The fit, or the fits.
    max_distance : float
        For a list, how far a source may lie from its cluster's centre, in m. The
        clusters are those of :func:`~mne_altproj.cluster_dipoles`.
    $backdrop
    axes : sequence of matplotlib.axes.Axes | None
        Five axes for one fit: three views, the time courses and the goodness of fit.
        Four for a list: three views, and which fits each cluster is in.
    $figure

    Examples
    --------
    >>> fig = viz.plot_dipole_set(dipoles)
    >>> fig = viz.plot_dipole_set([dipoles, dipoles[:1]])
    """
    if isinstance(dipoles, list | tuple) and not isinstance(dipoles, SourceSet):
        return finish(_plot_clusters(dipoles, max_distance, subjects_dir, axes), show)
    check_type(dipoles, DipoleSet, "dipoles")
    assert isinstance(dipoles, DipoleSet)
    return dipoles.plot(subjects_dir=subjects_dir, axes=axes, show=show)


def _plot_clusters(
    fits: Sequence[DipoleSet | PatchSet],
    max_distance: float,
    subjects_dir: PathLike | None,
    axes: Any,
) -> "Figure":
    """Draw all sources in the head of the first fit that has any."""
    table = cluster_dipoles(fits, max_distance=max_distance)
    first = next(filter(len, fits), fits[0])
    anatomy = Anatomy.to_draw(first._grid, subjects_dir)
    frame = shared_frame(table)
    pos = positions_in(table, frame) / MM
    if frame == "mni" and anatomy.to_mni is not None:
        pos = apply_trans(np.linalg.inv(anatomy.to_mni), pos)
    return draw_clusters(axes, Backdrop.of(anatomy), table, pos, len(fits))


@fill_doc
def plot_patches(patches: PatchSet, *, axes: Any = None, show: bool = True) -> "Figure":
    """Plot the patches on the smoothed cortex, and their time courses.

    Parameters
    ----------
    patches : PatchSet
        The fit. Sulci are drawn darker than gyri.
    $plot_patches

    Examples
    --------
    >>> fig = viz.plot_patches(patches)
    """
    check_type(patches, PatchSet, "patches")
    return patches.plot(axes=axes, show=show)


@fill_doc
def plot_evidence(
    fit: DipoleSet | PatchSet, *, axes: Any = None, show: bool = True
) -> "Figure":
    """Plot the fit and the test at each number of sources that was tried.

    Parameters
    ----------
    fit : DipoleSet | PatchSet
        A fit whose number of sources was ``"auto"``.
    $plot_evidence

    Examples
    --------
    >>> fig = viz.plot_evidence(dipoles)
    """
    check_type(fit, (DipoleSet, PatchSet), "fit")
    return fit.plot_evidence(axes=axes, show=show)


@fill_doc
def plot_bootstrap(
    bootstrap: DipoleBootstrap,
    *,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot where the resamples put each source, and how many sources they have.

    Parameters
    ----------
    bootstrap : DipoleBootstrap
        The bootstrap. A mark's area shows how often its location was hit.
    $plot_bootstrap

    Examples
    --------
    >>> fig = viz.plot_bootstrap(bootstrap)
    """
    check_type(bootstrap, DipoleBootstrap, "bootstrap")
    return bootstrap.plot(subjects_dir=subjects_dir, axes=axes, show=show)
