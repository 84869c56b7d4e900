"""Patches and activity indices on real recordings, beside dipoles."""

import sys
from functools import partial

import numpy as np

from mne_altproj import make_rrmai_map

from ..common import AUDITORY, Report, rate, seconds
from . import cases, measures, tables
from .methods import OURS, SIBLINGS, Results
from .tables import HAND, SIDES, distances_from, has_source

PATCHES, INDICES = SIBLINGS
# A source's power along its topography, over the noise's in one sample.
POWERS = (3, 10, 30, 100)
N_TIMED = 20


def generators(report, methods, half):
    """Add the responses whose generators are known, and the patches' areas."""
    known = {
        f"``sep``, {window}: the hand area": (
            ("response", "sep", None, window),
            HAND / 1e3,
        )
        for window in ("N20", "15 to 35 ms", "15 to 45 ms")
    }
    for ear in SIDES:
        name = "audvis", (f"{ear} Auditory",), "meg", 0.005
        known[f"{ear} ear: the right and left cortex"] = name, AUDITORY
    rows = []
    for title, (name, targets) in known.items():
        found = {method: results([name])[0] for method, results in methods.items()}
        patches = found[PATCHES]
        apart = np.linalg.norm(
            measures.places(patches)[:, None] / 1e3 - targets, axis=2
        )
        nearest = dict.fromkeys(apart.argmin(axis=0)) if len(apart) else []
        areas = ["{:.1f} to {:.1f}".format(*patches["areas"][i]) for i in nearest]
        distances = (distances_from(x, targets) for x in found.values())
        rows.append([title, *distances, ", ".join(areas)])
    head = ["", *methods, "Area (cm²)"]
    report.table("Distances from known generators (mm)", head, rows)


def false_excess(report, methods, half):
    """Add the sweep of two covariances of one state."""
    results = methods[INDICES]
    seeds = half.seeds(report.options.noise_trials)
    cells = {"**All**": seeds}
    for factor, levels in cases.COVARIANCE_FACTORS.items():
        for level in levels:
            name = level if isinstance(level, str) else ", ".join(map(str, level))
            name = tables.level_name(level) if "Hz" in factor else name
            cells[f"{factor}: {name}"] = [
                x
                for x in seeds
                if cases.noise_levels(x, cases.COVARIANCE_FACTORS)[factor] == level
            ]
    rows = [
        [title, len(own), rate(has_source(results(("covariances", x) for x in own)))]
        for title, own in cells.items()
    ]
    title = "``apply_rrmai`` with ``data_cov``: two covariances of one state"
    report.table(title, ["", "Runs", "Fits with a source (%)"], rows)


def _are_within(found):
    """Return whether each true source that has a dipole lies within its radius."""
    errors = np.concatenate([measures.dipole_errors(x) for x in found])
    radii = np.concatenate([measures.radii(x) for x in found])
    return (errors <= radii)[np.isfinite(errors)]


def true_excess(report, methods, half):
    """Add how strong a source in the data's covariance must be."""
    rows = []
    seeds = half.seeds(report.options.covariance_trials)
    for power in POWERS:
        found = methods[INDICES](("covariances", seed, power) for seed in seeds)
        is_found = [measures.errors(x)[0] < measures.TRUE for x in found]
        has_more = [len(x["pos"]) > 1 for x in found]
        rows.append([power, *map(rate, (is_found, has_more, _are_within(found)))])
    head = ["Power over the noise's", "Found (%)", "With a further source (%)"]
    head += ["Within the radius (%)"]
    report.table(f"The same with one source, {len(seeds)} runs", head, rows)


def _slowdown(case):
    """Return the time of a map with the automatic count, over one with the true."""
    inputs = case.inst.info, case.forward, case.cov
    call = partial(make_rrmai_map, *inputs, data_cov=case.data_cov)
    return seconds(call, 3) / seconds(partial(call, n_dipoles=len(case.truth)), 3)


def counts(report, methods, half):
    """Add the count from covariances in real heads, and its time."""
    rows = []
    seeds = half.seeds(report.options.trials // 2)
    for n in range(1, 5):
        names = [("induced", i, x) for x in seeds for i in half.heads if 1 + x % 4 == n]
        found = methods[INDICES](names)
        slowdowns = [_slowdown(cases.induced(*x[1:])) for x in names[:N_TIMED]]
        rows.append(
            [
                n,
                len(names),
                rate([len(x["pos"]) == n for x in found]),
                measures.median(np.concatenate([measures.errors(x) for x in found])),
                rate(_are_within(found)),
                f"{np.median(slowdowns):.1f}; {max(slowdowns):.1f}",
            ]
        )
    head = [
        "Sources",
        "Runs",
        "Number right (%)",
        "Error (mm)",
        "Within the radius (%)",
    ]
    head += ["A map's time over that with the number: median; most"]
    report.table("``data_cov`` with sources in real heads, on the template", head, rows)


TABLES = {
    "false_sources": partial(tables.false_sources, detailed=SIBLINGS),
    "empty_fits": tables.empty_fits,
    "retests": tables.retests,
    "generators": generators,
    "true_centres": partial(tables.true_centres, models=["template"]),
    "false_excess": false_excess,
    "true_excess": true_excess,
    "counts": counts,
}


def main() -> None:
    """Run the benchmark."""
    more = {
        "--design": {"action": "store_true", "help": "use the design half"},
        "--only": {"nargs": "+", "choices": TABLES, "help": "some tables"},
    }
    sizes = {"trials": 48, "noise_trials": 600, "covariance_trials": 100}
    report = Report("real.compared", __doc__, more, **sizes)
    options = report.options
    if options.save and (options.design or options.only):
        sys.exit("Only the whole of the published half is saved. Leave out --save.")
    methods = {"``apply_ap``": Results(OURS)} | {x: Results(x) for x in SIBLINGS}
    half = tables.DESIGN if options.design else tables.PUBLISHED
    for name in options.only or TABLES:
        TABLES[name](report, methods, half)
    report.close()


if __name__ == "__main__":
    main()
