"""The benchmark's tables. ``methods`` has each method's ``Results`` by its name."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from ..common import AUDITORY, mean_se, rate
from ..scorecard.tables import is_right
from . import measures
from .cases import NOISE_FACTORS, NOISE_INPUTS, noise_levels
from .measures import apart, median, places
from .methods import RIVALS

CONDITIONS = ("word", "nonword")
SIDES = ("Left", "Right")
# In mm. A source that moves less than this has stayed.
STAYS = 15
# In MNI mm. The left hand area, and where the back of the head begins.
HAND = np.array([[-38, -26, 52]])
POSTERIOR = -40
N_SPLITS = 10


@dataclass(frozen=True)
class Half:
    """The people, heads and seeds that the method is designed on, or the others."""

    people: range
    heads: range
    first_seed: int

    def seeds(self, n):
        """Return so many seeds."""
        return range(self.first_seed, self.first_seed + n)

    def words(self, peak, condition, change=None):
        """Return the names of each person's response."""
        return [
            ("response", "words", (condition, (i,)), peak, change) for i in self.people
        ]

    def both(self, peak, change=None):
        """Return the names of each person's responses in both conditions."""
        return [x for kind in CONDITIONS for x in self.words(peak, kind, change)]


DESIGN = Half(range(10), range(1, 6), 0)
PUBLISHED = Half(range(10, 20), range(6, 11), 10_000)
EVERYONE = Half(range(20), range(1, 11), 10_000)


def _ours(methods):
    """Leave out the rivals, which always answer and have no radius."""
    return {name: x for name, x in methods.items() if name not in RIVALS}


def has_source(results):
    """Return whether each of some fits has a source."""
    return [bool(x["pos"]) for x in results]


def false_sources(report, methods, half, detailed=None):
    """Add the sweep of real noise, and each factor for all methods or some."""
    methods = _ours(methods)
    seeds = half.seeds(report.options.noise_trials)
    cells = {"**All**": [("noise", *x) for x in product(NOISE_INPUTS, seeds)]}
    cells["Baselines of ``words``"] = [
        ("baseline", *x) for x in product(CONDITIONS, half.people)
    ]
    rows = [
        [title, *(rate(has_source(x(names))) for x in methods.values())]
        for title, names in cells.items()
    ]
    report.table("Fits with a source in real noise (%)", ["", *methods], rows)
    for name in detailed or methods:
        results = methods[name]
        rows = []
        for factor, levels in NOISE_FACTORS.items():
            for level in levels:
                own = [x for x in seeds if noise_levels(x)[factor] == level]
                found = (results(("noise", x, i) for i in own) for x in NOISE_INPUTS)
                rates = (rate(has_source(x)) for x in found)
                rows.append([f"{factor}: {level_name(level)}", len(own), *rates])
        head = ["", "Runs", *(x.capitalize() for x in NOISE_INPUTS)]
        report.table(f"{name}: fits with a source (%), by input", head, rows)


def level_name(level):
    """Name a factor's level; a tuple is a filter's band."""
    if not isinstance(level, tuple):
        return level
    return "none" if level[0] is None else f"{level[0]} to {level[1]}"


def empty_fits(report, methods, half):
    """Add the responses that get no source."""
    group = [("response", "words", (x, tuple(half.people)), "N400") for x in CONDITIONS]
    cells = {
        "``words``, N170": half.both("N170"),
        "``words``, P1": half.both("P1"),
        "``words``, the group's N400": group,
        "``faces``, P1 and N170": [
            ("response", "faces", *x) for x in product((0, 1), ("P1", "N170"))
        ],
        "``sep``, N20 and P30": [("response", "sep", None, x) for x in ("N20", "P30")],
        "``visual``, N1 and P300": [
            ("response", "visual", None, x) for x in ("N1", "P300")
        ],
    }
    for ch_type in ("meg", "eeg"):
        cells[f"``audvis``, {ch_type.upper()}"] = [
            ("audvis", (f"{side} {kind}",), ch_type, 0.005)
            for side, kind in product(SIDES, ("Auditory", "visual"))
        ]
    methods = _ours(methods)
    rows = [
        [
            title,
            len(names),
            *(has_source(x(names)).count(False) for x in methods.values()),
        ]
        for title, names in cells.items()
    ]
    report.table("Empty fits of a response", ["Response", "Fits", *methods], rows)


