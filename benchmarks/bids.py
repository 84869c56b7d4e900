"""Time and memory of the BIDS App at ten times the subjects."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne

from mne_altproj.simulation import simulate_dipoles

from .common import Report, template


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
    report = Report("bids", __doc__, subjects=10)
    counts = report.options.subjects, 10 * report.options.subjects
    found = [measure(n) for n in counts]
    report.table(
        "A serial run with reports: 64 EEG channels, 5,124 locations, one condition",
        ["Subjects", "Time (s)", "Ratio", "Peak memory (MB)"],
        [
            [n, f"{elapsed:.0f}", f"{elapsed / found[0][0]:.1f}", f"{peak:.0f}"]
            for n, (elapsed, peak) in zip(counts, found, strict=True)
        ],
    )
    report.close()


if __name__ == "__main__":
    main()
