"""The time of many fits and of a refinement, in units of what one needs anyway."""

from functools import partial

import mne
import numpy as np

from mne_altproj import (
    apply_ap,
    apply_ap_epochs,
    bootstrap_ap,
    datasets,
    refine_dipoles,
)

from ..common import seconds
from ..scorecard.heads import SETTINGS
from ..scorecard.trials import KINDS, PUBLISHED
from .epochs import as_epochs
from .single import WINDOWS

N_FITS = 200
MANY_KINDS = ("strong", "weak", "unequal", "synchronous", "close")
CONDITIONS = ("Left Auditory", "Right Auditory", "Left visual", "Right visual")
CALLS = {
    "bootstrap_ap": partial(bootstrap_ap, n_resamples=N_FITS, random_state=0),
    "apply_ap_epochs": apply_ap_epochs,
}


def _in_fits(*inputs, **window):
    """Return the time of each call, in s and in fits of the epochs' average."""
    unit = seconds(partial(apply_ap, *inputs, **window), 3)
    elapsed = {
        x: seconds(partial(call, *inputs, **window)) for x, call in CALLS.items()
    }
    return {name: (own, own / unit) for name, own in elapsed.items()}


def many_fits(report):
    """Time the resamples and the single epochs of the scorecard's trials."""
    rows = []
    for where, title in SETTINGS.items():
        found = {}
        for kind in MANY_KINDS:
            trial = as_epochs(where, kind, PUBLISHED, N_FITS)
            found[KINDS[kind].title] = _in_fits(trial.inst, trial.forward, trial.cov)
        for name in CALLS:
            elapsed, ratios = np.transpose([x[name] for x in found.values()])
            medians = f"{np.median(elapsed):.0f}", f"{np.median(ratios):.0f}"
            worst = f"{ratios.max():.0f}", list(found)[ratios.argmax()]
            rows.append([f"``{name}``", title, *medians, *worst])
    inputs = datasets.load_visual()
    tmin, tmax = WINDOWS["visual"]
    for name, (elapsed, ratio) in _in_fits(*inputs, tmin=tmin, tmax=tmax).items():
        title = f"``visual``, {len(inputs[0])} epochs"
        rows.append(
            [f"``{name}``", title, f"{elapsed:.0f}", f"{ratio:.0f}", "n/a", "n/a"]
        )
    report.table(
        f"{N_FITS} resamples or epochs, in fits of the epochs' average: "
        f"{len(MANY_KINDS)} kinds of the scorecard's trials, and a recording",
        ["Call", "Data", "Time (s)", "Median kind", "Worst kind", "Which is"],
        sorted(rows, key=lambda row: row[0], reverse=True),
    )


def workers(report):
    """Time the same with two processes."""
    trial = as_epochs("eeg64", "close", PUBLISHED, N_FITS)
    gains = []
    for name, function in CALLS.items():
        call = partial(function, trial.inst, trial.forward, trial.cov)
        alone = seconds(call)
        call(n_jobs=2)  # starts the workers
        gains.append(f"``{name}`` {alone / seconds(partial(call, n_jobs=2)):.1f} times")
    report.text(f"Two running workers make {' and '.join(gains)} as fast.")


def refinement(report):
    """Time the refinement of real fits in a BEM, beside a forward of their places."""
    head = datasets.load_audvis_head()
    tmin, tmax = WINDOWS["audvis"]
    rows = []
    for condition in CONDITIONS:
        evoked, forward, cov = datasets.load_audvis(condition)
        fit = apply_ap(evoked, forward, cov, tmin=tmin, tmax=tmax)
        own = seconds(partial(refine_dipoles, fit, evoked, cov, head.bem), 3)
        info = evoked.copy().pick("meg").info
        places = fit[0][[0]], head.bem, info, head.trans
        unit = seconds(partial(mne.make_forward_dipole, *places), 3)
        rows.append([condition, len(fit), f"{own:.1f}", f"{own / unit:.1f}"])
    report.table(
        "``refine_dipoles`` in the BEM of ``audvis``, beside the forward of one dipole",
        ["Condition", "Dipoles", "Time (s)", "In forwards"],
        rows,
    )
