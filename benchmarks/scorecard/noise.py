"""The default call without a covariance, in 1/f noise and in real noise."""

from itertools import product
from pathlib import Path

import numpy as np

from ..common import Report, mean_se, rate
from . import ongoing
from .scoring import default_call, package_cache, score_all
from .tables import compared, errors, is_right, select
from .trials import PUBLISHED

SETTINGS = {"meg": "MEG", "eeg64": "64 electrodes", "visual": "Real noise"}
# The numbers of epochs without a source, and with some. The recording has 77, of which
# an independent covariance needs most.
NOISE = {"meg": (5, 10, 30, 100), "eeg64": (5, 10, 30, 100), "visual": (5, 10, 30, 77)}
SOURCES = {"meg": (30, 100), "eeg64": (30, 100), "visual": (30,)}
# The epochs behind an average, and those of a very long recording.
AVERAGED = 30
MANY = 2000


def false_sources(report, results_of):
    """Add the table of runs in pure noise."""
    rows = []
    for where, title in SETTINGS.items():
        cells = [(f"{n} epochs", f"epochs@{n}") for n in NOISE[where]]
        cells += [(f"{MANY} epochs", f"epochs@{MANY}")] * (where == "eeg64")
        for has, kind in [*cells, ("An average", f"average@{AVERAGED}")]:
            found = results_of(where, f"{kind}@nothing", report.options.noise_trials)
            rates = (rate([bool(x[key]) for x in found]) for key in ("pos", "failed"))
            rows.append([title, has, *rates])
    report.table(
        f"Pure noise, {report.options.noise_trials} runs each, with the 95% confidence "
        "interval",
        ["Setting", "Input", "A false source (%)", "Any warning (%)"],
        rows,
    )


def from_epochs(report, results_of):
    """Add the table of epochs alone, beside the same with an independent covariance."""
    rows = []
    n_trials = report.options.trials
    for where, title in SETTINGS.items():
        for n in SOURCES[where]:
            kinds = (f"{has}@{n}@mixed" for has in ("covariance", "epochs"))
            right = [list(map(is_right, results_of(where, x, n_trials))) for x in kinds]
            change = mean_se(np.subtract(right[1], right[0], dtype=int), 0, 100)
            rows.append([title, n, *compared(right), change])
    report.table(
        f"One to five sources, {n_trials} runs each: those that are right (%)",
        ["Setting", "Epochs", "Independent covariance", "Epochs alone", "Difference"],
        rows,
    )


def from_average(report, results_of):
    """Add the table of an average alone, beside its epochs."""
    rows = []
    n_trials = report.options.trials
    for (where, title), has in product(SETTINGS.items(), ("epochs", "average")):
        found = results_of(where, f"{has}@{AVERAGED}@clear", n_trials)
        distances = np.concatenate([errors(x) for x in found])
        error = mean_se(distances[np.isfinite(distances)], 1, 1e3)
        warned = rate([bool(x["failed"]) for x in found])
        rows.append(
            [title, f"The {has}", rate(list(map(is_right, found))), error, warned]
        )
    report.table(
        f"Two clear sources in {AVERAGED} epochs, {n_trials} runs each",
        ["Setting", "Input", "Right (%)", "Error (mm)", "Any warning (%)"],
        rows,
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("scorecard.noise", __doc__, trials=100, noise_trials=200)
    path = package_cache(Path(ongoing.__file__))

    def results_of(where, kind, n):
        trials = [(where, kind, PUBLISHED + i) for i in range(n)]
        results = score_all(default_call, trials, path, ongoing.make_trial)
        return select(results, trials, [where], [kind])

    for table in (from_average, from_epochs, false_sources):
        table(report, results_of)
    report.close()


if __name__ == "__main__":
    main()
