"""The sources of many fits, grouped by their place."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._numerics.common.arrays import Array
from ..._numerics.common.clusters import cluster
from ..._prepare.checks import check_number, listing, warn
from ..._results.dipole_set import DipoleSet
from ..._units import MM
from ..patches.result import PatchSet

if TYPE_CHECKING:
    from pandas import DataFrame

# In m. Fits of one source to single events mostly lie this near their mean.
MAX_DISTANCE = 0.02
# In m. No head is wider, so a larger distance is probably in mm.
HEAD_WIDTH = 0.3


def cluster_dipoles(
    fits: Iterable[DipoleSet | PatchSet], *, max_distance: float = MAX_DISTANCE
) -> "DataFrame":
    """Group the sources of many fits: of spikes, ICA components or subjects.

    Parameters
    ----------
    fits : list of DipoleSet | list of PatchSet
        The fits, of which some may be empty. Positions are compared in MNI coordinates
        if all fits have them, as on the template, and otherwise in the head frame.
    max_distance : float
        How far a source may lie from its cluster's centre, in m.

    Returns
    -------
    table : pandas.DataFrame
        One row for each source, with the columns of :meth:`DipoleSet.to_data_frame`.
        ``fit`` is the index of its fit. ``cluster`` counts from 1, largest first, and
        is 0 for a source that no other fit shares.

    See Also
    --------
    mne_altproj.viz.plot_dipole_set : Draws the clusters.

    Notes
    -----
    Each cluster in turn lies where the remaining sources are densest. It never holds
    two sources of one fit. Clusters describe the fits, and are no statistical test.

    Examples
    --------
    >>> table = cluster_dipoles([dipoles, dipoles[:1]])
    >>> table[["fit", "cluster"]].to_numpy().tolist()
    [[0, 1], [0, 0], [1, 1]]
    """
    import pandas as pd

    reach = check_number(max_distance, "max_distance, in m,", high=HEAD_WIDTH)
    listed = checked_fits(fits)
    tables = [fit.to_data_frame().assign(fit=i) for i, fit in enumerate(listed)]
    table = pd.concat([x for x in tables if len(x)] or tables[:1], ignore_index=True)
    subjects = sorted({fit._grid.subject or "" for fit in listed if fit} - {""})
    if shared_frame(table) == "head" and len(subjects) > 1:
        warn(
            f"The fits are of the subjects {listing(subjects)}, and not all have MNI "
            "coordinates. They are compared in their head frames, where one area can "
            "differ by a centimetre or two. Fit on the template, or use the BIDS App."
        )
    return table.assign(cluster=clusters_in(table, reach))


def checked_fits(fits: Any) -> list[DipoleSet | PatchSet]:
    """Return some fits as a list."""
    kinds = DipoleSet | PatchSet
    is_many = isinstance(fits, Iterable) and not isinstance(fits, kinds)
    listed: list[Any] = list(fits) if is_many else [None]
    if not all(isinstance(fit, kinds) for fit in listed):
        raise TypeError(
            "The fits must be a list of DipoleSet or PatchSet, as apply_ap_epochs and "
            "fit_ica_dipoles return. Put a single fit in a list. Of what "
            "fit_patch_source returns, pass the patches alone."
        )
    if not listed:
        raise ValueError("The list of fits is empty. Pass at least one fit.")
    return listed


def shared_frame(table: "DataFrame") -> str:
    """Return "mni" if every source of a table has such coordinates, or else "head"."""
    has_mni = "x_mni_mm" in table and table["x_mni_mm"].notna().all()
    return "mni" if has_mni else "head"


def positions_in(table: "DataFrame", frame: str) -> Array:
    """Return a table's positions in a frame, shape (n, 3), in mm."""
    return np.array(table[[f"{axis}_{frame}_mm" for axis in "xyz"]], float)


def clusters_in(table: "DataFrame", reach: float) -> Array:
    """Return the cluster of each row of a table with the column ``fit``."""
    pos = positions_in(table, shared_frame(table))
    return cluster(pos / MM, table["fit"].to_numpy(), reach)
