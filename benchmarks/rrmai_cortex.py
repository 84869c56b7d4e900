"""Activity indices over a whole cortex, beside AP and MNE's LCMV index."""

from itertools import product

import mne
import numpy as np

from mne_altproj import apply_ap, apply_rrmai
from mne_altproj.simulation import localization_error, simulate_dipoles

from .common import Report, mean_se, operator, rate, run_trials, template

N_TIMES = 300
# In m. Close sources lie this far from the first, and distant ones farther apart.
CLOSE = (0.005, 0.015)
DISTANT = 0.05
# In m. A peak of MNE's map is the highest point within this distance.
PEAK = 0.01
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


def simulate(seed, layout, correlation, snr, n_times=N_TIMES, **options):
    """Simulate three sources with equally strong fields."""
    head, fixed = template()
    rng = np.random.default_rng(seed)
    sources = 3
    if layout == "close":
        pos = fixed["source_rr"]
        first = rng.integers(len(pos))
        apart = np.linalg.norm(pos - pos[first], axis=1)
        around = np.flatnonzero((apart > CLOSE[0]) & (apart < CLOSE[1]))
        sources = [first, *rng.choice(around, 2, replace=False)]
    options |= {"correlation": correlation, "snr": snr, "n_times": n_times}
    return simulate_dipoles(
        head.info,
        fixed,
        sources,
        equal="field",
        min_distance=DISTANT,
        random_state=rng,
        **options,
    )


def covariance(evoked):
    """Return the covariance of an evoked's samples."""
    n = len(evoked.times)
    return mne.Covariance(evoked.data @ evoked.data.T / n, evoked.ch_names, [], [], n)


def lcmv(sim, forward):
    """Return MNE's filter for the neural activity index."""
    pick = None if mne.forward.is_fixed_orient(forward) else "max-power"
    return mne.beamformer.make_lcmv(
        sim.evoked.info,
        forward,
        covariance(sim.evoked),
        noise_cov=sim.noise_cov,
        weight_norm="nai",
        pick_ori=pick,
        rank="full",
    )


def lcmv_peaks(sim):
    """Return the three highest peaks of MNE's map."""
    forward = template()[1]
    stc = mne.beamformer.apply_lcmv(sim.evoked, lcmv(sim, forward))
    power = np.sum(stc.data**2, axis=1)
    pos = forward["source_rr"]
    peaks = []
    for _ in range(3):
        peaks.append(pos[power.argmax()])
        power[np.linalg.norm(pos - peaks[-1], axis=1) < PEAK] = 0
    return np.array(peaks)


def trial(seed, *cell):
    """Return the errors (mm), whether the index resolves all, and if AP is silent."""
    sim = simulate(seed, *cell)
    op = operator("fixed")
    fits = [
        apply_rrmai(sim.evoked, op, n_dipoles=3),
        apply_rrmai(sim.evoked, op, n_dipoles=3, index="mai"),
        apply_ap(sim.evoked, op, n_dipoles=3),
        apply_ap(sim.evoked, op, n_dipoles=3, model_error=0),
    ]
    resolved = fits[0].parameters["n_unresolved"] == 0
    passed = fits[2].checks["passed"].all()
    fits.append(lcmv_peaks(sim))
    fits.append(3 * list(apply_ap(sim.evoked, op, n_dipoles=1)))
    errors = [1e3 * localization_error(sim.dipoles, fit).mean() for fit in fits]
    return [*errors, resolved, passed]


def loading_trial(seed, layout, correlation, snr, n_times, lowpass, n):
    """Return the error (mm) at each loading."""
    sim = simulate(seed, layout, correlation, snr, n_times, lowpass=lowpass)
    op = operator("fixed")
    fits = (apply_rrmai(sim.evoked, op, n_dipoles=n, reg=reg) for reg in LOADINGS)
    return [1e3 * np.nanmean(localization_error(sim.dipoles, fit)) for fit in fits]


def loading(report):
    """Add the table of errors at each ``reg``."""
    n = report.options.trials
    report.table(
        f"Mean error (mm) at each ``reg``, {n} trials a row",
        ["Data", *LOADINGS],
        [
            [name, *map(mean_se, run_trials(loading_trial, n, *case, first=1000).T)]
            for name, case in CASES.items()
        ],
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("rrmai_cortex", __doc__, trials=30)
    n = report.options.trials
    errors = []
    silent = []
    close = product(["close"], (0, 0.9), (-22, -18, -14, -10))
    for cell in [*close, *product(["distant"], (0, 0.9), [-20])]:
        *found, resolved, passed = run_trials(trial, n, *cell).T
        errors.append([*cell, *map(mean_se, found)])
        error = mean_se(found[2][passed == 1]) if passed.sum() > 1 else "n/a"
        silent.append([*cell, rate(resolved), rate(passed), error])
    head = ["Sources", "Correlation", "SNR (dB)"]
    methods = ["``apply_rrmai``", "MAI", "``apply_ap``", "``model_error=0``"]
    report.table(
        "Mean error (mm) of three sources: 20,484 fixed locations, 306 channels, "
        f"{N_TIMES} samples, {n} trials a cell",
        [*head, *methods, "MNE's LCMV", "One dipole repeated"],
        errors,
    )
    report.table(
        "Warnings in the same trials",
        [
            *head,
            "``apply_rrmai`` resolves all (%)",
            "``apply_ap`` gives none (%)",
            "Its error then (mm)",
        ],
        silent,
    )
    loading(report)
    report.close()


if __name__ == "__main__":
    main()
