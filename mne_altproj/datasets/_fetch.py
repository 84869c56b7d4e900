"""Download and verify the files of the real recordings."""

from pathlib import Path

import mne
import pooch
from mne.utils import logger

from .._docs import fill_doc
from .._files import PathLike
from .._logging import verbose

# The addresses name a commit, so what they serve cannot change.
_GITHUB = "https://raw.githubusercontent.com/mne-tools"
_MNE_TESTS = (
    f"{_GITHUB}/mne-python/8aa8dec45a522363be02cba78d0856442b208067/mne/io/tests/data"
)
_TESTING_DATA = f"{_GITHUB}/mne-testing-data/e31ecb0ab137b3d89c938d0985d42f1d2ffb2bad"
_MEG_SAMPLE = f"{_TESTING_DATA}/MEG/sample"
_SPHARAPY = (
    "https://raw.githubusercontent.com/ElsevierSoftwareX/SOFTX_2019_164/"
    "0c483813465348969bc4cd8944fce81dbedad869/spharapy/datasets/data"
)
_EEGLAB = f"{_TESTING_DATA}/EEGLAB"
_ERPR = (
    "https://raw.githubusercontent.com/cran/erpR/"
    "6c33fb2cd818c0f9172cdba4253b99857eca0ac5/data"
)

# For each file, its SHA-256 and the address that its name is appended to.
_AUDVIS = {
    "test-ave.fif.gz": (
        "b2401bd644324f887f718ef1a4feb08367b3211a43c347651b9d2d6fd91e7701",
        _MNE_TESTS,
    ),
    "small-src.fif.gz": (
        "288e030893aed1b156485e1a974e88b8488c65971ab142e99c023fb7d5970db5",
        _MNE_TESTS,
    ),
    "sample_audvis-cov.fif": (
        "1fecef8c0b981b3946133301b3320132b8adbb3084706a1edfa22132ac0fdd14",
        _MEG_SAMPLE,
    ),
    "sample_audvis_trunc-trans.fif": (
        "cc3cace84721aaa30b4d277a387b00a19e84890fa897bd548a153bc588e9ad47",
        _MEG_SAMPLE,
    ),
    "sample_audvis-ave_xfit.dip": (
        "2df002550ef66226bec6efd3cec24eca4940d86128f6a2679ec342de15aa84eb",
        _MEG_SAMPLE,
    ),
    "subjects/sample/bem/sample-1280-1280-1280-bem.fif": (
        "3adf23f8c62b5584ba049e88220038e8d9fbed669784ca31039298a6d5f0e1b1",
        _TESTING_DATA,
    ),
    "subjects/sample/bem/sample-head.fif": (
        "05e77e7c0cdc5901853cb94fc140f98a04ed4725b3bc5df8419f668250a6e54b",
        _TESTING_DATA,
    ),
    "subjects/sample/mri/T1.mgz": (
        "2f7facef5d0aeb5d1e7bd15cbf04412b72b12f2c553c8f725f502f3e35a796cd",
        _TESTING_DATA,
    ),
    "subjects/sample/mri/transforms/talairach.xfm": (
        "cb91021e61481f6160f6951f04af5aadc47142bd8d2806809d82a4a02f23b3e1",
        _TESTING_DATA,
    ),
}
_SEP = {
    "eeg_256_channels_label.csv": (
        "2b13b7aed4d1304eb0ac477bc64a7a132de992de4e525d94cec197e7fe03f92f",
        _SPHARAPY,
    ),
    "eeg_256_channels_sep_data.csv": (
        "e5e135318b859d0ea93a88b7acbc5d87c2b59519f37e7b049ed76784d2aadea1",
        _SPHARAPY,
    ),
    "eeg_256_channels_vert.csv": (
        "73dc70d7552095070d39b7b81cc074e9f59dbf550ef9c41697c0db52e24329de",
        _SPHARAPY,
    ),
}
_VISUAL = {
    "test_chans.locs": (
        "c74c38260064ae042f482c00d114cab85219bcdfe2639daf839252338417a264",
        _EEGLAB,
    ),
    "test_raw.fdt": (
        "3ec388b9a080c723c00cd380403d64cc754929d828375bbd53bd83b468136759",
        _EEGLAB,
    ),
    "test_raw.set": (
        "95593d49974d3ce8b0bd37e086536b9cedcf0abf38f2453092fd88de0bbde18e",
        _EEGLAB,
    ),
}
_WORDS = {
    "ERPsets.RData": (
        "b1804b9255c34692544a6c551d7db2ab830bc8ba8ef0ec22e961db05b022c31b",
        _ERPR,
    ),
}
REGISTRY = {"audvis": _AUDVIS, "sep": _SEP, "visual": _VISUAL, "words": _WORDS}

