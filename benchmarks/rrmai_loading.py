"""How the error of the activity index depends on ``reg``."""

import numpy as np

from mne_altproj import apply_rrmai, datasets, make_ap_operator
from mne_altproj.simulation import localization_error

from .common import AUDITORY, Report, mean_se, operator, run_trials
from .rrmai_cortex import simulate

LOADINGS = (0.05, 0.3, 1, 3, 10, 30, 100)
# Each case's layout, correlation, SNR (dB), samples, low-pass (Hz) and fitted count.
CASES = {
    "Close, -20 dB, 300 samples": ("close", 0, -20, 300, None, 3),
    "Close, 0 dB, 300 samples": ("close", 0, 0, 300, None, 3),
    "Distant, correlated, 0 dB, 100 low-passed samples": (
        "distant",
        0.9,
        0,
        100,
        40,
        3,
    ),
    "Two of three distant sources, 10 dB, 3,000 samples": (
        "distant",
        0,
        10,
        3000,
        None,
        2,
    ),
}


def trial(seed, layout, correlation, snr, n_times, lowpass, n):
    """Return the error (mm) at each loading."""
    sim = simulate(seed, layout, correlation, snr, n_times, lowpass=lowpass)
    op = operator("fixed")
    fits = (apply_rrmai(sim.evoked, op, n_dipoles=n, reg=reg) for reg in LOADINGS)
    return [1e3 * np.nanmean(localization_error(sim.dipoles, fit)) for fit in fits]


def main() -> None:
    """Run the benchmark."""
    report = Report("rrmai_loading", __doc__, trials=12)
    n = report.options.trials
    rows = [
        [name, *map(mean_se, run_trials(trial, n, *case, first=1000).T)]
        for name, case in CASES.items()
    ]
    evoked, forward, cov = datasets.load_audvis()
    op = make_ap_operator(evoked.crop(0.05, 0.15).info, forward, cov)
    fits = (apply_rrmai(evoked, op, n_dipoles=2, reg=reg) for reg in LOADINGS)
    errors = [f"{1e3 * localization_error(AUDITORY, fit).mean():.1f}" for fit in fits]
    report.table(
        f"Mean error (mm) at each ``reg``, {n} trials a row",
        ["Data", *LOADINGS],
        [*rows, ["``Right Auditory``, MEG, 50 to 150 ms", *errors]],
    )
    report.close()


if __name__ == "__main__":
    main()