def _retests(half):
    """Return the names of each kind of test, of its retest, and if people differ."""
    kinds = {
        f"Words and nonwords, {peak}": [half.words(peak, x) for x in CONDITIONS]
        for peak in ("N170", "P1")
    }
    kinds["The same N170, two dipoles given"] = [
        half.words("N170", x, 2) for x in CONDITIONS
    ]
    splits = half.seeds(N_SPLITS)
    kinds["Halves of ``visual``, P300"] = [
        [("response", "visual", (seed, i), "P300") for seed in splits] for i in (0, 1)
    ]
    orders = [
        np.random.default_rng(x).permutation(half.people).tolist() for x in splits
    ]
    kinds["Halves of the group, N170"] = [
        [("response", "words", ("word", tuple(x[i::2])), "N170") for x in orders]
        for i in (0, 1)
    ]
    return kinds


def retests(report, methods, half):
    """Add how far a response's sources lie from those of its repetition."""
    rows = []
    for title, (tests, repeats) in _retests(half).items():
        is_given = "given" in title
        for name, results in (_ours(methods) if is_given else methods).items():
            first = results(tests)
            second = results(repeats)
            distances = np.array([[apart(x, y) for y in second] for x in first])
            others = distances[~np.eye(len(first), dtype=bool)]
            between = (
                "n/a" if title.startswith("Halves") else f"{np.median(others):.0f}"
            )
            agree = [
                x
                for pair in zip(first, second, strict=True)
                for x in measures.agree(*pair)
            ]
            radii = np.concatenate([measures.radii(x) for x in first + second])
            rows.append(
                [
                    title,
                    name,
                    median(distances.diagonal()),
                    between.replace("inf", "none"),
                    "n/a" if name in RIVALS else rate(agree),
                    median(radii),
                ]
            )
    head = ["Retest", "Method", "Distance (mm)", "Between people (mm)"]
    head += ["Within the radii (%)", "Radius (mm)"]
    report.table("Retests: medians, and sources within each other's radii", head, rows)


def stability(report, methods, half):
    """Add how many sources stay when the analysis changes a little."""
    changes = {
        "The window, by a tenth": ("earlier", "later"),
        "The grid, from 10 to 8 and 5 mm": (0.008, 0.005),
        "A tenth of the channels dropped": ("fewer",),
    }
    rows = []
    for title, kinds in changes.items():
        row = [title]
        for results in methods.values():
            moved = [
                measures.moves(before, after)
                for kind, peak in product(kinds, ("P1", "N170"))
                for before, after in zip(
                    results(half.both(peak)),
                    results(half.both(peak, kind)),
                    strict=True,
                )
            ]
            row.append(rate(np.concatenate(moved) < STAYS))
        rows.append(row)
    title = f"Sources of the P1 and N170 of ``words`` that move under {STAYS} mm (%)"
    report.table(title, ["What changes", *methods], rows)


def _is_bilateral(result):
    x, y, z = places(result).T
    is_occipital = (y < -60) & (z < 30)
    return (is_occipital & (x < -12)).any() and (is_occipital & (x > 12)).any()


def distances_from(result, targets):
    """Format how far each target lies from its own source of a fit, in mm."""
    found = measures.errors({"pos": result["pos"], "truth": targets})
    return ", ".join("missed" if np.isinf(x) else f"{x:.0f}" for x in found)


def _sums(results, spacing):
    """Return the mean errors of three dipoles in each sum, from the separate fits."""
    errors = []
    for ear, field in product(SIDES, SIDES):
        parts = f"{ear} Auditory", f"{field} visual"
        tone, flash, both = results(
            ("audvis", conditions, "meg", spacing, n)
            for conditions, n in ((parts[:1], 2), (parts[1:], 1), (parts, 3))
        )
        errors.append(measures.errors(both | {"truth": tone["pos"] + flash["pos"]}))
    return np.mean(errors, axis=1)


