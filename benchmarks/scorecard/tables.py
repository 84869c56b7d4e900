"""The scorecard's tables, from the results of each version on the same trials."""

from itertools import product

import numpy as np
from scipy.stats import binomtest

from mne_altproj.simulation import localization_error

from ..common import mean_se, rate
from .heads import SETTINGS
from .scoring import key_of
from .trials import GAIN_ERRORS, KINDS, REAL_KINDS, SWEEP, WIDESPREAD_KINDS

# In m. A source that is farther than this from its dipole was not found.
FOUND = 0.015
# A difference between two versions is marked below this p-value (McNemar's test).
MARKED = 0.05
REAL = {"real-average": "as an average", "real-epochs": "as epochs"}


def errors(result):
    """Return each true source's distance from its dipole; infinite if it has none."""
    found = localization_error(result["truth"], result["pos"])
    return np.nan_to_num(found, nan=np.inf)


def is_right(result):
    """Return whether the number of sources and all their places are right."""
    same = len(result["pos"]) == len(result["truth"])
    return same and bool((errors(result) < FOUND).all())


def from_centres(result):
    """Return a result whose truth is the sources' own centres."""
    return result | {"truth": result["centres"]}


def sweep_kind(snr, gain_error):
    """Return the name of a kind of exact points."""
    return f"points@{snr}@{gain_error}"


def select(results, trials, wheres, kinds):
    """Return one version's results for some settings and kinds."""
    return [results[key_of(*x)] for x in trials if x[0] in wheres and x[1] in kinds]


def check_same(versions, trials):
    """Refuse results that are not of the same trials."""
    for key in (key_of(*trial) for trial in trials):
        first, *others = (results[key]["truth"] for results in versions.values())
        if any(truth != first for truth in others):
            raise ValueError(f"Trial {key} differs between the versions.")


def compared(columns):
    """Format each version's rate, and mark those that differ from the first's."""
    cells = [rate(column) for column in columns]
    for i, column in enumerate(columns[1:], start=1):
        change = np.subtract(column, columns[0], dtype=int)
        n_better = int(np.sum(change > 0))
        n_changed = np.count_nonzero(change)
        if n_changed and binomtest(n_better, n_changed).pvalue < MARKED:
            cells[i] += " ▲" if 2 * n_better > n_changed else " ▼"
    return cells


def right_rows(versions, trials, cells):
    """Return a row for each cell (label, settings, kinds) that has trials."""
    rows = []
    for label, wheres, kinds in cells:
        found = [select(x, trials, wheres, kinds) for x in versions.values()]
        if found[0]:
            outcomes = [list(map(is_right, results)) for results in found]
            rows.append([*label, len(found[0]), *compared(outcomes)])
    return rows


def accuracy(report, versions, trials):
    """Add the tables of right trials."""
    names = list(versions)
    cells = []
    for where, title in SETTINGS.items():
        cells += [([title, x.title], [where], [kind]) for kind, x in KINDS.items()]
        # Pure noise has more trials than the other kinds, and would weigh too much.
        cells.append(([title, "**All with a source**"], [where], list(KINDS)[1:]))
    for (where, form), (kind, x) in product(REAL.items(), REAL_KINDS.items()):
        cells.append(([f"Real noise, {form}", x.title], [where], [kind]))
    report.table(
        "Trials that are right (%), with the 95% confidence interval",
        ["Setting", "Kind", "Trials", *names],
        right_rows(versions, trials, cells),
    )
    cells = [
        ([title, f"{error:.0%}", snr], [where], [sweep_kind(snr, error)])
        for (where, title), error, snr in product(SETTINGS.items(), GAIN_ERRORS, SWEEP)
    ]
    report.table(
        "Two to five exact synchronous points: trials that are right (%)",
        ["Setting", "Gain error", "SNR (dB)", "Trials", *names],
        right_rows(versions, trials, cells),
    )


def _radii(results):
    """Return the radius and the error of each dipole that is paired with a source."""
    pairs = [
        pair
        for x in results
        for pair in zip(
            x["radii"], localization_error(x["pos"], x["truth"]), strict=True
        )
    ]
    pairs = np.reshape(pairs, (-1, 2))
    return pairs[np.isfinite(pairs).all(axis=1)].T


def _summary(results, synchronous):
    radii, distances = _radii(map(from_centres, results))
    right = np.array([is_right(x) for x in results])
    warned = np.array([bool(x["failed"]) for x in results])
    found = [error < FOUND for x in synchronous for error in errors(x)]
    return {
        "Right, from the true centres (%)": rate(
            [is_right(from_centres(x)) for x in results]
        ),
        "Median error from the centre (mm)": f"{1e3 * np.median(distances):.1f}",
        "Unequal synchronous sources found (%)": rate(found),
        "True centres within ``radius_95_mm`` (%)": rate(distances <= radii),
        "Median radius (mm)": f"{1e3 * np.median(radii):.1f}" if len(radii) else "n/a",
        "Wrong with no warning (%)": rate(~right & ~warned),
        "Right with a warning (%)": rate(right & warned),
        "Mean time (s)": f"{np.mean([x['seconds'] for x in results]):.2f}",
    }


def summary(report, versions, trials):
    """Add the table of error bars, warnings and time."""
    rows = []
    for where, title in SETTINGS.items():
        kinds = list(KINDS)[1:], ["synchronous"]
        found = [
            [select(x, trials, [where], k) for k in kinds] for x in versions.values()
        ]
        if found[0][0]:
            columns = [_summary(*x) for x in found]
            rows += [[title, key, *(x[key] for x in columns)] for key in columns[0]]
            peaks = (f"{x['memory'][where]:.1f}" for x in versions.values())
            rows.append([title, "Peak memory for five (lead fields)", *peaks])
    report.table("Over all kinds with a source", ["Setting", "", *versions], rows)


def widespread(report, versions, trials):
    """Add the table of responses with a widespread part."""
    rows = []
    for (where, title), (name, kind) in product(
        SETTINGS.items(), WIDESPREAD_KINDS.items()
    ):
        found = [select(x, trials, [where], [name]) for x in versions.values()]
        if found[0]:
            right = [[is_right(from_centres(x)) for x in own] for own in found]
            said = [x["widespread"] for x in found[-1] if x["pos"]]
            rows.append([title, kind.title, *compared(right), mean_se(said, 0, 100)])
    report.table(
        "With a widespread part: trials that are right (%), from the true centres",
        ["Setting", "Kind", *versions, "``widespread_fraction`` (%)"],
        rows,
    )
