"""Fit trials with whichever ``mne_altproj`` is imported, and keep what was found.

Run as a module, this serves a job for another commit's package.
"""

import json
import sys
import time
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

import mne_altproj
from mne_altproj import apply_ap
from mne_altproj._files import atomic_write
from mne_altproj.datasets._cache import cache_dir

from ..common import peak_bytes, quiet
from .heads import SETTINGS, setting
from .recordings import recordings
from .trials import PUBLISHED, make_trial

SAVE_EVERY = 10


def checksum(paths):
    """Return a short name for the contents of some files."""
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(paths))):08x}"


def cache_path(name):
    """Return where a method's results are kept, for as long as the trials stay."""
    makers = [Path(__file__).with_name(x) for x in ("heads.py", "trials.py")]
    path = cache_dir() / "scorecard" / f"{name}-{checksum(makers)}.json"
    path.parent.mkdir(exist_ok=True)
    return path


def package_cache(*more):
    """Return where the imported package's results are kept; more files count too."""
    package = Path(mne_altproj.__file__).parent
    return cache_path(checksum([*package.glob("**/*.py"), *more]))


def default_call(trial):
    """Return the places, and what else the fit says. Radii are in m."""
    fit = apply_ap(trial.inst, trial.forward, trial.cov, **trial.window)
    table = fit.to_data_frame()
    unknown = np.full(len(fit), np.nan)
    return [dipole.pos[0] for dipole in fit], {
        "radii": list(table.get("radius_95_mm", unknown) / 1e3),
        "probabilities": list(table.get("probability", unknown)),
        "widespread": getattr(fit, "widespread_fraction", np.nan),
        "failed": list(fit.checks.query("not passed")["check"]),
    }


def score(method, where, kind, seed, make=make_trial):
    """Return what a method finds in one trial, beside the truth."""
    quiet()
    trial = make(where, kind, seed)
    start = time.perf_counter()
    pos, said = method(trial)
    return {
        "seconds": time.perf_counter() - start,
        "truth": trial.truth.tolist(),
        "pos": np.reshape(pos, (-1, 3)).tolist(),
        "centres": trial.centres.tolist(),
        **said,
    }


def score_all(method, trials, path=None, make=make_trial):
    """Return the results by trial. Those in a file are kept, and new ones added."""
    quiet()
    results = json.loads(path.read_text()) if path and path.exists() else {}
    missing = [x for x in trials if key_of(*x) not in results]
    for where in {x[0] for x in missing}:  # or every worker would build the heads
        setting("visual" if where.startswith("real") else where)
    calls = (delayed(score)(method, *trial, make) for trial in missing)
    found = Parallel(-1, return_as="generator")(calls)
    bar = tqdm(found, total=len(missing), leave=False, disable=None)
    for i, (trial, result) in enumerate(zip(missing, bar, strict=True), start=1):
        results[key_of(*trial)] = result
        if path and (i % SAVE_EVERY == 0 or i == len(missing)):
            _save(results, path)
    return results


def _save(results, path):
    with atomic_write(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(results))


def key_of(where, kind, seed):
    """Return a trial's name in a file of results."""
    return f"{where}/{kind}/{seed}"


def memory(where):
    """Return the peak memory of a fit of five sources, in float64 lead fields."""
    trial = make_trial(where, "five", PUBLISHED)
    size = 8 * trial.forward["sol"]["data"].size
    return peak_bytes(partial(default_call, trial)) / size


def serve(trials, path):
    """Score the default call, and write the results to a file."""
    quiet()
    results = score_all(default_call, trials, path)
    if "memory" not in results:
        results["recordings"] = recordings()
        _save(results | {"memory": {x: memory(x) for x in SETTINGS}}, path)


if __name__ == "__main__":
    from . import scoring  # workers import functions by their module's name

    job = json.load(sys.stdin)
    scoring.serve(job["trials"], Path(job["path"]))
