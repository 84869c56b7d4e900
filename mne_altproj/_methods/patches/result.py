"""The result of a patch fit."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..._docs import fill_doc
from ..._drawing.style import finish
from ..._files import PathLike
from ..._numerics.common.arrays import Array
from ..._prepare.sources.grid import HEMISPHERES, Grid
from ..._results.assemble import steady_dipole
from ..._results.dipole_set import DipoleSet
from ..._results.hdf5 import read_fit, write_fit
from ..._results.record import Layout
from ..._results.source_set import SourceSet
from ..._results.table import columns, error_bars
from ..._units import CM2, MM
from .drawing import Cover, Mesh, draw_patches

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Patch:
    """A source with an extent on the cortex.

    Attributes
    ----------
    label : mne.Label
        The source space's vertices that it covers. ``label.fill(src)`` adds the
        rest of a decimated mesh.
    dipole : mne.Dipole
        Its centre of mass (m, head frame) and its net moment (A·m). That is less
        than the sum over its vertices where the cortex folds.
    area : float
        Its area on the full mesh, in m². Report it with its 95% interval, which
        :meth:`PatchSet.to_data_frame` gives.
    radius : float
        The radius of a flat disc of that area, in m; zero for a single vertex.
    rank : int
        One if it has one time course, and two if it has two parts with their own.

    Examples
    --------
    >>> area_cm2, label = 1e4 * patches[0].area, patches[0].label
    """

    label: mne.Label
    dipole: mne.Dipole
    area: float
    radius: float
    rank: int

    def __repr__(self) -> str:
        return (
            f"<Patch | {self.label.hemi}, {len(self.label)} vertices, "
            f"{CM2 * self.area:.1f} cm², rank {self.rank}>"
        )


class PatchSet(SourceSet[Patch]):
    """The patches of one joint fit, as a list of :class:`Patch`.

    :func:`fit_patch_source` and :func:`read_patch_set` return it; it is not made by
    hand. Patches come strongest first, by root-mean-square net moment.

    ``gof``, tables, plots, estimates and files follow the list if you slice, reorder
    or remove its patches, or crop all their dipoles alike. ``evidence`` and ``checks``
    describe the fit as it was made.

    Examples
    --------
    >>> centres = [patch.dipole.pos[0] for patch in patches]
    """

    _nouns = "patch", "patches"

    def __init__(self, subpatches: DipoleSet, layout: Layout) -> None:
        self._all_subpatches = subpatches
        self._layout = layout
        self._record = subpatches._record
        patches = {int(i): self._patch(i) for i in np.unique(layout.patch)}
        strongest = sorted(
            patches, key=lambda i: -np.linalg.norm(patches[i].dipole.amplitude)
        )
        for place, i in enumerate(strongest, start=1):
            patches[i].label.name = f"patch{place}-{patches[i].label.hemi}"
        self._places = {i: patch.dipole.pos[0].copy() for i, patch in patches.items()}
        kept = strongest if layout.kept is None else layout.kept.tolist()
        super().__init__(patches[i] for i in kept)

    def to_stc(self, *, full: bool = False) -> mne.SourceEstimate:
        """Return the current at every vertex of the source space.

        Parameters
        ----------
        full : bool
            It has no effect: this estimate always covers the whole source space.

        Returns
        -------
        stc : mne.SourceEstimate
            Signed moments along the cortical normal, in A·m.

        Examples
        --------
        >>> stc = patches.to_stc()
        """
        record = self._record
        layout = self._layout
        subpatches = self._cropped()
        entries = np.flatnonzero(np.isin(layout.patch[layout.part], self._numbers()))
        times, courses = subpatches._courses()
        data = np.zeros((len(record.grid.pos), len(times)))
        np.add.at(data, layout.location[entries], self._moments(entries, courses))
        return record.grid.estimate(data, times[0], 1 / record.sfreq)

    @fill_doc
    def to_data_frame(
        self, *, subject: str | None = None, subjects_dir: PathLike | None = None
    ) -> "DataFrame":
        """Return a table with one row for each patch.

        Parameters
        ----------
        $anatomy

        Returns
        -------
        table : pandas.DataFrame
            The columns of the equivalent dipoles, with ``probability`` and the
            centre's ``radius_95_mm``. Then come ``area_cm2``, its 95% interval from
            ``area_low_cm2`` to ``area_high_cm2``, the ``radius_mm`` of a flat disc of
            that area, and the rank. Files of earlier releases have NaN for error bars.

        Examples
        --------
        >>> table = patches.to_data_frame()[["area_low_cm2", "area_high_cm2"]]
        """
        import pandas as pd

        grid = self._record.grid
        dipoles = self._dipoles
        members = [grid.within(patch.label) for patch in self]
        middle = [
            index[np.linalg.norm(grid.pos[index] - dipole.pos[0], axis=1).argmin()]
            for index, dipole in zip(members, dipoles, strict=True)
        ]
        table = columns(
            dipoles,
            self._record,
            self.gof,
            np.array(middle, int),
            subject,
            subjects_dir,
            self._error_bars(),
        )
        low, high = self._layout.area_interval[self._numbers()].T
        table["area_cm2"] = CM2 * np.array([patch.area for patch in self])
        table["area_low_cm2"] = CM2 * low
        table["area_high_cm2"] = CM2 * high
        table["radius_mm"] = MM * np.array([patch.radius for patch in self])
        table["rank"] = np.array([patch.rank for patch in self], int)
        return pd.DataFrame(table)

    @fill_doc
    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot the patches on the smoothed cortex, and their time courses.

        Each patch's outline is in full colour. The cortex that it may cover is pale.

        Parameters
        ----------
        $plot_patches

        Examples
        --------
        >>> fig = patches.plot()
        """
        grid = self._record.grid
        mesh = Mesh(grid.pos @ grid.mri_to_head[:3, :3], self._layout.faces, grid.space)
        table = self.to_data_frame()
        owner, location = self._layout.possible.T
        covers = [
            Cover(grid.within(patch.label), location[owner == number])
            for patch, number in zip(self, self._numbers(), strict=True)
        ]
        fig = draw_patches(
            axes,
            self._title(),
            mesh,
            covers,
            self._state()[0],
            [patch.dipole.amplitude for patch in self],
            [_note(row) for row in table.to_dict("records")],
        )
        return finish(fig, show)

    def _write(self, fname: PathLike, overwrite: bool) -> None:
        layout = replace(self._layout, kept=self._numbers())
        contents = self._cropped(), self._record, layout
        write_fit(fname, "patch", *contents, overwrite=overwrite)

    @property
    def _dipoles(self) -> list[mne.Dipole]:
        return [patch.dipole for patch in self]

    def _amplitudes_in(self, evoked: mne.Evoked) -> Array:
        """Return each patch's amplitude at all samples of the fitted data."""
        layout = self._layout
        courses = self._record.courses_in(evoked)
        amplitudes = np.empty((len(self), len(evoked.times)))
        for row, patch, number in zip(amplitudes, self, self._numbers(), strict=True):
            entries = np.flatnonzero(layout.patch[layout.part] == number)
            along = layout.normal[entries] @ patch.dipole.ori[0]
            row[:] = along @ self._moments(entries, courses)
        return amplitudes

    def _error_bars(self) -> dict[str, Array]:
        numbers = self._numbers()
        return error_bars(
            self._layout.radius[numbers], self._layout.probability[numbers]
        )

    def _numbers(self) -> Array:
        """Return each patch's number in the layout: users may have changed the list."""
        numbers = {tuple(pos): i for i, pos in self._places.items()}
        try:
            return np.array([numbers[tuple(p.dipole.pos[0])] for p in self], int)
        except (KeyError, AttributeError):
            raise ValueError(
                "This set holds a patch that is not from its fit. Keep a plain list of "
                "such patches, or fit them together."
            ) from None

    def _cropped(self) -> DipoleSet:
        """Return the parts of all patches of the fit, at the listed ones' times."""
        subpatches = self._all_subpatches
        times = self[0].dipole.times if self else subpatches._courses()[0]
        if not all(np.array_equal(patch.dipole.times, times) for patch in self):
            raise ValueError("The patches have different times. Crop them all alike.")
        cropped = (part[np.isin(part.times, times)] for part in subpatches)
        return DipoleSet(cropped, self._record)

    def _components(self) -> tuple[Array, Array, Array]:
        listed = np.isin(self._layout.patch, self._numbers())
        return DipoleSet(compress(self._cropped(), listed), self._record)._components()

    def _moments(self, entries: Array, courses: Array) -> Array:
        """Return each entry's fraction of its part's time course."""
        part = self._layout.part
        area = self._layout.area
        fractions = area / np.bincount(part, area)[part]
        return fractions[entries, None] * courses[part[entries]]

    def _patch(self, number: int) -> Patch:
        layout = self._layout
        record = self._record
        entries = np.flatnonzero(layout.patch[layout.part] == number)
        index, first = np.unique(layout.location[entries], return_index=True)
        areas = layout.area[entries[first]]
        grid = record.grid.subset(index)
        times, courses = self._all_subpatches._courses()
        dipole = equivalent_dipole(
            times,
            areas @ grid.pos / areas.sum(),
            layout.normal[entries],
            self._moments(entries, courses),
            self._all_subpatches[0].gof,
        )
        area = float(areas.sum())
        radius = float(np.sqrt(area / np.pi)) if len(index) > 1 else 0.0
        rank = int(np.count_nonzero(layout.patch == number))
        return Patch(label_of(grid), dipole, area, radius, rank)


