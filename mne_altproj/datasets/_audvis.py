"""Make the audvis recording ready to fit."""

from importlib.util import find_spec
from numbers import Real
from pathlib import Path

import mne
import numpy as np

from .._docs import fill_doc
from .._files import PathLike
from .._logging import log_level, verbose
from .._prepare.checks import check_option
from ._cache import cached_bem, cached_forward
from ._fetch import fetch_audvis
from ._head import Head

_SUBJECT = "sample"
_CONDITIONS = ("Left Auditory", "Right Auditory", "Left visual", "Right visual")
_PICKS = {"meg": ["meg"], "eeg": ["eeg"], "both": ["meg", "eeg"]}
# In Hz. The noise covariance was estimated from data with this upper edge.
_LOWPASS = 40.0
# In m. A finer grid takes gigabytes, and a coarser one all but misses the brain.
_MIN_SPACING = 0.002
_MAX_SPACING = 0.03


@fill_doc
@verbose
def load_audvis(
    condition: str = "Right Auditory",
    *,
    source_space: str = "volume",
    ch_type: str = "meg",
    spacing: float = 0.005,
    path: PathLike | None = None,
    verbose: bool | str | int | None = None,
) -> tuple[mne.Evoked, mne.Forward, mne.Covariance]:
    """Load a real evoked response with all that a fit needs.

    The recording is a cut of MNE's ``sample`` data set, which was acquired at
    the Martinos Center, Massachusetts General Hospital. Each condition averages
    only 3 to 6 trials. The first call downloads 3 MB and computes the forward
    solution, which later calls read from the cache.

    Parameters
    ----------
    condition : str
        ``"Left Auditory"``, ``"Right Auditory"``, ``"Left visual"`` or
        ``"Right visual"``.
    $audvis
    $verbose

    Returns
    -------
    evoked : mne.Evoked
        The response from -0.2 to 0.5 s, low-passed at 40 Hz and
        baseline-corrected, with its bad channels marked.
    forward : mne.Forward
        The free-orientation forward solution.
    noise_cov : mne.Covariance
        The noise covariance of a single trial.

    See Also
    --------
    load_audvis_head

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_audvis("Left visual")
    """
    check_option(condition, _CONDITIONS, "condition")
    head = load_audvis_head(
        source_space=source_space, ch_type=ch_type, spacing=spacing, path=path
    )
    evoked, noise_cov = _read_recording(head.subjects_dir.parent, condition, ch_type)
    return evoked, head.forward, noise_cov


@fill_doc
@verbose
def load_audvis_head(
    *,
    source_space: str = "volume",
    ch_type: str = "meg",
    spacing: float = 0.005,
    path: PathLike | None = None,
    verbose: bool | str | int | None = None,
) -> Head:
    """Load the head that goes with :func:`load_audvis`.

    Parameters
    ----------
    $audvis
    $verbose

    Returns
    -------
    head : Head
        The head of the subject ``"sample"``. Its anatomy has BEM surfaces, the
        scalp, a 3 mm T1 image and the transform to MNI coordinates.

    Examples
    --------
    >>> subjects_dir = datasets.load_audvis_head().subjects_dir
    """
    check_option(source_space, ("volume", "cortex"), "source_space")
    check_option(ch_type, _PICKS, "ch_type")
    if not isinstance(spacing, Real) or not _MIN_SPACING <= spacing <= _MAX_SPACING:
        raise ValueError(
            f"spacing must be a number of meters from {_MIN_SPACING} to "
            f"{_MAX_SPACING}, got {spacing!r}. For a 5 mm grid, pass 0.005."
        )
    folder = fetch_audvis(path)
    subjects_dir = folder / "subjects"
    info = _read_recording(folder, _CONDITIONS[0], ch_type)[0].info
    trans = mne.read_trans(folder / "sample_audvis_trunc-trans.fif")
    bem = _load_bem(subjects_dir, n_layers=1 if ch_type == "meg" else 3)
    step = round(1e3 * float(spacing), 3)  # in mm
    # Tying the grid to the T1 image lets MNE draw on it, but takes nibabel.
    mri = subjects_dir / _SUBJECT / "mri" / "T1.mgz" if find_spec("nibabel") else None

    def make_forward() -> mne.Forward:
        if source_space == "cortex":
            src = _read_cortex(folder)
        else:
            src = mne.setup_volume_source_space(pos=step, mri=mri, bem=bem)
            src[0]["subject_his_id"] = _SUBJECT
        return mne.make_forward_solution(info, trans, src, bem)

    grid = f"{'volume' if mri else 'discrete'}-{step:g}mm"
    space = "cortex" if source_space == "cortex" else grid
    forward = cached_forward(f"audvis-{ch_type}-{space}", make_forward)
    return Head(info, forward, bem, trans, _SUBJECT, subjects_dir)


def _read_recording(
    folder: Path, condition: str, ch_type: str
) -> tuple[mne.Evoked, mne.Covariance]:
    """Read a response and the covariance, and make the two agree."""
    with log_level("warning"):
        evoked = mne.read_evokeds(folder / "test-ave.fif.gz", condition)
        noise_cov = mne.read_cov(folder / "sample_audvis-cov.fif")
        evoked.info["bads"] = list(noise_cov["bads"])
        evoked.pick(_PICKS[ch_type])
        evoked.filter(None, _LOWPASS, picks="all").apply_baseline((None, 0))
        noise_cov = mne.pick_channels_cov(noise_cov, evoked.ch_names, exclude=[])
    noise_cov["bads"] = list(evoked.info["bads"])
    return evoked, noise_cov


def _load_bem(subjects_dir: Path, n_layers: int) -> mne.bem.ConductorModel:
    """Solve the BEM for the innermost ``n_layers`` surfaces."""
    fname = subjects_dir / _SUBJECT / "bem" / "sample-1280-1280-1280-bem.fif"
    return cached_bem(
        f"audvis-{n_layers}layer", lambda: mne.read_bem_surfaces(fname)[-n_layers:]
    )


def _read_cortex(folder: Path) -> mne.SourceSpaces:
    """Read the white surfaces, at their true size and with every vertex in use."""
    src = mne.read_source_spaces(folder / "small-src.fif.gz")
    for hemi in src:
        hemi["rr"] *= 1e3  # the file holds kilometers
        hemi.update(
            inuse=np.ones(hemi["np"], int),
            vertno=np.arange(hemi["np"]),
            nuse=hemi["np"],
            use_tris=hemi["tris"].copy(),
            nuse_tri=hemi["ntri"],
        )
        # The stored patches belong to the sparser set of vertices.
        hemi.update(nearest=None, nearest_dist=None, pinfo=None, patch_inds=None)
    return src