# Seconds of silence after which a server counts as unreachable.
_TIMEOUT = 15


@fill_doc
@verbose
def fetch_audvis(
    path: PathLike | None = None,
    *,
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> Path:
    """Find the audvis recording, downloading it (3 MB) if need be.

    The recording is a cut of MNE's ``sample`` data set, which was acquired at
    the Martinos Center, Massachusetts General Hospital.

    Parameters
    ----------
    $fetch

    See Also
    --------
    load_audvis

    Examples
    --------
    >>> folder = datasets.fetch_audvis()
    """
    return _fetch("audvis", path, download)


@fill_doc
@verbose
def fetch_sep(
    path: PathLike | None = None,
    *,
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> Path:
    """Find the sep recording, downloading it (1 MB) if need be.

    It is from Uwe Graichen's SpharaPy package (BSD-3-Clause); see Graichen and
    others, PLoS ONE 10, 2015.

    Parameters
    ----------
    $fetch

    See Also
    --------
    load_sep

    Examples
    --------
    >>> folder = datasets.fetch_sep()
    """
    return _fetch("sep", path, download)


@fill_doc
@verbose
def fetch_visual(
    path: PathLike | None = None,
    *,
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> Path:
    """Find the visual recording, downloading it (4 MB) if need be.

    It is EEGLAB's tutorial recording, from the Swartz Center for Computational
    Neuroscience.

    Parameters
    ----------
    $fetch

    See Also
    --------
    load_visual

    Examples
    --------
    >>> folder = datasets.fetch_visual()
    """
    return _fetch("visual", path, download)


@fill_doc
@verbose
def fetch_words(
    path: PathLike | None = None,
    *,
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> Path:
    """Find the words recording, downloading it (3 MB) if need be.

    Giorgio Arcara collected it, and published it in the R package erpR (GPL-3).

    Parameters
    ----------
    $fetch

    See Also
    --------
    load_words

    Examples
    --------
    >>> folder = datasets.fetch_words()
    """
    return _fetch("words", path, download)


def data_folder(path: PathLike | None = None) -> Path:
    """Return the folder that holds the data sets' own folders."""
    parent = (
        path
        or mne.get_config("MNE_DATASETS_ALTPROJ_PATH")
        or mne.get_config("MNE_DATA")
        or "~/mne_data"
    )
    return Path(parent).expanduser().absolute()


def _fetch(recording: str, path: PathLike | None, download: bool) -> Path:
    return fetch_files(recording, REGISTRY[recording], path, download=download)


def fetch_files(
    recording: str,
    files: dict[str, tuple[str, str]],
    path: PathLike | None = None,
    *,
    download: bool = True,
) -> Path:
    """Return a recording's folder, given each file's SHA-256 and address."""
    folder = data_folder(path) / "MNE-altproj-data" / recording
    needed = [
        name
        for name, (sha256, _) in files.items()
        if not (folder / name).is_file() or pooch.file_hash(folder / name) != sha256
    ]
    if needed and not download:
        raise FileNotFoundError(
            f"{len(needed)} of the {len(files)} {recording} files are missing or "
            f"damaged in {folder}, starting with {needed[0]}. Call "
            f"fetch_{recording}() to download them, or set MNE_DATASETS_ALTPROJ_PATH "
            "to the folder that holds a copy of MNE-altproj-data."
        )
    for name in needed:
        _download(name, *files[name], folder)
    return folder


def _download(name: str, sha256: str, address: str, folder: Path) -> None:
    """Download one file, which pooch puts in place only if its hash is right."""
    target = folder / name
    logger.info(f"Fetching {name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(
            f"{address}/{name}",
            f"sha256:{sha256}",
            fname=target.name,
            path=target.parent,
            downloader=pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT),
        )
    except (OSError, ValueError) as error:  # ValueError: the hash is wrong
        raise OSError(
            f"Could not download {name} to {folder}. Check that you are online and "
            "can write there, then try again. Without a network, copy "
            "MNE-altproj-data from another computer and set "
            "MNE_DATASETS_ALTPROJ_PATH to the folder that holds it; load_template() "
            f"needs no download. The cause was: {error}"
        ) from error
