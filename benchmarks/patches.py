"""Irregular patches: fit_patch_source beside dipoles and minimum norms."""

from functools import cache, partial

import mne
import numpy as np

from mne_altproj import apply_ap, fit_patch_source
from mne_altproj._numerics.common.arrays import match
from mne_altproj.simulation import (
    earth_movers_distance,
    extent_errors,
    simulate_patches,
)

from .common import (
    TILT,
    Report,
    mean_se,
    moved_forward,
    operator,
    rate,
    run_trials,
    template,
)
from .peers import HAVE_INVERTMEEG, invertmeeg_ap
from .scorecard.heads import one_slip_each, slipped

AREAS = (1e-4, 10e-4)
# Shares of a minimum-norm map's peak. Each cell reports the one that does best.
THRESHOLDS = (0.3, 0.5, 0.7, 0.8, 0.9)
# Sensors, patches, SNR (dB), and whether the head is wrong.
CELLS = [
    *(("neuromag", n, snr, False) for snr in (10, 0) for n in (1, 2, 3)),
    *(("eeg", n, snr, False) for snr in (10, 0) for n in (1, 2)),
    ("neuromag", 1, 10, True),
]
NAMES = {"neuromag": "MEG", "eeg": "EEG"}
INTERVAL_CELLS = [
    *((sensors, 1, snr, True) for sensors in NAMES for snr in (0, 10, 15, 20)),
    *((sensors, 2, 10, True) for sensors in NAMES),
    ("neuromag", 1, 15, False),
    *((sensors, 1, 10, False) for sensors in NAMES),
]
# The seeds below this one were used to design the method.
FIRST_SEED = 10_000


def true_forward(sensors, resolution, is_wrong, rng):
    """Return the forward that makes the data. A wrong head is the scorecard's."""
    if not is_wrong:
        return template(sensors, resolution)[1]
    if sensors != "eeg":
        return moved_forward(sensors, resolution, **TILT)
    forward = template(sensors, resolution)[1].copy()
    forward["sol"]["data"] = one_slip_each(slipped(resolution), rng)
    return forward


def simulate(seed, sensors, n, snr, is_wrong=False, resolution="full", **options):
    """Return a simulation, and its patches' nominal areas."""
    rng = np.random.default_rng([seed, n])
    areas = options.pop("areas", rng.uniform(*AREAS, n))
    forward = true_forward(sensors, resolution, is_wrong, rng)
    info = template(sensors, resolution)[0].info
    sim = simulate_patches(info, forward, areas, snr=snr, random_state=rng, **options)
    return sim, np.array(areas)


@cache
def minimum_norms(sensors, snr):
    """Return MNE's inverse operators, prepared for an SNR."""
    head, fixed = template(sensors)
    cov = mne.make_ad_hoc_cov(head.info)
    lambda2 = 10 ** (-snr / 10)
    inverse = mne.minimum_norm.make_inverse_operator(
        head.info, fixed, cov, fixed=True, depth=None
    )
    prepare = partial(mne.minimum_norm.prepare_inverse_operator, inverse, 1, lambda2)
    return {method: prepare(method) for method in ("sLORETA", "eLORETA")}


def thresholded(sim, sensors, snr):
    """Yield each minimum-norm map at each threshold."""
    for method, inverse in minimum_norms(sensors, snr).items():
        stc = mne.minimum_norm.apply_inverse(
            sim.evoked, inverse, method=method, prepared=True
        )
        size = np.linalg.norm(stc.data, axis=1, keepdims=True)
        for share in THRESHOLDS:
            yield mne.SourceEstimate(
                size * (size >= share * size.max()), stc.vertices, 0, 1
            )


def trial(seed, sensors, n, snr, is_wrong):
    """Return each patch's overlap and areas (cm²), then every distance (mm)."""
    sim, areas = simulate(seed, sensors, n, snr, is_wrong)
    op = operator("fixed", sensors)
    forward = template(sensors)[1]
    stc, patches = fit_patch_source(sim.evoked, op, n_patches=n)
    overlap, error = extent_errors(sim.labels, [p.label for p in patches], forward)
    maps = [stc, apply_ap(sim.evoked, op, n_dipoles=n).to_stc()]
    maps += thresholded(sim, sensors, snr)
    distances = [1e3 * earth_movers_distance(sim.stc, x, forward["src"]) for x in maps]
    return [*overlap, *1e4 * areas, *1e4 * error, *distances]


def interval_trial(seed, *cell):
    """Return a row for each true patch in the default call's fit; NaN if it is missed.

    It has the true and fitted area with its interval (cm²), the centre's error and
    radius (mm), and the number of fitted patches.
    """
    sim, areas = simulate(seed, *cell)
    return scored(
        sim, areas, fit_patch_source(sim.evoked, operator("fixed", cell[0]))[1]
    )


def scored(sim, areas, patches):
    """Return the rows of ``interval_trial``."""
    table = patches.to_data_frame()
    found = np.reshape([patch.dipole.pos[0] for patch in patches], (-1, 3))
    partners, errors = match(np.array([x.pos[0] for x in sim.dipoles]), found)
    columns = ["area_cm2", "area_low_cm2", "area_high_cm2", "radius_95_mm"]
    fitted = table[columns].reindex(partners).to_numpy(float)
    return np.c_[1e4 * areas, fitted, 1e3 * errors, np.full(len(areas), len(patches))]


def point_trial(seed, sensors, snr):
    """Return whether a point source comes back with a radius of 5 mm at most."""
    sim = simulate(seed, sensors, 1, snr, areas=[0])[0]
    return (
        fit_patch_source(sim.evoked, operator("fixed", sensors), None, 1)[1][0].radius
        <= 0.005
    )


