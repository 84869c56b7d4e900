"""How often each fault in the inputs is named, and what cleaning by ICA does."""

import mne
import numpy as np

from mne_altproj import apply_ap
from mne_altproj.simulation import localization_error, move_head

from .common import Report, mean_se, rate, run_trials
from .scorecard.heads import SFREQ, setting
from .scorecard.tables import is_right
from .scorecard.trials import NAVE, Kind, _patches, _times

N_BASELINE = 100


def failed(fit):
    """Return the names of a fit's failed checks."""
    return list(fit.checks.query("not passed")["check"])


def simulate(seed, snrs):
    """Return two patches' places, and their epochs under 64 electrodes."""
    head = setting("eeg64")
    rng = np.random.default_rng(seed)
    truth, signal, _ = _patches("eeg64", Kind("", snrs), _times(0.15, SFREQ), rng)
    signal = np.pad(signal / np.sqrt(NAVE), ((0, 0), (N_BASELINE, 0)))
    trials = signal + head.colorer @ rng.normal(size=(NAVE, *signal.shape))
    return truth, mne.EpochsArray(
        trials, head.info, tmin=-N_BASELINE / SFREQ, proj=False
    )


def spoil(fault, epochs, rng):
    """Return a cropped average and its covariance, with one fault."""
    evoked = epochs.average().crop(0)
    cov = mne.compute_covariance(epochs, tmax=0)
    levels = np.sqrt(cov.data.diagonal() / evoked.nave)
    row = rng.integers(len(cov.data))
    if fault == "A dead channel":
        evoked.data[row] = 0
    elif fault == "A channel with five times the noise":
        evoked.data[row] += 5 * levels[row] * rng.normal(size=len(evoked.times))
    elif fault == "Two samples a channel in the covariance":
        noise = setting("eeg64").colorer @ rng.normal(
            size=(len(levels), 2 * len(levels))
        )
        cov = mne.Covariance(np.cov(noise), cov.ch_names, [], [], noise.shape[1] - 1)
    elif fault == "Offsets of ten times the noise":
        evoked.data += 10 * (levels * rng.normal(size=len(levels)))[:, None]
    elif fault == "Data in µV":
        evoked.data *= 1e6
    elif fault == "``nave=1`` for 100 trials":
        evoked.nave = 1
    elif fault == "Electrodes 10 mm from the forward's":
        moved = move_head(evoked.info, translation=(0, 0.01, 0))
        evoked = mne.EvokedArray(evoked.data, moved, nave=evoked.nave)
    elif fault == "A blink":
        pos = np.array([ch["loc"][:3] for ch in evoked.info["chs"]])
        offsets = pos - [rng.choice([-0.03, 0.03]), pos[:, 1].max() - 0.02, 0.01]
        blink = offsets[:, 2] / np.linalg.norm(offsets, axis=1) ** 3
        evoked.data += np.outer(
            2e-5 * blink / abs(blink).max(), np.hanning(len(evoked.times))
        )
    return evoked, setting("eeg64").forward, cov


FAULTS = {
    "A dead channel": "bad channels",
    "A channel with five times the noise": "bad channels",
    "Two samples a channel in the covariance": "covariance samples",
    "Offsets of ten times the noise": "offsets",
    "Data in µV": "units",
    "``nave=1`` for 100 trials": "noise level",
    "One dipole for two sources": "chi-square",
    "Electrodes 10 mm from the forward's": "electrode positions",
    "A blink": "edge",
}
OUTCOMES = ["Left out", "A stand-in is named", "Right", "Wrong, with no warning"]


def fault_trial(seed, fault):
    """Return whether the fault's own check fails, and whether any does."""
    inputs = spoil(fault, simulate(seed, (12, 10))[1], np.random.default_rng([seed, 1]))
    n = {"One dipole for two sources": 1, "A blink": 3}.get(fault, 2)
    names = failed(apply_ap(*inputs, n))
    return FAULTS[fault] in names, bool(names)


def channel_trial(seed, fault):
    """Return the default call's outcomes, as in ``OUTCOMES``."""
    truth, epochs = simulate(seed, (12, 10))
    fit = apply_ap(*spoil(fault, epochs, np.random.default_rng([seed, 1])))
    names = failed(fit)
    right = is_right({"truth": truth, "pos": [dipole.pos[0] for dipole in fit]})
    return "bad channels" in names, "stand-in" in names, right, not (right or names)


def ica_trial(seed):
    """Return errors (mm) and right counts: no blinks, with ``ica=`` and without."""
    truth, clean = simulate(seed, (10, 5))
    rng = np.random.default_rng([seed, 1])
    info = clean.info
    forward = setting("eeg64").forward
    trials = clean.get_data()
    x, y = np.array([ch["loc"][:2] for ch in info["chs"]]).T
    eyes = np.c_[np.exp((y - y.max()) / 0.03), 20 * x * np.exp((y - y.max()) / 0.04)]
    shape = NAVE, 2, trials.shape[2]
    blinks = eyes @ (1e-4 * rng.normal(size=shape) * (rng.random(shape) < 0.05))
    dirty = mne.EpochsArray(trials + blinks, info, tmin=clean.tmin)
    ica = mne.preprocessing.ICA(0.999999, max_iter=40, rng=seed).fit(dirty, decim=2)
    likeness = np.corrcoef(eyes.T, ica.get_components().T)[:2, 2:]
    ica.exclude = np.abs(likeness).argmax(axis=1).tolist()
    found = []
    cleaned = ica.apply(dirty)
    for epochs, given in ((clean, None), (cleaned, ica), (cleaned, None)):
        cov = mne.compute_covariance(epochs, tmax=0, method="shrunk", rank="info")
        inputs = (epochs.average(), forward, cov)
        options = {"tmin": 0, "ica": given}
        error = localization_error(truth, apply_ap(*inputs, 2, **options)).mean()
        found.append([1e3 * error, len(apply_ap(*inputs, **options)) == 2])
    return found


def main() -> None:
    """Run the benchmark."""
    report = Report("checks", __doc__, trials=40)
    n = report.options.trials
    rows = []
    for fault, check in FAULTS.items():
        found = run_trials(fault_trial, n, fault)
        rows.append([fault, check, *map(rate, found.T)])
    report.table(
        f"Faults that are named (%), in {n} cropped trials on 64 electrodes",
        ["Fault", "Check", "By that check", "By any"],
        rows,
    )
    of_channels = [fault for fault, check in FAULTS.items() if check == "bad channels"]
    rows = [
        [fault, *map(rate, run_trials(channel_trial, n, fault).T)]
        for fault in ("None", *of_channels)
    ]
    report.table(
        f"The default call with a faulty channel that the covariance lacks (%), {n} "
        "trials",
        ["Fault", *OUTCOMES],
        rows,
    )
    found = run_trials(ica_trial, n)
    cases = "No blinks", "ICA, with ``ica=``", "ICA, without it"
    report.table(
        f"Two patches after a real ICA, with a shrunk covariance, {n} trials",
        ["Data", "Mean error (mm)", "Right number (%)"],
        [
            [name, mean_se(x[:, 0]), rate(x[:, 1])]
            for name, x in zip(cases, found.swapaxes(0, 1), strict=True)
        ],
    )
    report.close()


if __name__ == "__main__":
    main()
