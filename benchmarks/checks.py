"""False alarms on clean trials, how often each fault is named, and cleaning by ICA."""

import time

import mne
import numpy as np

from mne_altproj import apply_ap
from mne_altproj._results import assemble
from mne_altproj.simulation import localization_error, move_head

from .common import Report, mean_se, run_trials
from .lifelike_heads import setup, simulate

# The clean trials take these in turn: heads, and the sources' SNRs in dB.
CLEAN = [
    (head, snrs)
    for head in ("neuromag", "ctf", "skull", "sphere")
    for snrs in ((10,), (10, 3), (15, 5, -3))
]
N_TRIALS, N_BASELINE = 100, 100


def failed(fit):
    """Return the names of a fit's failed checks."""
    return list(fit.checks.query("not passed")["check"])


def clean_trial(seed):
    """Return the failed checks of a clean trial."""
    sim, op = simulate(seed, *CLEAN[seed % len(CLEAN)], synchronous=seed // 12 % 2)
    return ", ".join(failed(apply_ap(sim.evoked, op)))


def spoil(fault, sim, forward, rng):
    """Return a trial's data and covariance with one fault."""
    evoked, cov = sim.evoked, sim.noise_cov.copy()
    levels, row = (
        np.sqrt(cov.data.diagonal() / evoked.nave),
        rng.integers(len(cov.data)),
    )
    if fault == "A dead channel":
        evoked.data[row] = 0
    elif fault == "A channel with five times the noise":
        evoked.data[row] += 5 * levels[row] * rng.normal(size=len(evoked.times))
    elif fault == "Two samples a channel in the covariance":
        noise = np.linalg.cholesky(cov.data) @ rng.normal(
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
    return evoked, forward, cov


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


def fault_trial(seed, fault):
    """Return whether the fault's own check fails, and whether any does."""
    sim = simulate(seed, "skull", (12, 10))[0]
    inputs = spoil(fault, sim, setup("skull")[2], np.random.default_rng(seed))
    n = {"One dipole for two sources": 1, "A blink": 3}.get(fault, 2)
    names = failed(apply_ap(*inputs, n, search="single"))
    return FAULTS[fault] in names, bool(names)


def ica_trial(seed):
    """Return errors (mm) and right counts: no blinks, with ``ica=`` and without."""
    sim, rng = simulate(seed, "skull", (10, 5))[0], np.random.default_rng(seed)
    info, forward = sim.evoked.info, setup("skull")[2]
    signal = mne.apply_forward(
        mne.convert_forward_solution(setup("skull")[1], force_fixed=True), sim.stc, info
    ).data
    signal = np.pad(signal, ((0, 0), (N_BASELINE, 0)))
    shape = N_TRIALS, len(signal), signal.shape[1]
    trials = signal + np.linalg.cholesky(sim.noise_cov.data) @ rng.normal(size=shape)
    x, y = np.array([ch["loc"][:2] for ch in info["chs"]]).T
    eyes = np.c_[np.exp((y - y.max()) / 0.03), 20 * x * np.exp((y - y.max()) / 0.04)]
    shape = N_TRIALS, 2, shape[2]
    blinks = eyes @ (1e-4 * rng.normal(size=shape) * (rng.random(shape) < 0.05))
    clean, dirty = (
        mne.EpochsArray(data, info, tmin=-N_BASELINE / info["sfreq"])
        for data in (trials, trials + blinks)
    )
    ica = mne.preprocessing.ICA(0.999999, max_iter=40, rng=seed).fit(dirty, decim=2)
    likeness = np.corrcoef(eyes.T, ica.get_components().T)[:2, 2:]
    ica.exclude, found = np.abs(likeness).argmax(axis=1).tolist(), []
    cleaned = ica.apply(dirty)
    for epochs, given in ((clean, None), (cleaned, ica), (cleaned, None)):
        cov = mne.compute_covariance(epochs, tmax=0, method="shrunk", rank="info")
        inputs, options = (epochs.average(), forward, cov), {"tmin": 0, "ica": given}
        error = localization_error(sim.dipoles, apply_ap(*inputs, 2, **options)).mean()
        found.append([1e3 * error, len(apply_ap(*inputs, **options)) == 2])
    return found


def share_of_time():
    """Return the share of a default call that the checks take."""
    sim, spent = simulate(0, "neuromag", (10,))[0], []

    def timed(function):
        def run(*args):
            start = time.perf_counter()
            result = function(*args)
            spent.append(time.perf_counter() - start)
            return result

        return run

    assemble.check_fit, assemble.check_edge = map(
        timed, (assemble.check_fit, assemble.check_edge)
    )
    model = type(setup("neuromag")[3]._model)
    model.window, model.suiting = timed(model.window), timed(model.suiting)
    start = time.perf_counter()
    apply_ap(sim.evoked, setup("neuromag")[2], sim.noise_cov)
    return sum(spent) / (time.perf_counter() - start)


def main() -> None:
    """Run the benchmark."""
    report = Report("checks", __doc__, clean_trials=204, trials=20)
    n = report.options.clean_trials
    found = run_trials(clean_trial, n, first=2400)
    names, counts = np.unique(found[found != ""], return_counts=True)
    each = ", ".join(f"{k} for {name}" for name, k in zip(names, counts, strict=True))
    report.text(
        f"Of {n} clean, lifelike fits over MEG and EEG, "
        f"{mean_se(found != '', 1, 100)}% get a warning{f' ({each})' if each else ''}."
    )
    n, rows = report.options.trials, []
    for fault, check in FAULTS.items():
        found = run_trials(fault_trial, n, fault)
        rows.append([fault, check, *(mean_se(x, 0, 100) for x in found.T)])
    report.table(
        f"Faults that are named (%), in {n} cropped trials on 64 electrodes",
        ["Fault", "Check", "By that check", "By any"],
        rows,
    )
    found = run_trials(ica_trial, n)
    cases = "No blinks", "ICA, with ``ica=``", "ICA, without it"
    report.table(
        f"Two lifelike sources after a real ICA, with a shrunk covariance, {n} trials",
        ["Data", "Mean error (mm)", "Right count (%)"],
        [
            [name, mean_se(x[:, 0]), mean_se(x[:, 1], 0, 100)]
            for name, x in zip(cases, found.swapaxes(0, 1), strict=True)
        ],
    )
    report.text(
        f"The checks, with the whitening of the data, take {share_of_time():.0%} of a "
        "default call for one source on Neuromag."
    )
    report.close()


if __name__ == "__main__":
    main()
