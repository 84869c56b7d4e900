"""How often the count is right, in low-passed noise with the audvis covariance."""

from functools import cache
from itertools import product

import mne
import numpy as np

from mne_altproj import apply_ap, datasets, make_ap_operator
from mne_altproj.simulation import localization_error, move_head, simulate_dipoles

from .common import AUDITORY, TILT, Report, mean_se, run_trials
from .peers import whitened

# 100 ms at the recording's 600 Hz, which holds about eight independent samples.
N_TIMES, LOWPASS = 61, 40
MOST = 8


@cache
def forward_of(tilted):
    """Return the fixed forward of the audvis subject's cortex."""
    head = datasets.load_audvis_head(source_space="cortex")
    forward = head.forward
    if tilted:
        info = move_head(head.info, **TILT)
        forward = mne.make_forward_solution(info, head.trans, forward["src"], head.bem)
    return mne.convert_forward_solution(forward, force_fixed=True)


@cache
def setup(orientation):
    """Return the recording's info and covariance, and an operator for its cortex."""
    evoked, free, cov = datasets.load_audvis(source_space="cortex")
    forward = forward_of(False) if orientation == "fixed" else free
    return evoked.info, cov, make_ap_operator(evoked.info, forward, cov)


def information_criteria(white):
    """Return Wax and Kailath's AIC and MDL counts, from the data's eigenvalues."""
    n, p = max(white.shape), min(white.shape)
    values = np.linalg.svd(white, compute_uv=False) ** 2
    counts = np.arange(MOST + 1)
    tails = [values[k:] for k in counts]
    misfit = n * np.array([len(x) * np.log(x.mean()) - np.log(x).sum() for x in tails])
    free = counts * (2 * p - counts + 1)
    return (misfit + free).argmin(), (misfit + free * np.log(n) / 2).argmin()


def trial(seed, orientation, snr, tilted, correlation, n):
    """Return our count, AIC's and MDL's."""
    info, cov, op = setup(orientation)
    evoked = simulate_dipoles(
        info,
        forward_of(tilted),
        n,
        correlation=correlation,
        snr=snr,
        n_times=N_TIMES,
        noise_cov=cov,
        lowpass=LOWPASS,
        equal="field",
        random_state=np.random.default_rng([seed, n]),
    ).evoked
    return len(apply_ap(evoked, op)), *information_criteria(whitened(evoked, op))


def main() -> None:
    """Run the benchmark."""
    report = Report("count", __doc__, trials=25, noise_trials=200)
    rows = []
    for orientation in ("fixed", "free"):
        found = run_trials(
            trial, report.options.noise_trials, orientation, 0, False, 0, 0
        )
        rows.append([orientation, *(mean_se(x == 0, 1, 100) for x in found.T)])
    report.table(
        f"Pure noise: trials with no source (%), of {report.options.noise_trials}",
        ["Orientation", "``apply_ap``", "AIC", "MDL"],
        rows,
    )
    rows, counts = [], np.arange(1, 5)
    cases = [
        *product(["fixed"], [0], [False, True], [0, 0.9, 1]),
        ("fixed", 20, True, 0.5),
    ]
    for case in [*cases, ("free", 0, True, 0.5)]:
        found = np.array(
            [run_trials(trial, report.options.trials, *case, n) for n in counts]
        )
        off = found - counts[:, None, None]
        each = [f"{100 * np.mean(x == 0):.0f}" for x in off[..., 0]]
        right = [mean_se(off[..., i] == 0, 0, 100) for i in range(3)]
        cell = [*case[:2], "2°" if case[2] else "none", case[3]]
        rows.append(
            [
                *cell,
                *each,
                right[0],
                f"{100 * np.mean(off[..., 0] > 0):.0f}",
                *right[1:],
            ]
        )
    report.table(
        f"Right counts (%), in {report.options.trials} trials of each number",
        [
            "Orientation",
            "SNR (dB)",
            "Tilt",
            "Correlation",
            *counts,
            "All",
            "Too many",
            "AIC",
            "MDL",
        ],
        rows,
    )
    evoked, forward, cov = datasets.load_audvis()
    before, after = (
        apply_ap(evoked.copy().crop(*window), forward, cov)
        for window in ((-0.15, -0.05), (0.05, 0.15))
    )
    right, left = 1e3 * localization_error(AUDITORY, after)
    report.text(
        f"On ``Right Auditory`` (real MEG, 5 mm grid), -150 to -50 ms gives "
        f"{len(before)} sources and 50 to 150 ms gives {len(after)}. Two of those lie "
        f"{right:.1f} and {left:.1f} mm from the right and left auditory cortices."
    )
    report.close()


if __name__ == "__main__":
    main()
