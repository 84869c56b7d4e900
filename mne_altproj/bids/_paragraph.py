"""A methods paragraph for a paper, from what the sidecars record."""

from collections import defaultdict
from collections.abc import Callable

from .._prepare.sources.anatomy import AVERAGES
from .._units import MM
from ._clusters import MAX_DISTANCE
from ._gather import Gathered, fitted_apart, is_one_fit
from ._outputs import NAME

CITED = {
    "Gramfort et al., 2013": "MEG and EEG data analysis with MNE-Python. Frontiers in "
    "Neuroscience 7, 267. doi:10.3389/fnins.2013.00267",
    "Adler et al., 2022": "Brain source localization by alternating projection. IEEE "
    "ISBI. doi:10.1109/ISBI52829.2022.9761604",
    "Piotrowski et al.": "Reduced-rank neural activity index for EEG/MEG multi-source "
    "localization.",
    "Tzourio-Mazoyer et al., 2002": "Automated anatomical labeling of activations "
    "in SPM. NeuroImage 15, 273. doi:10.1006/nimg.2001.0978",
}
METHODS = {
    "ap": "dipoles were fitted by Alternating Projection (Adler et al., 2022)",
    "patch": "patches were fitted by Alternating Projection (Adler et al., 2022)",
    "rrmai": "dipoles were placed by a reduced-rank activity index (Piotrowski et al.)",
}
HEADS = {
    "forward": "the forward solution of mne-bids-pipeline",
    "template": "FreeSurfer's fsaverage, scaled to the electrodes or the head shape",
    "sphere": "a sphere that was fitted to the electrodes or the head shape",
}
NOISES = {
    "file": "the noise covariance of mne-bids-pipeline",
    "epochs": "a noise covariance from each condition's trials",
    "average": "a noise covariance from each average's baseline",
    "adhoc": "ad hoc noise levels",
}
SWITCHES = {
    "symmetric": "Dipoles came in pairs, mirrored in the midline.",
    "fixed": "Orientations were normal to the cortex.",
    "rotating": "Orientations were free to change over time.",
    "refine": "Positions were then refined off the grid.",
}


def methods(fits: list[Gathered]) -> tuple[str, list[str]]:
    """Return the paragraph for one task and analysis, and its references."""
    versions = _every(fits, lambda x: x.sidecar["Versions"][NAME])
    mne_versions = _every(fits, lambda x: x.sidecar["Versions"]["mne"])
    method = _every(fits, lambda x: METHODS[x.options["method"]])
    noise = _every(fits, lambda x: NOISES[x.options["noise"]])
    whitened = "the data were whitened"
    if all(fit.options["shared"] for fit in fits):  # people's differences did the rest
        whitened = "for the waveforms each participant's data were whitened"
    sentences = [
        f"Sources were localized with {NAME} {versions} and MNE-Python {mne_versions} "
        "(Gramfort et al., 2013).",
        f"In {_n_people(fits)}, {method} to {_target(fits)}, {windows(fits)}.",
        f"The head model was {_every(fits, _head)}, and {whitened} with {noise}.",
        *_where_done(fits, _cleaning),
        *_where_done(fits, _count),
        *_where_done(fits, _switches),
        *_across_people(fits),
    ]
    text = " ".join(sentences)
    return text, [f"{who}: {what}" for who, what in CITED.items() if who in text]


def _every(fits: list[Gathered], words: Callable[[Gathered], str]) -> str:
    return " or ".join(sorted(set(map(words, fits))))


def _n_people(fits: list[Gathered]) -> str:
    n = len({fit.names["participant_id"] for fit in fits})
    return f"{n} participant{'s' * (n != 1)}"


def _where_done(
    fits: list[Gathered], said: Callable[[Gathered], list[str]]
) -> list[str]:
    """Return the sentences of some fits. Those that not all have say how many do."""
    having = defaultdict(list)
    for fit in fits:
        for sentence in said(fit):
            having[sentence].append(fit)
    return [
        text
        if len(own) == len(fits)
        else f"{text[:-1]} ({len(own)} of {len(fits)} fits)."
        for text, own in having.items()
    ]


