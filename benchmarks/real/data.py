"""The recordings and heads that only this benchmark uses, and the package's own."""

from functools import cache

import mne
import numpy as np

from mne_altproj import datasets, make_template_head
from mne_altproj.datasets._fetch import data_folder, fetch_files
from mne_altproj.datasets._words import evoked_from_table, read_r_object

GITHUB = "https://raw.githubusercontent.com"
# One person's averages, from Bruno Nicenboim's R package eeguana (MIT).
FACES = {
    "data_faces_ERPs.rda": (
        "bfd86269ae51615d7d8c31b859caaf47d20bf05eea7d956ef87b6c485d7e8beb",
        f"{GITHUB}/bnicenboim/eeguana/d140feaec178a08d355def603ed4ad4fcf1c3092/data",
    )
}
# Ten segmented heads, from scatterBrains by Melissa M. Wu and Stefan A. Carp.
HEADS = f"{GITHUB}/wumelissa/scatterBrains/2fe4cee49d4970be7a24c06d06121335c3568fa2"
HEAD_HASHES = (
    "76d60a688181b1525b3e17d6ccb7d680dacbf0d6ceeb501739dde64f03e08c72",
    "86b7180a7c85679413ccb4dff1ec45913603056c814f42cf799964de541240a3",
    "e90f118da267bdd81f44098510265cc700132a55f12686fe157686d656e97d68",
    "de997a574fdd2408cf2c5218a657d8fafc297b60a8c3c47b40252bd3bb2f0b14",
    "1b12d8f874d1273e5b76eaba3643ec988d3de6839c36aaa26a1984a8e1d4fa32",
    "2f192512672d716608e63cc83f098dc7c7158db8a1a731c09bd833afcaea4dbd",
    "8004dd5917c47565d477516c786bc17f7ab3b79186bba5cfc49fe1fc2e37d03e",
    "32b4d2650512cbefc81dc94080b407558152cdc5b57c9ee2e37aca4222569b4b",
    "ee383ba4238b332e3cd0d0e0ec06306cdac40db5a90abcb387160ffa9f06dd20",
    "62c6543f7e26f0769f16135e33cece009b88f5be627a89e0244d651a208a2cf6",
)
# The runs of the first person in PhysioNet's motor imagery data (Schalk and others).
RESTING_RUNS = {"eyes open": 1, "eyes closed": 2}

words = cache(datasets.load_words)


@cache
def faces():
    """Return the averages for faces and for other objects."""
    fname = fetch_files("faces", FACES) / next(iter(FACES))
    signal = read_r_object(fname)[".signal"]
    return [evoked_from_table(x, 500.0, -0.2) for _, x in signal.groupby(".id")]


def head_file(number):
    """Return the path of a segmented head, from 1 to 10."""
    folder = f"Subject{number:02}"
    name = f"{folder}_volume.mat"
    files = {name: (HEAD_HASHES[number - 1], f"{HEADS}/{folder}")}
    return fetch_files("heads", files) / name


@cache
def continuous(name, band):
    """Return "visual" or a resting run, filtered, on the average reference."""
    if name == "visual":
        folder = datasets.fetch_visual()
        names = np.loadtxt(folder / "test_chans.locs", str, usecols=-1).tolist()
        raw = mne.io.read_raw_eeglab(folder / "test_raw.set", preload=True)
        raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
        raw.drop_channels(["EOG1", "EOG2"])
    else:
        (fname,) = mne.datasets.eegbci.load_data(
            1, [RESTING_RUNS[name]], path=data_folder(), update_path=False
        )
        raw = mne.io.read_raw_edf(fname, preload=True)
        mne.datasets.eegbci.standardize(raw)
    raw.set_montage("fsaverage_1005", match_case=False).set_annotations(None)
    return raw.filter(*band).set_eeg_reference(projection=True).apply_proj()


@cache
def template(recording, spacing=0.008):
    """Return the template head under a recording's electrodes."""
    if recording == "words":
        info = words()["word"][0].info
    elif recording == "faces":
        info = faces()[0].info
    elif recording == "sep":
        info = datasets.load_sep()[0].info
    else:
        info = continuous(recording, (1, 30)).info
    return make_template_head(info, spacing=spacing)
