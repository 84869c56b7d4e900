"""How time and memory grow with ten times the samples, trials or subjects."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import mne
import numpy as np

import mne_altproj as ap
from mne_altproj.simulation import simulate_dipoles

from .common import Report, peak_bytes, seconds, template

# The usual numbers of trials and of samples, and then ten times each.
SIZES = (50, 500), (50, 5000), (500, 500)


def calls_of(n_trials, n_times):
    """Return each public function that takes data, ready to be called."""
    head, fixed = template("eeg", "coarse")
    free = head.forward
    rng = np.random.default_rng(0)
    # Noise in the response would repeat in every trial, and so count as signal.
    sim = simulate_dipoles(
        head.info, fixed, 2, snr=np.inf, n_times=n_times, random_state=0
    )
    cov = sim.noise_cov
    mean = sim.evoked.data
    mean = mean / np.sqrt(np.mean(mean**2 / cov.data[:, None]))  # 0 dB in one trial
    noise = rng.standard_normal((n_trials, *mean.shape)) * np.sqrt(cov.data)[:, None]
    # The response starts after a baseline of a fifth of the samples.
    mean = mean * (np.arange(n_times) >= n_times // 5)
    tmin = -(n_times // 5) / head.info["sfreq"]
    as_epochs = partial(mne.EpochsArray, info=head.info, tmin=tmin, baseline=(None, 0))
    as_strong = as_epochs(mean + noise)
    # With more trials each is weaker, so that the average's SNR stays.
    epochs = as_epochs(mean * np.sqrt(SIZES[0][0] / n_trials) + noise)
    evoked = epochs.average()
    two = {"n_dipoles": 2, "tmin": 0}
    fit = ap.apply_ap(epochs, free, **two)
    info = epochs.info
    sphere = mne.make_sphere_model("auto", "auto", info)
    data_cov = mne.compute_covariance(epochs, tmin=0)
    return {
        "apply_ap": partial(ap.apply_ap, epochs, free, tmin=0),
        "apply_ap, an average": partial(ap.apply_ap, evoked, free, tmin=0),
        "apply_ap, rotating": partial(ap.apply_ap, epochs, free, rotating=True, **two),
        "apply_ap_epochs": partial(ap.apply_ap_epochs, epochs, fixed, None, 1, tmin=0),
        "apply_ap_epochs, as strong": partial(
            ap.apply_ap_epochs, as_strong, fixed, None, 1, tmin=0
        ),
        "apply_rap": partial(ap.apply_rap, epochs, free, tmin=0),
        "apply_rrmai": partial(ap.apply_rrmai, epochs, free, tmin=0),
        "make_rrmai_map": partial(ap.make_rrmai_map, epochs, free, None, 2, tmin=0),
        "make_mvpure": partial(ap.make_mvpure, info, free, cov, fit, data_cov=data_cov),
        "fit_patch_source": partial(
            ap.fit_patch_source, epochs, fixed, None, 2, tmin=0
        ),
        "bootstrap_ap": partial(ap.bootstrap_ap, epochs, fixed, n_resamples=5, **two),
        "refine_dipoles": partial(ap.refine_dipoles, fit, epochs, None, sphere),
    }


def write_study(root, n):
    """Write n subjects as mne-bids-pipeline does; they share one forward's file."""
    head, fixed = template("eeg", "coarse")
    head.forward.save(root / "shared-fwd.fif")
    for i in range(n):
        folder = root / "derivatives/mne-bids-pipeline" / f"sub-{i:03}" / "eeg"
        folder.mkdir(parents=True)
        sim = simulate_dipoles(
            head.info, fixed, 2, snr=5, equal="field", random_state=i
        )
        mne.write_evokeds(folder / f"sub-{i:03}_task-aud_ave.fif", sim.evoked)
        sim.noise_cov.save(folder / f"sub-{i:03}_proc-clean_cov.fif")
        (folder / f"sub-{i:03}_fwd.fif").hardlink_to(root / "shared-fwd.fif")


def measure(n):
    """Return the seconds and the peak resident megabytes of a serial run."""
    with tempfile.TemporaryDirectory() as root:
        write_study(Path(root), n)
        command = ["-m", "mne_altproj", "bids", root, f"{root}/out", "participant"]
        start = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        # A small launcher, since a child's peak starts from its parent's.
        launch = (
            "import resource, subprocess, sys; "
            "subprocess.run(sys.argv[2:], check=True); "
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, "
            "file=open(sys.argv[1], 'w'))"
        )
        peak = Path(root) / "peak"
        subprocess.run(
            [sys.executable, "-c", launch, peak, sys.executable, *command],
            check=True,
            **quiet,
        )
        unit = 2**20 if os.uname().sysname == "Darwin" else 2**10
        return time.perf_counter() - start, int(peak.read_text()) / unit


def main() -> None:
    """Run the benchmark."""
    report = Report("growth", __doc__, subjects=4)
    columns = []
    for size in SIZES:
        calls = calls_of(*size)
        # Memory first, so that no time includes an import.
        columns.append([(peak_bytes(x) / 1e6, seconds(x)) for x in calls.values()])
    usual, *larger = np.array(columns)[..., ::-1]
    figures = np.hstack([usual, *(x / usual for x in larger)])
    factors = [f"{x}: {y}" for x in ("Samples", "Trials") for y in ("time", "memory")]
    report.table(
        "Time and peak extra memory for {} epochs of {} samples and 64 electrodes, and "
        "their factors with ten times the samples or the trials".format(*SIZES[0]),
        ["Function", "Time (s)", "Memory (MB)", *factors],
        [
            [x, *(f"{y:.1f}" for y in row)]
            for x, row in zip(calls, figures, strict=True)
        ],
    )
    counts = report.options.subjects, 10 * report.options.subjects
    found = [measure(n) for n in counts]
    report.table(
        "The BIDS App in one process, with reports: 64 EEG channels, 5,124 locations, "
        "one condition",
        ["Subjects", "Time (s)", "Ratio", "Peak memory (MB)"],
        [
            [n, f"{elapsed:.0f}", f"{elapsed / found[0][0]:.1f}", f"{peak:.0f}"]
            for n, (elapsed, peak) in zip(counts, found, strict=True)
        ],
    )
    report.close()


if __name__ == "__main__":
    main()
