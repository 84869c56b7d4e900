"""Our default call, at any commit, and its rivals. Each gets the same inputs."""

import json
import sys
import time
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import mne
import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

import mne_altproj
from mne_altproj._files import atomic_write
from mne_altproj._prepare.data import Data
from mne_altproj._prepare.operator import prepare
from mne_altproj.datasets._cache import cache_dir

from ..common import quiet, unpack
from ..scorecard.scoring import checksum
from . import cases

OURS = "This version"
# MNE's regularization for an average.
LAMBDA2 = 1 / 9


@cache
def package(commit):
    """Import the package of a commit, under a name of its own."""
    folder = cache_dir() / "commits"
    name = f"mne_altproj_{commit}"
    if not (folder / name).exists():
        unpack(commit, folder / name)
    sys.path.append(str(folder))
    return import_module(name)


def _dipoles(module, case, n, **options):
    tmin, tmax = case.window
    return module.apply_ap(
        case.inst, case.forward, case.cov, n, tmin=tmin, tmax=tmax, **options
    )


def _described(fit):
    table = fit.to_data_frame()
    missing = np.full(len(fit), np.nan)
    found = {
        "pos": (table.filter(regex="^[xyz]_head_mm") / 1e3).to_numpy().tolist(),
        "radii": list(table.get("radius_95_mm", missing) / 1e3),
        "probabilities": list(table.get("probability", missing)),
    }
    if "area_low_cm2" in table:
        found["areas"] = table[["area_low_cm2", "area_high_cm2"]].to_numpy().tolist()
    return found


def _our_covariance(case, data):
    if case.cov is not None:
        return case.cov
    noise = prepare(data, case.forward, None).noise
    return mne.Covariance(noise.given, noise.own.ch_names, [], [], 10**6)


def _eloreta(case, *, is_white):
    """Return the peak of eLORETA's power, in white noise or in what we would use."""
    data = Data.of(case.inst, *case.window)
    evoked = data.evoked.copy().crop(*case.window).pick("data", exclude="bads")
    if "eeg" in evoked and not evoked.info["projs"]:
        evoked.set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info) if is_white else _our_covariance(case, data)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, case.forward, cov, loose=1.0, depth=None
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, LAMBDA2, "eLORETA")
    peak = np.sum(stc.data**2, axis=1).argmax()
    return {
        "pos": [case.forward["source_rr"][peak]],
        "radii": [np.nan],
        "probabilities": [np.nan],
    }


def _least_squares(case, n, **options):
    return _described(_dipoles(mne_altproj, case, n, model_error=0, **options))


RIVALS = {
    "eLORETA's peak": partial(_eloreta, is_white=False),
    "eLORETA, white noise": partial(_eloreta, is_white=True),
    "One dipole": partial(_least_squares, n=1),
    "A mirrored pair": partial(_least_squares, n=2, symmetric=True),
}


def _patches(case):
    window = dict(zip(("tmin", "tmax"), case.window, strict=True))
    inputs = case.inst, case.cortex(), case.cov, case.n
    return mne_altproj.fit_patch_source(*inputs, **window)[1]


def _indices(case):
    window = dict(zip(("tmin", "tmax"), case.window, strict=True))
    inputs = case.inst, case.forward, case.cov, case.n
    return mne_altproj.apply_rrmai(*inputs, data_cov=case.data_cov, **window)


# Our other methods, which are shown beside this version's dipoles.
SIBLINGS = {"``fit_patch_source``": _patches, "``apply_rrmai``": _indices}


def _default_call(case, method):
    module = package(method.split()[1]) if method.startswith("Commit") else mne_altproj
    call = SIBLINGS.get(method, partial(_dipoles, module, n=case.n))
    start = time.perf_counter()
    fit = call(case)
    seconds = time.perf_counter() - start
    return _described(fit) | {"seconds": seconds}


def score(method, name):
    """Return what a method finds in a case, in m, beside the truth."""
    quiet()
    case = getattr(cases, name[0])(*name[1:])
    found = RIVALS[method](case) if method in RIVALS else _default_call(case, method)
    pos = np.reshape(found["pos"], (-1, 3))
    if case.trans is not None:
        pos = mne.transforms.apply_trans(case.trans, pos)
    return found | {"pos": pos.tolist(), "truth": case.truth.tolist()}


class Results:
    """A method's results by the case's name. They are kept while its code stays."""

    def __init__(self, method):
        self.method = method
        here = Path(__file__).parent
        code = [
            here / name for name in ("cases.py", "data.py", "methods.py", "people.py")
        ]
        if not method.startswith("Commit"):  # the rivals use our preparation too
            code += Path(mne_altproj.__file__).parent.glob("**/*.py")
        stem = "".join(filter(str.isalnum, method))
        self._path = cache_dir() / "real" / f"{stem}-{checksum(code)}.json"
        self._path.parent.mkdir(exist_ok=True)
        self._found = json.loads(self._path.read_text()) if self._path.exists() else {}

    def __call__(self, names):
        """Return the results of some cases, fitting those that are new."""
        names = list(names)
        missing = [x for x in dict.fromkeys(names) if repr(x) not in self._found]
        if missing:
            if self.method.startswith("Commit"):  # or both workers would unpack it
                package(self.method.split()[1])
            calls = (delayed(score)(self.method, name) for name in missing)
            found = Parallel(-1, return_as="generator")(calls)
            bar = tqdm(found, total=len(missing), leave=False, disable=None)
            self._found.update(zip(map(repr, missing), bar, strict=True))
            with atomic_write(self._path, overwrite=True) as scratch:
                scratch.write_text(json.dumps(self._found))
        return [self._found[repr(name)] for name in names]
