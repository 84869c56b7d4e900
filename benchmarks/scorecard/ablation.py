"""The scorecard without each of the solver's terms and moves.

It decides which of them are kept, so it runs on the design seeds.
"""

from contextlib import ExitStack
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np

from mne_altproj._numerics.solver.priors import LogNormal

from ..common import Report
from .heads import SETTINGS
from .scoring import default_call, score_all
from .tables import compared, is_right, select, sweep_kind
from .trials import KINDS, REAL_KINDS, WIDESPREAD_KINDS

NONE = LogNormal(1e-9, 1e-3)


class Fixed(LogNormal):
    """A prior that holds a variance near zero, whatever the sources' energy.

    Tied to that energy, as the solver's is, so narrow a prior would freeze it.
    """

    def times(self, factors):
        """Return the same prior."""
        return self


# What stands in for the solver's own names.
REMOVED = {
    "Nothing": {},
    "The extent H": {"likelihood.EXTENT": NONE, "sampler.EXTENT": NONE},
    "The sensors' errors D": {"head.ELECTRODE_ERROR": 1e-9, "head.GAIN_ERROR": 0},
    "Widespread activity G": {
        "components.WIDESPREAD_AT_FIRST": NONE,
        "variances.WIDESPREAD": Fixed(NONE.median, NONE.spread),
        "variances.Variances.log_prior": lambda self, focal: 0 * focal,
        "variances.ROUGH": LogNormal(1e-10, 1e-3),
    },
    "The bilateral prior": {"priors.MIRROR_ODDS": 0},
    "Pruning": {"moves.Moves.prune": lambda self, fits, n: n},
    "Moves of several dipoles": {"moves.Moves.jumped": lambda self, fit: fit},
    "Looking two ahead": {"start.LOOK_AHEAD": 1},
    "Long chains": {"task.CHECKPOINTS": (15,)},
    "Grouping": {"grouping._is_part": lambda *_: False},
    "Leaving out lumps": {"grouping.LUMP": 0},
}
COLUMNS = {title: ([where], list(KINDS)[1:]) for where, title in SETTINGS.items()} | {
    "Exact points, MEG": (["meg"], [sweep_kind(x, 0.02) for x in (0, 25, 80)]),
    "Widespread, MEG": (["meg"], list(WIDESPREAD_KINDS)),
    "Real noise": (["real-average"], list(REAL_KINDS)),
}


def without(name, trial):
    """Make the default call without a part of the solver."""
    with ExitStack() as stack:
        for target, value in REMOVED[name].items():
            stack.enter_context(patch(f"mne_altproj._numerics.solver.{target}", value))
        return default_call(trial)


def main() -> None:
    """Run the benchmark."""
    report = Report("scorecard.ablation", __doc__, trials=8)
    seeds = range(report.options.trials)
    trials = [x for cell in COLUMNS.values() for x in product(*cell, seeds)]
    results = [score_all(partial(without, name), trials) for name in REMOVED]
    groups = [[select(x, trials, *cell) for x in results] for cell in COLUMNS.values()]
    groups.append([x.values() for x in results])
    columns = [compared([list(map(is_right, x)) for x in group]) for group in groups]
    times = np.array([sum(x["seconds"] for x in found.values()) for found in results])
    report.table(
        f"Trials that are right (%) without each part, {len(seeds)} of each kind",
        ["Removed", *COLUMNS, "All", "Time"],
        list(zip(REMOVED, *columns, np.round(times / times[0], 2), strict=True)),
    )
    report.close()


if __name__ == "__main__":
    from . import ablation  # workers import functions by their module's name

    ablation.main()
