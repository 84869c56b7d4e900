"""The text of each parameter that several public functions have."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

DOCS = {
    "evoked": """
evoked : mne.Evoked | mne.Epochs
    The MEG or EEG data. Epochs are averaged, and their trials give the null
    distribution for the number of sources.""",
    "forward": """
forward : mne.Forward | APOperator
    The forward solution, whose orientation (fixed or free) the sources take, or an
    operator from :func:`make_ap_operator`.""",
    "noise_cov": """
noise_cov : mne.Covariance | None
    The noise covariance of single trials. Omit it with an operator. Otherwise ``None``
    estimates it from five or more epochs, or from the baseline of an average. With
    neither, it uses ad hoc levels and warns.""",
    "n_dipoles": """
n_dipoles : int | "auto"
    The number of dipoles. ``"auto"`` finds none unless a response stands out at p <
    0.01. It then gives the likeliest, and every other with a probability over 0.5. It
    needs a covariance, epochs or a baseline.""",
    "return_residual": """
return_residual : bool
    Whether to return the residual too.""",
    "window": """
tmin : float | None
    The start of the window to fit, in s; by default that of the data. Prefer this to
    cropping, which removes the baseline that gives the noise level.
tmax : float | None
    The end of the window, in s.""",
    "search": """
search : "pairs" | "single" | "exhaustive"
    ``"single"`` moves one source at a time, as Adler and others (2022) do. ``"pairs"``
    also moves two or three at once. ``"exhaustive"`` tries every combination, up to 50
    million (5 million
    with free orientation).""",
    "model_error": """
model_error : float | "auto"
    The fraction of a source's energy that its model may miss, through the source's
    extent or a wrong head model. Allowing for it keeps a strong source from masking a
    weak one. ``0`` is plain least squares. ``"auto"`` estimates it from the data, up to
    0.3, but means ``0`` with the ``"single"`` and ``"exhaustive"`` searches.""",
    "shape": """
symmetric : bool
    Whether sources come in pairs that are mirrored in the brain's midline, each dipole
    with its own orientation and time course. ``n_dipoles`` is then even.
rotating : bool
    Whether each dipole keeps its position but may rotate over time. Its ``amplitude``
    is then the norm of its moment. This needs a forward with free orientation.""",
    "max_dipoles": """
max_dipoles : int
    The most sources that ``"auto"`` adds. Reaching it warns.""",
    "max_iter": """
max_iter : int
    The maximum number of iterations, each of which moves every dipole once.""",
    "ap_options": """
$search
$model_error
$shape
known : mne.Dipole | list of mne.Dipole | array, shape (n, 3) | None
    Dipoles that keep their position and orientation while ``n_dipoles`` more are
    sought; that may then be zero. They come first in the result, with new time courses.
    They may lie outside ``label``, and up to 10 mm off the grid, where their field is
    interpolated. An array gives positions, in m in the head frame, whose orientations
    are fitted; see :meth:`datasets.Head.from_mni`. With fixed orientation, each goes to
    its nearest location.
