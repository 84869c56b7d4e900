"""One fit for a group: simulated people in the real heads, and halves of ``words``."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import ttest_1samp

from mne_altproj import apply_ap, apply_ap_joint
from mne_altproj._numerics.common.arrays import match, unit_rows
from mne_altproj.bids._measures import _signs

from ..common import Report, peak_bytes, rate, run_trials, seconds
from . import cases, data, measures
from .people import person
from .simulated_groups import N_HEADS, WINDOW, group

SIZES = (8, 20, 40)
TIMES = dict(zip(("tmin", "tmax"), WINDOW, strict=True))


def _fit(simulated):
    subjects = range(len(simulated.evokeds))
    return apply_ap_joint(
        simulated.evokeds, simulated.forwards, subjects=subjects, **TIMES
    )


def _described(fit):
    table = fit.to_data_frame()
    return {
        "pos": table.filter(like="_mni_").to_numpy(float) / 1e3,
        "radii": table["radius_95_mm"].to_numpy(float) / 1e3,
    }


def centre_trial(seed, n_people, n_shared, n_random):
    """Return the number of sources, and each true one's error and radius (mm)."""
    simulated = group(seed, n_people, n_shared, n_random)
    found = _described(_fit(simulated)[0])
    partners, errors = match(simulated.truth, found["pos"])
    radii = np.append(found["radii"], np.nan)[partners]
    return [len(found["pos"]), *1e3 * errors, *1e3 * radii]


def centres(report):
    """Add the errors from the population's centres, and the sources beyond them."""
    rows = []
    n = report.options.trials
    for n_shared, n_random in ((1, 0), (2, 0), (1, 1)):
        for n_people in SIZES:
            cell = n_people, n_shared, n_random
            found = run_trials(centre_trial, n, *cell, first=report.options.first)
            errors, radii = found[:, 1:].reshape(n, 2, -1).swapaxes(0, 1)
            is_found = np.isfinite(errors)
            rows.append(
                [
                    *cell,
                    rate(found[:, 0] == 0),
                    rate(found[:, 0] > n_shared),
                    measures.median(errors[is_found]),
                    rate((errors <= radii)[is_found]),
                    measures.median(radii[is_found]),
                ]
            )
    head = ["People", "Shared sources", "Of random sign", "Empty (%)", "Too many (%)"]
    head += ["MNI error (mm)", "Within the radius (%)", "Radius (mm)"]
    report.table(f"Simulated groups on the template, {n} a cell", head, rows)


def null_trial(seed, n_people):
    """Return whether people whose responses have random signs get a source."""
    return bool(_fit(group(seed, n_people, 0, 1 + seed % 2))[0])


def signs_trial(seed):
    """Return whether 12 amplitudes without a mean differ from zero, once aligned."""
    rng = np.random.default_rng(seed)
    ori = unit_rows(rng.normal(size=3) + rng.normal(0, 0.7, (12, 3)))
    amplitudes = rng.normal(size=12)
    ori *= np.sign(amplitudes)[:, None]  # a fit makes its own peak positive
    rows = pd.DataFrame(ori, columns=["ori_x", "ori_y", "ori_z"])
    signs = _signs(rows.assign(participant_id=range(12)))
    return ttest_1samp(signs * np.abs(amplitudes), 0).pvalue < 0.05


def nulls(report):
    """Add the rates of false positives."""
    n = report.options.null_trials
    first = report.options.first
    rows = [
        [
            f"A source in {x} people of random sign",
            n,
            rate(run_trials(null_trial, n, x, first=first)),
        ]
        for x in SIZES[:2]
    ]
    found = run_trials(signs_trial, 10 * n, first=first)
    rows.append(["The BIDS App's amplitudes: p < 0.05", len(found), rate(found)])
    report.table("False positives", ["Test", "Runs", "Rate (%)"], rows)


def halves_trial(seed, peak, n):
    """Return the fits of two random halves of the people of ``words``."""
    forward = data.template("words", 0.01).forward
    tmin, tmax = cases.WINDOWS[peak]
    found = []
    for people in np.random.default_rng(seed).permutation(20).reshape(2, -1):
        evokeds = [own[i] for own in data.words().values() for i in people]
        options = {"subjects": [*people, *people], "tmin": tmin, "tmax": tmax}
        found.append(
            _described(apply_ap_joint(evokeds, forward, None, n, **options)[0])
        )
    return found


def halves(report):
    """Add how well two halves of a real group agree."""
    rows = []
    n_splits = report.options.splits
    for peak in ("P1", "N170"):
        for n in ("auto", 2):
            pairs = run_trials(
                halves_trial, n_splits, peak, n, first=report.options.first
            )
            radii = np.concatenate([measures.radii(x) for x in pairs.ravel()])
            rows.append(
                [
                    peak,
                    n,
                    rate([not len(x["pos"]) for x in pairs.ravel()]),
                    measures.median([measures.apart(*x) for x in pairs]),
                    rate([x for pair in pairs for x in measures.agree(*pair)]),
                    measures.median(radii),
                ]
            )
    head = ["Response", "Sources", "Empty (%)", "Distance (mm)"]
    head += ["Within the radii (%)", "Radius (mm)"]
    report.table(f"Halves of ``words``: {n_splits} random splits", head, rows)


def cost(report):
    """Add the time and memory, beside those of fitting each person."""
    rows = []
    for n_people in (10, 20, 40):
        simulated = group(report.options.first, n_people, 2)
        inputs = list(zip(simulated.evokeds, simulated.forwards, strict=True))
        singles = [partial(apply_ap, *x, **TIMES) for x in inputs]
        together = partial(_fit, simulated)
        time = seconds(together, 3)
        ratio = time / sum(map(seconds, singles))
        memory = peak_bytes(together)
        each = memory / peak_bytes(singles[0])
        rows.append(
            [
                n_people,
                f"{time:.1f}",
                f"{ratio:.2f}",
                f"{memory / 1e6:.0f}",
                f"{each:.1f}",
            ]
        )
    head = [
        "People",
        "Time (s)",
        "Over all single fits'",
        "Memory (MB)",
        "Over one fit's",
    ]
    report.table("The cost of a group's fit", head, rows)


TABLES = {"centres": centres, "nulls": nulls, "halves": halves, "cost": cost}


def main() -> None:
    """Run the benchmark."""
    more = {"--only": {"nargs": "+", "choices": TABLES, "help": "some tables"}}
    sizes = {"trials": 60, "null_trials": 300, "splits": 20, "first": 10_000}
    report = Report("real.groups", __doc__, more, **sizes)
    if report.options.save and report.options.only:
        raise SystemExit("Only all tables together are saved. Leave out --save.")
    for number in range(1, N_HEADS + 1):  # or both workers would build them
        person(number).forwards  # noqa: B018
    for name in report.options.only or TABLES:
        TABLES[name](report)
    report.close()


if __name__ == "__main__":
    main()
