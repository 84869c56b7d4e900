"""Section 4 of the reduced-rank paper: three close sources, searched exhaustively."""

from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import ttest_rel

from mne_altproj._drawing.style import color, despine
from mne_altproj._methods.indices.numerics.activity import Frame, terms
from mne_altproj._numerics.search.joint import combined_grams

from .common import Report, mean_se, run_trials, template

# By the paper's definition, 10 log10 of a ratio of norms. The first is ours.
SNRS = (-5, 3, 6, 9)
N_POINTS = 100
N_TIMES = 301
N_COLUMNS = 9
# The region lies around the vertex nearest this point (m), by the left central sulcus.
CENTRE = (-0.05, 0.0, 0.1)
# The sources are these nearest neighbours of that vertex, some 5 to 10 mm apart.
SOURCES = (0, 10, 20)
COMBINATIONS = np.array(list(combinations(range(N_POINTS), len(SOURCES))))


@cache
def region():
    """Return the region's positions (mm), and its fields, shape (100, 3, 274)."""
    forward = template("ctf")[0].forward
    pos = forward["source_rr"]
    centre = pos[np.linalg.norm(pos - CENTRE, axis=1).argmin()]
    index = np.argsort(np.linalg.norm(pos - centre, axis=1))[:N_POINTS]
    fields = forward["sol"]["data"].T.reshape(len(pos), 3, -1)[index].astype(float)
    return 1e3 * pos[index], fields / np.abs(fields).max()


def trial(seed, snr):
    """Return the summed error (mm) of T1 and T2 at each rank; the last is MAI."""
    pos, fields = region()
    rng = np.random.default_rng([seed, SNRS.index(snr)])
    turns = np.arange(1, N_COLUMNS + 1)[:, None] * (np.arange(N_TIMES) / 150 - 1)
    signal = np.vstack(fields[list(SOURCES)]).T @ np.sin(np.pi * turns)
    noise, baseline = rng.standard_normal((2, *signal.shape))
    signal *= 10 ** (snr / 10) * np.linalg.norm(noise) / np.linalg.norm(signal)
    # Both covariances are estimates, and neither is loaded.
    whitener = np.linalg.inv(np.linalg.cholesky(baseline @ baseline.T))
    white = whitener @ (signal + noise)
    frame = Frame.of(white @ white.T, 0)
    blocks = fields @ (frame.transform @ whitener).T
    G, S = (
        combined_grams(x, COMBINATIONS) for x in (blocks * frame.ratios**0.5, blocks)
    )
    errors = []
    for kind in ("t1", "t2"):
        values = terms(kind, G, S, np.full(len(G), N_COLUMNS)).cumsum(axis=1)
        found = pos[COMBINATIONS[values.argmax(axis=0)]]
        apart = np.linalg.norm(found[:, None] - pos[list(SOURCES), None], axis=3)
        errors.append(apart.min(axis=2).sum(axis=1))
    return errors


def stars(errors, full):
    """Mark a paired t-test against MAI."""
    p = ttest_rel(errors, full).pvalue if np.ptp(errors - full) else 1
    return "*" * (int(p < 0.05) + int(p < 0.01))


def draw(errors):
    """Draw errors of shape (SNRs, trials, indices, ranks)."""
    fig, axes = plt.subplots(
        1, len(SNRS), figsize=(11, 3.2), layout="constrained", sharey=True
    )
    ranks = np.arange(1, N_COLUMNS + 1)
    for ax, snr, cell in zip(axes, SNRS, errors, strict=True):
        means = cell.mean(axis=0)
        ses = cell.std(axis=0, ddof=1) / len(cell) ** 0.5
        ax.axhline(means[0, -1], color="k", linestyle=":", label="MAI")
        for j, name in enumerate(("T1", "T2")):
            style = {"color": color(j), "marker": "os"[j], "ms": 4, "label": name}
            ax.errorbar(ranks + (j - 0.5) / 6, means[j], ses[j], **style)
        ax.set(title=f"{snr} dB", xlabel="Rank", xticks=ranks)
    axes[0].set(ylabel="Summed error ± SE (mm)")
    axes[-1].legend()
    despine(*axes)
    return fig


def main() -> None:
    """Run the benchmark, with the paper's number of trials."""
    report = Report("rrmai_paper", __doc__, trials=100)
    region()
    errors = np.array([run_trials(trial, report.options.trials, snr) for snr in SNRS])
    rows = [
        [snr, name, *(mean_se(x) + stars(x, cell[:, j, -1]) for x in cell[:, j].T)]
        for snr, cell in zip(SNRS, errors, strict=True)
        for j, name in enumerate(("T1", "T2"))
    ]
    report.table(
        f"Summed error (mm) by rank, {report.options.trials} trials a row. Stars mark "
        "a difference from MAI by a paired t-test, at p < 0.05 and p < 0.01",
        ["SNR (dB)", "Index", *range(1, N_COLUMNS), "MAI"],
        rows,
    )
    report.figure(draw(errors), "rrmai_paper", "Error against rank at four SNRs")
    report.close()


if __name__ == "__main__":
    main()
