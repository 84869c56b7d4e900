"""Time apply_ap beside rap_music: 20,484 locations, 306 channels, 50 samples."""

from functools import partial

import mne
import numpy as np

from mne_altproj import apply_ap, make_ap_operator
from mne_altproj.simulation import simulate_dipoles

from .common import Report, seconds, template
from .peers import HAVE_INVERTMEEG, invertmeeg_ap

SETTINGS = {
    '``search="single"``': {"n_dipoles": 3, "search": "single"},
    '``search="pairs"``': {"n_dipoles": 3},
    "all defaults, with the count": {},
}


def main() -> None:
    """Run the benchmark."""
    report = Report("speed", __doc__, trials=7, peer_trials=2)
    head, fixed = template()
    # A full matrix, as a real covariance is, so that whitening has its real cost.
    levels = mne.make_ad_hoc_cov(head.info)
    mixing = np.sqrt(levels.data)[:, None] * np.random.default_rng(0).normal(
        size=(306, 900)
    )
    cov = mne.Covariance(np.cov(mixing), levels.ch_names, [], [], 899)
    options = {"correlation": 0.5, "noise_cov": cov, "equal": "field"}
    evokeds = [
        simulate_dipoles(head.info, fixed, 3, random_state=seed, **options).evoked
        for seed in range(report.options.trials)
    ]

    crowded = [
        simulate_dipoles(head.info, fixed, 8, random_state=seed, **options).evoked
        for seed in range(3)
    ]

    def median(function, *args, among=evokeds, **kwargs):
        calls = [partial(function, evoked, *args, **kwargs) for evoked in among]
        return np.median([seconds(call) for call in calls])

    rows = []
    for name, forward in (("fixed", fixed), ("free", head.forward)):
        few = report.options.peer_trials
        peer = median(mne.beamformer.rap_music, forward, cov, 3, among=evokeds[:few])
        rows.append([name, "``rap_music``", f"{peer:.1f} s", 1, "", ""])
        if HAVE_INVERTMEEG and name == "fixed":
            other = median(
                invertmeeg_ap, forward, cov, 3, among=evokeds[:1], n_orders=0
            )
            rows.append(
                [
                    name,
                    "invertmeeg's AP",
                    f"{other:.1f} s",
                    f"{peer / other:.1f}",
                    "",
                    "",
                ]
            )
        operator = make_ap_operator(head.info, forward, cov)
        for label, settings in SETTINGS.items():
            once = median(apply_ap, forward, cov, **settings)
            reused = median(apply_ap, operator, **settings)
            cells = [(f"{1e3 * t:.0f} ms", f"{peer / t:.0f}") for t in (once, reused)]
            rows.append([name, label, *cells[0], *cells[1]])
        eight = median(apply_ap, forward, cov, 8, among=crowded)
        rows.append([name, "eight sources, given", f"{eight:.1f} s", "", "", ""])
    report.table(
        "Three sources at 0 dB with correlation 0.5; medians over the data sets",
        [
            "Orientation",
            "Method",
            "One call",
            "Times faster",
            "With an operator",
            "Times faster",
        ],
        rows,
    )
    report.close()


if __name__ == "__main__":
    main()
