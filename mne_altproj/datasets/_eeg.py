"""Make the two EEG recordings ready to fit. Neither has an MRI."""

import mne
import numpy as np

from .._docs import fill_doc
from .._files import PathLike
from .._logging import log_level, verbose
from .._prepare.sources.conductor import sphere_head
from ._cache import cached_forward
from ._fetch import fetch_sep, fetch_visual

_SEP_SFREQ = 2048.0
_SEP_TMIN = -0.05
_SEP_NAVE = 6000
# The file's axes point to the front, to the left and up, in mm.
_SEP_TO_HEAD = 1e-3 * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
# The fraction of the mean variance added to a covariance of fewer samples than
# channels.
_SEP_LOADING = 0.1
# The band (Hz), the epoch (s) and the largest peak-to-peak size (V) of a good trial.
_VISUAL_BAND = (1.0, 30.0)
_VISUAL_EPOCH = (-0.2, 0.6)
_VISUAL_REJECT = 150e-6
# In mm. The grid's step, and the core that it leaves out, where a sphere is singular.
_STEP = 7.0
_CORE = 5.0


@fill_doc
@verbose
def load_sep(
    *, path: PathLike | None = None, verbose: bool | str | int | None = None
) -> tuple[mne.Evoked, mne.Forward, mne.Covariance]:
    """Load a real somatosensory response on 256 electrodes.

    It averages about 6,000 stimuli to the right median nerve. A deep source is active
    near 14 ms, and the left hand area from 19 to 30 ms. The recording is from Uwe
    Graichen's SpharaPy package; see Graichen and others, PLoS ONE 10, 2015. The first
    call downloads 1 MB.

    Parameters
    ----------
    $path
    $verbose

    Returns
    -------
    evoked : mne.Evoked
        The response from -50 ms on, at 2,048 Hz, baseline-corrected. There are no
        fiducials, so the head frame is that of the electrode file.
    forward : mne.Forward
        A 7 mm grid in the layered sphere that fits the electrodes.
    noise_cov : mne.Covariance
        The regularized covariance of the baseline, scaled to one trial. Its hundred
        samples are too few for so many channels, but the file has no other noise.

    Examples
    --------
    >>> evoked, forward, noise_cov = datasets.load_sep()
    """
    stem = fetch_sep(path) / "eeg_256_channels"
    names = np.loadtxt(f"{stem}_label.csv", str).tolist()
    pos = np.loadtxt(f"{stem}_vert.csv", delimiter=",") @ _SEP_TO_HEAD.T
    data = 1e-6 * np.loadtxt(f"{stem}_sep_data.csv", delimiter=",")
    with log_level("error"):
        info = mne.create_info(names, _SEP_SFREQ, "eeg")
        electrodes = dict(zip(names, pos, strict=True))
        info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"))
        evoked = mne.EvokedArray(data, info, _SEP_TMIN, "median nerve", _SEP_NAVE)
        evoked.set_eeg_reference(projection=True).apply_proj().apply_baseline((None, 0))
        baseline = evoked.data[:, evoked.times < 0]
        matrix = _SEP_NAVE * np.cov(baseline)
        matrix += _SEP_LOADING * matrix.diagonal().mean() * np.eye(len(names))
        noise_cov = mne.Covariance(
            matrix, names, [], evoked.info["projs"], baseline.shape[1] - 1
        )
    return evoked, _sphere_forward("sep", evoked.info), noise_cov


@fill_doc
@verbose
def load_visual(
    *, path: PathLike | None = None, verbose: bool | str | int | None = None
) -> tuple[mne.Epochs, mne.Forward, mne.Covariance]:
    """Load real single trials of a visual attention task, on 30 electrodes.

    The targets evoke a P300 from 250 to 450 ms, which is widespread: a few dipoles
    do not describe it. This is EEGLAB's tutorial recording, from the Swartz Center
    for Computational Neuroscience. The first call downloads 4 MB.

    Parameters
    ----------
    $path
    $verbose

    Returns
    -------
    epochs : mne.Epochs
        The trials within 150 µV, from -0.2 to 0.6 s at 128 Hz, filtered at 1 to 30 Hz
        and baseline-corrected. The electrodes have standard positions.
    forward : mne.Forward
        A 7 mm grid in the layered sphere that fits the electrodes.
    noise_cov : mne.Covariance
        The covariance of the trials' baselines.

    Examples
    --------
    >>> epochs, forward, noise_cov = datasets.load_visual()
    """
    folder = fetch_visual(path)
    names = np.loadtxt(folder / "test_chans.locs", str, usecols=-1).tolist()
    with log_level("error"):
        raw = mne.io.read_raw_eeglab(folder / "test_raw.set", preload=True)
        raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
        raw.drop_channels(["EOG1", "EOG2"]).filter(*_VISUAL_BAND)
        raw.set_montage(mne.channels.make_standard_montage("easycap-M1"), False)
        raw.set_eeg_reference(projection=True)
        events, event_id = mne.events_from_annotations(raw, {"square": 1})
        reject = {"eeg": _VISUAL_REJECT}
        epochs = mne.Epochs(
            raw, events, event_id, *_VISUAL_EPOCH, reject=reject, preload=True
        )
        noise_cov = mne.compute_covariance(epochs, tmax=0)
    return epochs, _sphere_forward("visual", epochs.info), noise_cov


def _sphere_forward(name: str, info: mne.Info) -> mne.Forward:
    with log_level("error"):
        return cached_forward(
            f"{name}-sphere", lambda: sphere_head(info, _STEP, _CORE)[0]
        )
