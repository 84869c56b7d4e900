"""Section 4.1 of the AP paper: localization under ten registration errors."""

import matplotlib.pyplot as plt
import numpy as np

from mne_altproj import apply_ap, apply_rap
from mne_altproj._drawing.style import color
from mne_altproj.simulation import localization_error, simulate_dipoles

from .common import TILT, Report, mean_se, moved_forward, operator, run_trials, template

# The paper's x axis points to the front and its y axis to the left.
ERRORS = {
    "1 mm back": {"translation": (0, -0.001, 0)},
    "2 mm back": {"translation": (0, -0.002, 0)},
    "1° tilt right": {"rotation": (0, 1, 0)},
    "2° tilt right": TILT,
    "1 mm up": {"translation": (0, 0, 0.001)},
    "2 mm up": {"translation": (0, 0, 0.002)},
    "1° nod up": {"rotation": (1, 0, 0)},
    "2° nod up": {"rotation": (2, 0, 0)},
    "1 mm right": {"translation": (0.001, 0, 0)},
    "2 mm right": {"translation": (0.002, 0, 0)},
}
CORRELATIONS = (0.1, 0.5, 0.9, 1)
# Each method's call, and the mean error (mm) that the paper gives for it.
METHODS = {
    "AP, pairs": (apply_ap, {"model_error": 0}, "none"),
    "AP, single": (apply_ap, {"search": "single"}, 10),
    "RAP-MUSIC": (apply_rap, {"method": "music"}, 13.77),
    "TRAP-MUSIC": (apply_rap, {"method": "trap"}, 13.76),
    "RAP beamformer": (apply_rap, {"method": "beamformer"}, 17.7),
}
EXTENSIONS = [
    ("neuromag", "fixed", 3),
    ("neuromag", "fixed", 4),
    ("neuromag", "free", 2),
    ("eeg", "fixed", 2),
]


def trial(seed, move, sensors="neuromag", orientation="fixed", n=2, rhos=CORRELATIONS):
    """Return the error (mm) of each method at each correlation."""
    info = template(sensors)[0].info
    forward = moved_forward(sensors, **move)
    op = operator(orientation, sensors)
    errors = []
    for i, rho in enumerate(rhos):
        rng = np.random.default_rng([seed, i])
        sim = simulate_dipoles(info, forward, n, correlation=rho, random_state=rng)
        fits = (
            f(sim.evoked, op, n_dipoles=n, reduce_rank=False, **how)
            for f, how, _ in METHODS.values()
        )
        errors.append([1e3 * localization_error(sim.dipoles, f).mean() for f in fits])
    return errors


def draw(errors):
    """Draw errors of shape (registration errors, trials, correlations, methods)."""
    fig, axes = plt.subplots(1, 4, figsize=(11, 4), sharey=True, layout="constrained")
    means = errors.mean(axis=1)
    ses = errors.std(axis=1, ddof=1) / errors.shape[1] ** 0.5
    for i, (ax, rho) in enumerate(zip(axes, CORRELATIONS, strict=True)):
        for j, name in enumerate(METHODS):
            style = {"fmt": "osD^v"[j], "color": color(j), "label": name, "ms": 4}
            ax.errorbar(
                np.arange(10) + (j - 2) / 8, means[:, i, j], ses[:, i, j], **style
            )
        ax.set_xticks(range(10), ERRORS, rotation=90)
        ax.set_title(f"Correlation {rho}")
    axes[0].set(ylabel="Mean error ± SE (mm)", ylim=0)
    axes[0].legend()
    return fig


def main() -> None:
    """Run the benchmark; ``--trials 1000`` is the paper's number."""
    report = Report("ap_simulation", __doc__, trials=200, extra_trials=30)
    n = report.options.trials
    errors = []
    for i, move in enumerate(ERRORS.values()):
        moved_forward("neuromag", **move)
        errors.append(run_trials(trial, n, move, first=i * n))
    errors = np.array(errors)
    report.table(
        f"Mean error (mm) of two sources over the ten errors, {n} trials a cell",
        ["Method", *(f"Correlation {rho}" for rho in CORRELATIONS), "All", "Paper"],
        [
            [
                name,
                *(mean_se(errors[:, :, i, j]) for i in range(4)),
                mean_se(errors[..., j]),
                paper,
            ]
            for j, (name, (*_, paper)) in enumerate(METHODS.items())
        ],
    )
    report.figure(draw(errors), "ap_simulation", "Error of five methods in each cell")
    rows = []
    n = report.options.extra_trials
    for case in EXTENSIONS:
        moved_forward(case[0], **TILT)
        found = run_trials(trial, n, TILT, *case, (0.5, 1))
        rows += [
            [*case, rho, *map(mean_se, found[:, i].T)] for i, rho in enumerate((0.5, 1))
        ]
    report.table(
        f"Mean error (mm) beyond the paper, with a 2° tilt, {n} trials a cell",
        ["Sensors", "Orientation", "Sources", "Correlation", *METHODS],
        rows,
    )
    report.close()


if __name__ == "__main__":
    main()
