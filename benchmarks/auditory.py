"""Where each method puts the real response to a tone in the right ear."""

import mne
import numpy as np

from mne_altproj import apply_ap, datasets, make_ap_operator
from mne_altproj.simulation import localization_error

from .common import AUDITORY, Report

METHODS = {"``apply_ap``": apply_ap, "``rap_music``": mne.beamformer.rap_music}


def main() -> None:
    """Run the benchmark."""
    report = Report("auditory", __doc__)
    rows = []
    for ch_type, channels in (("meg", "MEG"), ("both", "MEG + EEG"), ("eeg", "EEG")):
        evoked, forward, cov = datasets.load_audvis(ch_type=ch_type)
        for name, method in METHODS.items():
            fit = method(evoked.crop(0.05, 0.15), forward, cov, 2)
            pos = sorted((dipole.pos[0] for dipole in fit), key=lambda p: -p[0])
            errors = 1e3 * localization_error(AUDITORY, fit)
            places = ["({:.0f}, {:.0f}, {:.0f})".format(*1e3 * p) for p in pos]
            rows.append([channels, name, ", ".join(places), *np.round(errors, 1)])
    report.table(
        "Two dipoles for ``Right Auditory``, 50 to 150 ms, on a 5 mm grid",
        [
            "Channels",
            "Method",
            "Positions (mm, head frame)",
            "From the right cortex (mm)",
            "From the left (mm)",
        ],
        rows,
    )
    evoked, forward, cov = datasets.load_audvis()
    operator = make_ap_operator(evoked.info, forward, cov, reduce_rank=True)
    fit = apply_ap(evoked.crop(0.05, 0.15), operator)
    fig = fit.plot(subjects_dir=datasets.load_audvis_head().subjects_dir, show=False)
    report.figure(fig, "auditory", "The MEG fit, without radial moments, on the MRI")
    report.close()


if __name__ == "__main__":
    main()
