"""The scorecard's trials for MNE's sparse solvers, and for SESAME if it is installed.

A rival's setting is the best of a few on the first trial of each kind, which flatters
it a little.
"""

from functools import partial
from importlib.util import find_spec
from itertools import product
from unittest.mock import patch

import mne
import numpy as np
from mne.inverse_sparse import gamma_map, mixed_norm
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from mne_altproj import apply_ap
from mne_altproj._numerics.solver.head import MAX_DIMENSIONS

from ..common import Report, rate
from .heads import SETTINGS
from .scoring import cache_path, default_call, key_of, package_cache, score_all
from .tables import FOUND, errors, is_right
from .trials import KINDS, PUBLISHED

# In m. A sparse solver spreads one source over neighbours, which count as one.
NEIGHBOURS = 0.0125
FREE = {"loose": 1.0, "depth": 0.9, "return_as_dipoles": True}


def _rank(trial):
    """Return as many MEG dimensions as we use. All 306 take ten times as long."""
    return {"meg": MAX_DIMENSIONS} if "meg" in trial.inst else None


def _merged(dipoles):
    """Return the centre of each cluster of dipoles, as a method's result."""
    if not len(dipoles):
        return [], {}
    pos = np.array([dipole.pos[0] for dipole in dipoles])
    sizes = np.array([np.linalg.norm(dipole.amplitude) for dipole in dipoles])
    n, owner = connected_components(cdist(pos, pos) < NEIGHBOURS)
    centres = [np.average(pos, 0, sizes * (owner == i)) for i in range(n)]
    return centres, {}


def _sparse(solver, trial, alpha, **options):
    options |= {"rank": _rank(trial), **FREE}
    try:
        found = solver(trial.inst, trial.forward, trial.cov, alpha, **options)
    except Exception as error:
        if "No active dipoles" not in str(error):
            raise
        found = []
    return _merged(found)


def reweighted(alpha, trial):
    """Run the iteratively reweighted mixed-norm solver."""
    return _sparse(mixed_norm, trial, alpha, n_mxne_iter=10)


def bayesian(alpha, trial):
    """Run Gamma-MAP."""
    return _sparse(gamma_map, trial, alpha)


def sesame(n_particles, trial):
    """Run SESAME, which sets its own noise level and priors. It imports Qt."""
    from sesameeg.mne import prepare_sesame

    options = {"noise_cov": trial.cov, "subsample": 4, "verbose": False}
    whitener = partial(mne.cov.compute_whitener, rank=_rank(trial))
    with (
        patch.object(np, "in1d", np.isin, create=True),  # which NumPy has dropped
        patch.dict(prepare_sesame.__globals__, compute_whitener=whitener),
    ):
        sampler = prepare_sesame(trial.forward, trial.inst, n_particles, **options)
        sampler.apply_sesame()
    pos = trial.forward["source_rr"][np.asarray(sampler.est_locs[-1], int)]
    return pos, {}


def ours(_, trial):
    """Make the default call."""
    return default_call(trial)


def trivial(_, trial):
    """Answer with the best single dipole."""
    return _merged(apply_ap(trial.inst, trial.forward, trial.cov, 1, search="single"))


METHODS = {
    "``apply_ap``": (ours, ["default"]),
    "``mixed_norm``": (reweighted, [2, 5, 10, 20, 40]),
    "``gamma_map``": (bayesian, [0.02, 0.05, 0.2, 1]),
    "``sesameeg``": (sesame, [100] if find_spec("sesameeg") else []),
    "One dipole": (trivial, ["n/a"]),
}


def results_of(method, setting, trials):
    """Return a method's results. The rivals take long, and so theirs are cached."""
    path = cache_path(f"{method.__name__}-{setting}-{mne.__version__}")
    path = {ours: package_cache(), trivial: None}.get(method, path)
    results = score_all(partial(method, setting), trials, path)
    return [results[key_of(*trial)] for trial in trials]


def best_setting(method, settings, trials):
    """Return the setting with most right trials, and then with most sources found."""

    def merit(setting):
        results = results_of(method, setting, trials)
        return sum(map(is_right, results)), sum(_found(results))

    return max(settings, key=merit)


def _found(results):
    return [error < FOUND for x in results for error in errors(x)]


def main() -> None:
    """Run the benchmark."""
    report = Report("scorecard.rivals", __doc__, trials=4)
    seeds = range(PUBLISHED, PUBLISHED + report.options.trials)
    rows = []
    for (where, title), (name, (method, values)) in product(
        SETTINGS.items(), METHODS.items()
    ):
        trials = list(product([where], list(KINDS)[1:], seeds))
        if values:
            best = best_setting(method, values, trials[:: len(seeds)])
            results = results_of(method, best, trials)
            rates = rate(list(map(is_right, results))), rate(_found(results))
            seconds = np.mean([x["seconds"] for x in results])
            rows.append([title, name, best, *rates, f"{seconds:.1f}"])
    report.table(
        f"The rivals, on {len(seeds)} trials of each kind with a source",
        ["Setting", "Method", "Its setting", "Right (%)", "Found (%)", "Time (s)"],
        rows,
    )
    report.close()


if __name__ == "__main__":
    from . import rivals  # workers import functions by their module's name

    rivals.main()
