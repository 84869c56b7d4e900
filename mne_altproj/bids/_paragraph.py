"""A methods paragraph for a paper, from what the sidecars record."""

from .._units import MM
from ._clusters import MAX_DISTANCE
from ._gather import Gathered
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
    "template": "FreeSurfer's fsaverage, scaled to the digitized positions",
    "sphere": "a sphere that was fitted to the digitized positions",
}
NOISES = {
    "file": "the noise covariance of mne-bids-pipeline",
    "epochs": "a noise covariance from each condition's trials",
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

    def every(key: str, words: dict[str, str]) -> str:
        return " or ".join(sorted({words[x.sidecar["Parameters"][key]] for x in fits}))

    options, versions = (fits[0].sidecar[key] for key in ("Parameters", "Versions"))
    n = len({fit.names["participant_id"] for fit in fits})
    count = f"The number of sources was set to {options['n_dipoles']}."
    if options["n_dipoles"] == "auto":
        count = (
            f"The number of sources, up to {options['max_dipoles']}, was estimated "
            "from the data. Where a response stood out from the noise at p < 0.01, "
            "the likeliest source was reported, and every other with a posterior "
            "probability above 0.5."
        )
    if options["n_dipoles"] == "auto" and fits[0].sidecar["FormatVersion"] < 4:
        count = (
            f"The number of sources, up to {options['max_dipoles']}, was estimated "
            "from the data, with each tested at p < 0.01 after correction for the "
            "search."
        )
    target = "all conditions together" if options["joint"] else "each condition"
    has_own = any("aparc" in x or "aseg" in x for x in fits[0].sidecar["Anatomy"] or ())
    atlas = "each participant's FreeSurfer atlas"
    atlas = atlas if has_own else "the AAL atlas (Tzourio-Mazoyer et al., 2002)"
    sentences = [
        f"Sources were localized with {NAME} {versions[NAME]} and MNE-Python "
        f"{versions['mne']} (Gramfort et al., 2013).",
        f"In each of {n} participants, {every('method', METHODS)} to {target}, "
        f"{windows(fits)}.",
        f"The head model was {every('head_model', HEADS)}, and the data were whitened "
        f"with {every('noise', NOISES)}.",
        count,
        *(text for key, text in SWITCHES.items() if options[key]),
        "Sources were clustered across participants by mean shift, within "
        f"{MM * MAX_DISTANCE:.0f} mm of a cluster's centre.",
        *["The waveforms' signs were aligned in each cluster."]
        * (not options["rotating"]),
        *[f"Regions are those of {atlas}."] * ("region" in fits[0].table),
    ]
    text = " ".join(sentences)
    return text, [f"{who}: {what}" for who, what in CITED.items() if who in text]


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