$max_dipoles
$max_iter
tol : float
    The search has converged if no dipole moves, and none explains this fraction of the
    whitened data's power by a change of orientation.""",
    "label": """
label : mne.Label | list of mne.Label | str | list of str | tuple | None
    Search only the cortex within these labels, or regions by the names that a table's
    ``region`` has, such as ``"Fusiform_L"`` on a template. Another subject's folder
    must be in ``SUBJECTS_DIR``. A tuple gives an atlas's file and then the names, as in
    ``("aseg.mgz", ["Left-Hippocampus"])``. Widespread activity is still modelled all
    over the forward's source space, so prefer this to a restricted forward.""",
    "rank": """
rank : None | "info" | "full" | dict
    The rank of the noise covariance, as in :func:`mne.compute_rank`. It is never taken
    higher than the covariance's numerical rank.""",
    "reduce_rank": """
reduce_rank : bool | "auto"
    Whether to drop the weakest direction of a free dipole. In MEG that is the radial
    one, whose moment would be fitted to noise. ``"auto"`` drops it for MEG alone,
    unless the data clearly call for it. With an operator, its setting is used.""",
    "ica": """
ica : mne.preprocessing.ICA | list of mne.preprocessing.ICA | None
    The ICA that was applied to these data. The topographies in its ``exclude``, and any
    others that the data lack, are projected out of data, forward and covariance. For
    EOG regression, see :func:`make_artifact_projs`.""",
    "model_options": """
$label
$rank
$reduce_rank
$ica""",
    "verbose": """
verbose : bool | str | int | None
    The logging level, as in :func:`mne.verbose`.""",
    "n_jobs": """
n_jobs : int | None
    The number of joblib workers; -1 uses every core. Results do not depend on it.""",
    "random_state": """
random_state : int | numpy.random.Generator | None
    The seed.""",
    "residual": """
residual : mne.Evoked
    Only with ``return_residual``: the data less the modelled field, on the fitted
    channels, with projectors applied and EEG on the average reference.""",
    "registration_error": """
registration_error : tuple of 2 float | None
    The standard deviations of the coregistration: of a shift along each axis in m, and
    of a rotation about each in degrees. They widen the confidence intervals.""",
    "index_n_dipoles": """
n_dipoles : int | "auto"
    The number of sources; with free orientation, each is all the columns of its
    location. ``"auto"`` estimates it as :func:`apply_ap` does. Give the number if you
    know it: a reduced rank localizes sources that are too weak to be counted.""",
    "index_reg": """
reg : float
    The multiple of the noise covariance that is added to both covariances. Zero, with
    an integer rank, gives the published formula. The ``reg`` of :func:`apply_rap` and
    of MNE's beamformers is a fraction of the data's mean eigenvalue: do not carry it
    over.""",
    "index_options": """
data_cov : mne.Covariance | None
    The data covariance, at the same scale as ``noise_cov``. By default it is that of
    the evoked's samples, about zero, and the noise covariance is divided by ``nave``.
index : "t2" | "t1" | "mai" | "ai"
    One of the two reduced-rank indices, the full-rank one, or the single-source
    activity index, which describes one source only.
index_rank : int | "auto"
    The rank of T1 or T2, at most the sources' number of gain columns. ``"auto"`` drops
    the ranks of sources that the data do not resolve, keeps those within 8 mm of the
    others, and warns that they are unresolved.
$index_reg
search : "single" | "pairs" | "exhaustive"
    Whether to move one source at a time, to move pairs too, or to try every
    combination. Pair moves improve the peak of MAI, from which T1 and T2 start. The
    published search is exhaustive within a label.
$max_dipoles""",
    "anatomy": """
subject : str | None
    The FreeSurfer subject; by default, that of the source space.
subjects_dir : path-like | None
    The FreeSurfer folder. Give either argument to add MNI coordinates and the
    ``region``, which fits on a template have anyway. Regions are those of the subject's
    own atlas, or else of the AAL atlas.""",
    "backdrop": """
subjects_dir : path-like | None
    The FreeSurfer folder, to draw the subject's MRI and name regions. Without an MRI,
    the dipoles lie on a glass brain if their MNI coordinates are known, as on a
    template, and otherwise in an outline of the head.""",
    "figure": """
show : bool
    Whether to show the figure.

Returns
-------
fig : matplotlib.figure.Figure
    The figure.""",
    "plot_dipoles": """
$backdrop
axes : sequence of matplotlib.axes.Axes | None
    Five axes: three views, the time courses and the goodness of fit.
$figure""",
    "plot_patches": """
axes : sequence of matplotlib.axes.Axes | None
    Seven axes: left lateral, right lateral, above, left medial, right medial, below,
    and the time courses. Sulci are drawn darker than gyri.
$figure""",
    "plot_evidence": """
axes : sequence of matplotlib.axes.Axes | None
    Two axes: the goodness of fit and the p-value.
$figure""",
    "plot_bootstrap": """
$backdrop
axes : sequence of matplotlib.axes.Axes | None
    Five axes: three views, in which a mark's area shows how often its location was hit,
    then the distances and the numbers of sources.
$figure""",
    "selection": """
participants : str | list of str | None
    The subjects' labels, with or without ``sub-``; by default all.
sessions : str | list of str | None
    The sessions; by default all.
tasks : str | list of str | None
    The tasks; by default all.
conditions : str | list of str | None
    The conditions; by default all. A grouped one is named by the tags that its members
    share, as in ``"aud"`` or ``"aud - vis"``. A dry run lists the names.""",
    "derivatives": """
derivatives : path-like | None
    The pipeline's folder; by default ``derivatives/mne-bids-pipeline``.""",
    "path": """
path : path-like | None
    The folder that holds, or is to hold, ``MNE-altproj-data``. If None, the first that
    is set of ``MNE_DATASETS_ALTPROJ_PATH`` and ``MNE_DATA``, in the environment or in
    MNE's configuration, and otherwise ``~/mne_data``.""",
    "fetch": """
$path
download : bool
    Whether to download files that are missing or damaged. If not, they raise a
    ``FileNotFoundError``. Intact files are only verified, without any network.
$verbose

Returns
-------
folder : pathlib.Path
    The recording's folder within ``MNE-altproj-data``.""",
    "audvis": """
source_space : "volume" | "cortex"
    A grid inside the skull, or 1,026 vertices on each white surface. Without nibabel,
    the grid has the same points but is a discrete source space.
ch_type : "meg" | "eeg" | "both"
    The 306 MEG sensors, the 60 electrodes, or all of them. The BEM has one layer for
    MEG alone and three otherwise.
spacing : float
    The step of the volume grid in m, from 0.002 to 0.03. The default gives 11,430
    locations. It has no effect on the cortex.
$path""",
    "signal": """
correlation : float
    The Pearson correlation of each pair of time courses, from 0 to 1.
snr : float
    The power of the whitened signal over that of the noise, in dB. With ``numpy.inf``
    there is no noise.
n_times : int
    The number of samples.
noise_cov : mne.Covariance | None
    The noise covariance. By default it is white, at MNE's ad hoc levels.
lowpass : float | None
    The frequency (Hz) at which to low-pass the noise, keeping its variance.""",
    "noise_seed": """
random_state : int | numpy.random.Generator | None
    The seed. Noise is drawn along the covariance's eigenvectors, whose signs depend
    on the processor, so another machine may draw other noise from the same seed.""",
    "simulation": """
$noise_seed

Returns
-------
simulation : Simulation
    The data, their noise covariance and the truth.""",
}


def fill_doc(function: Function) -> Function:
    """Replace each line "$name" of a docstring by that text."""
    function.__doc__ = function.__doc__ and _filled(function.__doc__)
    return function


def _filled(text: str) -> str:
    def entry(line: re.Match[str]) -> str:
        return textwrap.indent(_filled(DOCS[line[2]].strip()), line[1])

    return re.sub(r"(?m)^( *)\$(\w+)$", entry, text)
