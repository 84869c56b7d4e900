"""The figure of a BIDS study's group level."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._drawing.style import finish
from .._files import PathLike
from .._methods.groups.drawing import draw_group

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def plot_group(
    output_dir: PathLike,
    *,
    conditions: str | Sequence[str] | None = None,
    where: dict[str, str | None] | None = None,
    show: bool = True,
) -> "Figure":
    """Plot a study's sources, and each cluster's waveforms in each condition.

    A cluster has one colour. Its band is the 95 percent confidence interval of the mean
    across participants, and the fitted window is shaded. Clusters that only one
    participant has are grey dots.

    Parameters
    ----------
    output_dir : path-like
        The folder that :func:`~mne_altproj.bids.run_group` wrote to.
    conditions : str | list of str | None
        The conditions to draw, in the order of their line styles; by default all.
    where : dict | None
        If the study has several tasks or analyses, the one to draw, by the group
        table's columns, as in ``{"task": "faces", "analysis": "early"}``. The analysis
        without a name is ``None``.
    show : bool
        Whether to show the figure.

    Returns
    -------
    fig : matplotlib.figure.Figure
        The figure: three views of the sources, and then a panel for each cluster.

    Examples
    --------
    >>> outcomes = bids.run_participants("study", "results", tmin=0.01, tmax=0.04)
    >>> outcomes = bids.run_group("results")
    >>> viz.plot_group("results").savefig("group.pdf")
    """
    folder = Path(output_dir).expanduser()
    # Earlier releases wrote the waveforms of the window alone.
    has_epoch = (folder / "group_epochwaveforms.tsv").exists()
    names = "measures", "epochwaveforms" if has_epoch else "waveforms"
    tables = [_read(folder / f"group_{name}.tsv") for name in names]
    kinds = tables[0].loc[:, :"condition"].iloc[:, :-1]
    kinds = kinds.drop(columns=["participant_id", "session_id"], errors="ignore")
    choices = kinds.drop_duplicates().fillna("").to_dict("records") or [{}]
    wanted = {key: value or "" for key, value in (where or {}).items()}
    chosen = [x for x in choices if wanted.items() <= x.items()]
    if len(chosen) != 1:
        raise ValueError(f"Choose one of these with where=: {choices}.")
    for key, value in chosen[0].items():
        tables = [table[table[key].fillna("") == value] for table in tables]
    known = tables[0]["condition"].unique().tolist()
    listed = [conditions] if isinstance(conditions, str) else list(conditions or known)
    unknown = [name for name in listed if name not in known]
    if unknown:
        raise ValueError(f"No source is of {unknown[0]!r}. Choose among {known}.")
    return finish(draw_group(None, tables[0], tables[1], listed), show)


def _read(path: Path) -> "DataFrame":
    import pandas as pd

    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Run the group level first.")
    table: Any = pd.read_csv(path, sep="\t", keep_default_na=False, na_values=[""])
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].str.removeprefix("'")  # which marks a name as text
    return table