def _target(fits: list[Gathered]) -> str:
    if is_one_fit(fits):
        return (
            "the mean of all participants, whose differences were its noise. Each "
            "participant's orientations and waveforms were then estimated at those "
            "positions"
        )
    if any(fit.options["shared"] for fit in fits):
        return "the means of several sets of participants or conditions"
    if not any(fit.options["joint"] for fit in fits):
        return "each participant's conditions, one at a time"
    if all(fit.options["joint"] for fit in fits) and not fitted_apart(fits):
        return "all conditions together, for each participant"
    return "separate sets of each participant's conditions"


def _head(fit: Gathered) -> str:
    kind = fit.options["head_model"]
    if kind == "forward" and fit.sidecar["Subject"] in AVERAGES:
        return f"{HEADS[kind]} in the template {fit.sidecar['Subject']}"
    return HEADS[kind]


def _cleaning(fit: Gathered) -> list[str]:
    inputs = fit.sidecar["Inputs"]
    # An ICA that cleaned the other kind of sensor is read, and not used.
    has_ica = fit.sidecar["MethodParameters"].get("ica")
    removed = ["ICA"] * bool(has_ica) + ["artefact regression"] * (
        "regression1" in inputs
    )
    return [
        f"The topographies that {x} had removed were projected out of the data and the "
        "lead field."
        for x in removed
    ]


def _count(fit: Gathered) -> list[str]:
    options = fit.options
    if options["n_dipoles"] != "auto":
        return [f"The number of sources was set to {options['n_dipoles']}."]
    start = f"The number of sources, up to {options['max_dipoles']}, was estimated"
    if fit.sidecar["FormatVersion"] < 4:
        return [
            f"{start} from the data, with each tested at p < 0.01 after correction for "
            "the search."
        ]
    test = " in a test that flips the participants' signs" * options["shared"]
    return [
        f"{start} from the data. Where a response stood out from the noise at p < 0.01"
        f"{test}, the likeliest source was reported, and every other with a posterior "
        "probability above 0.5."
    ]


def _switches(fit: Gathered) -> list[str]:
    return [text for key, text in SWITCHES.items() if fit.options[key]]


def _across_people(fits: list[Gathered]) -> list[str]:
    """Say how sources were matched and named, if there are any."""
    fits = [fit for fit in fits if len(fit.table)]
    if not fits:
        return []
    in_mni = all("x_mni_mm" in fit.table for fit in fits)
    sentences = ["Coordinates are in MNI305 space, as fsaverage is."] * in_mni
    if len(fits) > 1 and not is_one_fit(fits):
        frame = "those coordinates" if in_mni else "each participant's own head frame"
        sentences.append(
            f"Sources were clustered by mean shift in {frame}, within "
            f"{MM * MAX_DISTANCE:.0f} mm of a cluster's centre."
        )
    if len(fits) > 1 and not all(fit.options["rotating"] for fit in fits):
        sentences.append(
            "In each cluster, the waveforms' signs were aligned by the dipoles' "
            "orientations."
        )
    named = [fit for fit in fits if "region" in fit.table]
    if named:
        sentences.append(f"Regions are those of {_every(named, _atlas)}.")
    return sentences


def _atlas(fit: Gathered) -> str:
    files = fit.sidecar["Anatomy"] or ()
    if not any("aparc" in name or "aseg" in name for name in files):
        return "the AAL atlas (Tzourio-Mazoyer et al., 2002), after a move to MNI152"
    if fit.sidecar["Subject"] in AVERAGES:
        return f"the FreeSurfer atlas of {fit.sidecar['Subject']}"
    return "each participant's FreeSurfer atlas"


def windows(fits: list[Gathered]) -> str:
    """Say which times were fitted, by condition if they differ."""
    spans = {
        fit.names["condition"]: "from {:.0f} to {:.0f} ms".format(
            *(1e3 * fit.courses["time_s"].iloc[[0, -1]])
        )
        for fit in fits
    }
    if len(set(spans.values())) == 1:
        return spans.popitem()[1]
    return ", ".join(f"{span} ({name})" for name, span in spans.items())
