"""The evidence for the number of sources."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.common.arrays import Array
from .._numerics.search.significance import ALPHA
from .._numerics.solver.task import LIKELY
from .style import despine, get_axes, legend_above

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {"gof_percent": "Goodness of fit (%)", "mai": "Multi-source activity index"}


def draw_evidence(axes: Any, evidence: dict[str, Array]) -> "Figure":
    """Draw the columns of the model order's evidence."""
    fig, (left, right) = get_axes(axes, "ab", (8, 3.2))
    counts = evidence["n_sources"]
    accepted = evidence["accepted"]
    key = next(key for key in MEASURES if key in evidence)
    # A count from covariances has p-values alone, as do those of earlier releases.
    has_posterior = np.isfinite(evidence.get("probability", np.nan)).any()
    strength = -np.log10(evidence["p_value"])
    if has_posterior:
        strength = evidence["probability"]
    for ax, values in ((left, evidence[key]), (right, strength)):
        ax.plot(counts, values, color="0.6")
        for name, which, face in (("Kept", accepted, "k"), ("Refused", ~accepted, "w")):
            style = {"color": face, "edgecolor": "k", "zorder": 3, "clip_on": False}
            ax.scatter(counts[which], values[which], label=name, **style)
        ax.set(xlabel="Number of sources", xticks=counts)
        ax.set_xlim(counts[0] - 0.3, counts[-1] + 0.3)
    if has_posterior:
        right.axhline(LIKELY, color="k", linestyle=":", label="As likely as not")
        right.set(ylabel="Probability of the last source", ylim=(0, 1))
    else:
        _scale_p_values(right, strength)
    legend_above(right, ncols=3)
    left.set(ylabel=MEASURES[key], ylim=(0, None))
    despine(left, right)
    return fig


def _scale_p_values(ax: Any, strength: Array) -> None:
    limit = -np.log10(ALPHA)
    ax.axhline(limit, color="k", linestyle=":", label=f"p = {ALPHA:g}")
    ax.set_yscale("symlog", linthresh=limit)
    top = 2 * np.nanmax([*strength, 2 * limit])
    ticks = [tick for tick in (0, 2, 5, 10, 30, 100, 300) if tick < top]
    ax.set(ylabel=r"Evidence for the last source, $-\log_{10} p$", ylim=(0, top))
    ax.set_yticks(ticks, map(str, ticks))