def generators(report, methods, half):
    """Add the responses whose generators are known."""
    columns = []
    for name, results in methods.items():
        n170 = results(half.both("N170"))
        p1 = [("response", "words", (x, tuple(half.people)), "P1") for x in CONDITIONS]
        p1 += [("response", "faces", i, "P1") for i in (0, 1)]
        (n20,) = results([("response", "sep", None, "N20")])
        n_posterior = sum((places(x)[:, 1] < POSTERIOR).any() for x in n170)
        column = {
            f"N170: a posterior source, of {len(n170)}": n_posterior,
            "P1: both occipital lobes, of 4": sum(map(_is_bilateral, results(p1))),
            "N20: from the hand area (mm)": distances_from(n20, HAND / 1e3),
        }
        for ear, spacing in product(SIDES, (0.005, 0.008, 0.01)):
            (tone,) = results([("audvis", (f"{ear} Auditory",), "meg", spacing)])
            title = f"{ear} ear, {1e3 * spacing:.0f} mm grid: from each cortex (mm)"
            column[title] = distances_from(tone, AUDITORY)
        for spacing in (0.005, 0.008):
            title = f"Sums of two responses, {1e3 * spacing:.0f} mm grid (mm)"
            column[title] = (
                "n/a" if name in RIVALS else mean_se(_sums(results, spacing))
            )
        columns.append(column)
    rows = [[title, *(x[title] for x in columns)] for title in columns[0]]
    report.table("Known generators", ["", *methods], rows)


def _simulated(half, n_trials, model):
    return [
        ("simulated", i, model, x) for i in half.heads for x in half.seeds(n_trials)
    ]


def true_centres(report, methods, half, models=("own head", "template")):
    """Add the errors of simulated sources in real heads and real background."""
    rows = []
    for model, (name, results) in product(models, methods.items()):
        found = results(_simulated(half, report.options.trials, model))
        errors = np.concatenate([measures.errors(x) for x in found])
        own = np.concatenate([measures.dipole_errors(x) for x in found])
        radii = np.concatenate([measures.radii(x) for x in found])
        is_paired = np.isfinite(own + radii)
        rows.append(
            [
                model.capitalize(),
                name,
                rate(list(map(is_right, found))),
                median(errors),
                rate(own[is_paired] <= radii[is_paired]),
                median(radii),
            ]
        )
    head = ["Fitted in", "Method", "Right (%)", "Error (mm)"]
    head += ["Within the radius (%)", "Radius (mm)"]
    report.table(
        "One to three sources in real heads, from their true centres", head, rows
    )


def calibration(report, results, title):
    """Add how often the sources of some fits are true, by their probability."""
    said = np.concatenate([x["probabilities"] for x in results])
    is_true = (
        np.concatenate([measures.dipole_errors(x) for x in results]) < measures.TRUE
    )
    rows = []
    for low, high in pairwise((0, 0.5, 0.7, 0.9, 1)):
        own = (low < said) & (said <= high)
        mean = f"{100 * said[own].mean():.0f}" if own.any() else "n/a"
        rows.append([f"{low} to {high}", own.sum(), mean, rate(is_true[own])])
    report.table(title, ["Probability", "Sources", "Mean (%)", "True (%)"], rows)


def probabilities(report, methods, half):
    """Add the calibration in real heads."""
    results = list(_ours(methods).values())[-1]
    n = report.options.trials
    found = results(_simulated(half, n, "own head") + _simulated(half, n, "template"))
    calibration(report, found, "Sources in real heads that are true")


def times(report, methods, half):
    """Add the time of a fit."""
    cells = {
        "Noise": [("baseline", *x) for x in product(CONDITIONS, half.people)],
        "``audvis``, MEG, 3 to 6 trials": [
            ("audvis", (f"{side} {kind}",), "meg", 0.005)
            for side, kind in product(SIDES, ("Auditory", "visual"))
        ],
        "Clear: sources in real heads": _simulated(
            half, report.options.trials, "own head"
        ),
        "Ambiguous: ``words``, N170": half.both("N170"),
    }
    methods = _ours(methods)
    rows = [
        [
            title,
            *(
                f"{np.median([x['seconds'] for x in results(names)]):.2f}"
                for results in methods.values()
            ),
        ]
        for title, names in cells.items()
    ]
    report.table("The median time of a fit (s)", ["", *methods], rows)


TABLES = {
    x.__name__: x
    for x in (
        false_sources,
        empty_fits,
        retests,
        stability,
        generators,
        true_centres,
        probabilities,
        times,
    )
}