def rank_trial(seed, true_rank):
    """Return the distances (mm) with rank "auto" and 1, and whether "auto" is right."""
    sim = simulate(seed, "neuromag", 1, 10, patch_rank=true_rank)[0]
    fits = [
        fit_patch_source(sim.evoked, operator("fixed"), None, 1, patch_rank=rank)
        for rank in ("auto", 1)
    ]
    src = template()[1]["src"]
    distances = [1e3 * earth_movers_distance(sim.stc, stc, src) for stc, _ in fits]
    return [*distances, fits[0][1][0].rank == true_rank]


def flex_trial(seed, n):
    """Return our distance (mm) and FLEX-AP's, on the coarse cortex."""
    sim = simulate(seed, "neuromag", n, 10, resolution="coarse")[0]
    forward = template("neuromag", "coarse")[1]
    op = operator("fixed", "neuromag", "coarse")
    cov = mne.Covariance(np.diag(sim.noise_cov.data), sim.evoked.ch_names, [], [], 1000)
    maps = (
        fit_patch_source(sim.evoked, op, None, n)[0],
        invertmeeg_ap(sim.evoked, forward, cov, n),
    )
    return [1e3 * earth_movers_distance(sim.stc, x, forward["src"]) for x in maps]


def _named(sensors, is_wrong):
    return NAMES[sensors] + ", wrong head" * is_wrong


def _correlation(true, fitted):
    r = np.corrcoef(true, fitted)[0, 1]
    return f"{r:.2f} ± {(1 - r**2) / np.sqrt(len(true) - 3):.2f}"


def interval_row(rows, n):
    """Summarize a cell's patches. Correlation and ratio are of those that are found."""
    true, area, low, high, radius, error, n_fitted = np.vstack(rows).T
    is_found = np.isfinite(area)
    return [
        rate(n_fitted[::n] == n),
        rate(((low <= true) & (true <= high))[is_found]),
        f"{np.nanmedian(high / low):.1f}",
        _correlation(true[is_found], area[is_found]),
        rate((error <= radius)[is_found]),
        f"{np.nanmedian(radius):.0f}",
    ]


def intervals(report):
    """Report how often the default call's error bars hold the truth."""
    rows = []
    n_trials = report.options.interval_trials
    for cell in INTERVAL_CELLS:
        sensors, n, snr, is_wrong = cell
        simulate(0, *cell)
        found = run_trials(interval_trial, n_trials, *cell, first=FIRST_SEED)
        rows.append([_named(sensors, is_wrong), n, snr, *interval_row(found, n)])
    head = ["Sensors", "Patches", "SNR (dB)", "Number right (%)"]
    head += ["Area within its interval (%)", "Upper over lower end"]
    head += ["Correlation of areas", "Centre within its radius (%)", "Radius (mm)"]
    title = f"The default call's error bars: patches of 1 to 10 cm², {n_trials} trials"
    report.table(title, head, rows)


def accuracy(report):
    """Report the distances and the extents."""
    distances = []
    extents = []
    for sensors, n, snr, is_wrong in CELLS:
        simulate(0, sensors, n, snr, is_wrong)  # or both workers would build its head
        found = run_trials(trial, report.options.trials, sensors, n, snr, is_wrong)
        overlap, true, error, moved = np.split(found, [n, 2 * n, 3 * n], axis=1)
        cell = [_named(sensors, is_wrong), n, snr, len(found)]
        norms = [
            x[:, x.mean(axis=0).argmin()] for x in np.split(moved[:, 2:], 2, axis=1)
        ]
        distances.append([*cell, *map(mean_se, [*moved.T[:2], *norms])])
        correlation = _correlation(true.ravel(), (true + error).ravel())
        extents.append(
            [*cell, correlation, mean_se(np.abs(error)), mean_se(overlap, 2)]
        )
    head = ["Sensors", "Patches", "SNR (dB)", "Trials"]
    report.table(
        "Earth mover's distance (mm) for patches of 1 to 10 cm², 20,484 locations",
        [*head, "Patches fitted", "``apply_ap``", "sLORETA", "eLORETA"],
        distances,
    )
    report.table(
        "The fitted extent in the same trials",
        [*head, "Correlation of areas", "Area error (cm²)", "Overlap (Dice)"],
        extents,
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("patches", __doc__, trials=30, interval_trials=200)
    n = report.options.trials
    intervals(report)
    accuracy(report)
    cells = [(sensors, snr) for sensors in NAMES for snr in (10, 0)]
    report.table(
        f"Point sources fitted with a radius of 5 mm or less, of {n} trials",
        ["Sensors", "SNR (dB)", "Trials (%)"],
        [[NAMES[c[0]], c[1], rate(run_trials(point_trial, n, *c))] for c in cells],
    )
    report.table(
        f"The choice of rank: one patch, MEG, 10 dB, {n} trials",
        [
            "True rank",
            'Distance, ``"auto"`` (mm)',
            "Distance, rank 1 (mm)",
            "Rank right (%)",
        ],
        [
            [rank, *map(mean_se, found.T[:2]), rate(found[:, 2])]
            for rank, found in ((k, run_trials(rank_trial, n, k)) for k in (1, 2))
        ],
    )
    if HAVE_INVERTMEEG:
        report.table(
            f"Earth mover's distance (mm) on 5,124 locations: MEG, 10 dB, {n} trials",
            ["Patches", "Patches fitted", "invertmeeg's FLEX-AP"],
            [[k, *map(mean_se, run_trials(flex_trial, n, k).T)] for k in (1, 2)],
        )
    report.close()


if __name__ == "__main__":
    main()
