"""The plots of results, as functions."""

from typing import TYPE_CHECKING, Any

from .._docs import fill_doc
from .._files import PathLike
from .._prepare.checks import check_type
from .._results.bootstrap import DipoleBootstrap
from .._results.dipole_set import DipoleSet
from .._results.patch_set import PatchSet

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@fill_doc
def plot_dipole_set(
    dipoles: DipoleSet,
    *,
    subjects_dir: PathLike | None = None,
    axes: Any = None,
    show: bool = True,
) -> "Figure":
    """Plot the positions, the time courses and the fit over time.

    Refined dipoles are drawn with their confidence intervals.

    Parameters
    ----------
    dipoles : DipoleSet
        The fit.
    $plot_dipoles

    Examples
    --------
    >>> fig = viz.plot_dipole_set(dipoles)
    """
    check_type(dipoles, DipoleSet, "dipoles")
    return dipoles.plot(subjects_dir=subjects_dir, axes=axes, show=show)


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