def _note(row: dict[Any, Any]) -> str:
    """Describe a patch by its row of the table."""
    area = f"{row['area_cm2']:.1f} cm²"
    if np.isfinite(row["area_low_cm2"]):
        area += f" ({row['area_low_cm2']:.1f} to {row['area_high_cm2']:.1f})"
    parts = [row.get("region"), area, "rank 2" if row["rank"] == 2 else None]
    return ", ".join(filter(None, parts))


def equivalent_dipole(
    times: Array, pos: Array, normals: Array, moments: Array, gof: Array
) -> mne.Dipole:
    """Return the net moment of normal dipoles, along its main axis."""
    net = normals.T @ moments
    ori = np.linalg.eigh(net @ net.T)[1][:, -1]
    if np.linalg.norm(moments, axis=1) @ normals @ ori < 0:
        ori = -ori
    return steady_dipole(times, pos, ori, ori @ net, gof)


def label_of(grid: Grid) -> mne.Label:
    """Return locations of one hemisphere as a label."""
    pos = mne.transforms.apply_trans(np.linalg.inv(grid.mri_to_head), grid.pos)
    hemi = HEMISPHERES[grid.space[0]]
    return mne.Label(grid.vertex, pos, hemi=hemi, subject=grid.subject)


def read_patch_set(fname: PathLike) -> PatchSet:
    """Read a fit that :meth:`PatchSet.save` wrote.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    patches : PatchSet
        The fit. Its ``to_stc()`` gives the source estimate.

    Examples
    --------
    >>> patches.save("auditory-patch.h5", overwrite=True)
    >>> len(read_patch_set("auditory-patch.h5"))
    2
    """
    subpatches, record, layout = read_fit(fname, "patch")
    assert layout is not None
    return PatchSet(DipoleSet(subpatches, record), layout)
