"""Refinement off the grid, and how often confidence intervals cover the truth."""

from functools import cache
from itertools import product

import mne
import numpy as np

from mne_altproj import (
    apply_ap,
    bootstrap_ap,
    datasets,
    make_ap_operator,
    refine_dipoles,
)
from mne_altproj._numerics.common.arrays import match
from mne_altproj.simulation import localization_error, move_head, simulate_dipoles

from .common import Report, mean_se, rate, run_trials

N_TIMES = 61
LOWPASS = 40
# In m. Sources lie this far from the sphere's centre, and at least APART apart.
DEPTHS = (0.035, 0.07)
APART = 0.03
# The standard deviations of the registration: m along, and degrees about, each axis.
REGISTRATION = (0.002, 1.0)
N_EPOCHS = 40
N_RESAMPLES = 40


@cache
def setup(step=10.0):
    """Return the audvis sensors and covariance, a sphere, and a grid's operator."""
    evoked, _, cov = datasets.load_audvis(source_space="cortex")
    sphere = mne.make_sphere_model("auto", "auto", evoked.info)
    src = mne.setup_volume_source_space(pos=step, sphere=sphere, exclude=20.0)
    forward = mne.make_forward_solution(evoked.info, None, src, sphere)
    return evoked.info, cov, sphere, make_ap_operator(evoked.info, forward, cov)


@cache
def anywhere():
    """Return a forward of tangential dipoles at random places in the upper head."""
    info, _, sphere, _ = setup()
    rng = np.random.default_rng(0)
    ways = rng.normal(size=(3000, 3))
    ways[:, 2] = np.abs(ways[:, 2])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    points = sphere["r0"] + ways * rng.uniform(*DEPTHS, (len(ways), 1))
    normals = np.cross(ways, rng.normal(size=ways.shape))
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
    forward = mne.make_forward_solution(info, None, src, sphere)
    return mne.convert_forward_solution(forward, force_fixed=True)


def simulate(seed, n, **options):
    """Simulate dipoles off the grid, in noise with the real covariance."""
    info, cov, *_ = setup()
    options = {"n_times": N_TIMES, "correlation": 0.5, "equal": "field", **options}
    rng = np.random.default_rng([seed, n])
    return simulate_dipoles(
        info,
        anywhere(),
        n,
        noise_cov=cov,
        min_distance=APART,
        random_state=rng,
        **options,
    )


def trial(seed, n, lowpass):
    """Return both errors (mm), and the share of the truths within each limit."""
    _, cov, sphere, op = setup()
    sim = simulate(seed, n, snr=5, lowpass=lowpass)
    start = apply_ap(sim.evoked, op, n_dipoles=n)
    fit = refine_dipoles(start, sim.evoked, cov, sphere)
    covered = []
    partners = match(*(np.array([d.pos[0] for d in x]) for x in (sim.dipoles, fit)))[0]
    for true, j in zip(sim.dipoles, partners, strict=True):
        found = fit[j]
        miss = fit[j].pos[0] - true.pos[0]
        trans = np.cross(found.pos[0] - sphere["r0"], found.ori[0])
        trans /= np.linalg.norm(trans)
        ways = {
            "depth": np.cross(found.ori[0], trans),
            "long": found.ori[0],
            "trans": trans,
        }
        moment = np.outer(true.amplitude, true.ori[0])
        misses = {name: miss @ way for name, way in ways.items()}
        misses["qlong"] = moment @ found.ori[0] - found.amplitude
        misses["qtrans"] = moment @ trans
        covered.append(
            [np.mean(np.abs(x) <= found.conf[key]) for key, x in misses.items()]
        )
    errors = [1e3 * localization_error(sim.dipoles, x).mean() for x in (start, fit)]
    return [*errors, *100 * np.mean(covered, axis=0)]


def registration_trial(seed, name):
    """Return the share of a dipole's coordinates within both kinds of limit."""
    info, cov, bem, _ = setup()
    trans = None
    rng = np.random.default_rng(seed)
    if name == "BEM":
        head = datasets.load_audvis_head(source_space="cortex")
        bem = head.bem
        trans = head.trans
    true = simulate(seed, 1, snr=np.inf).dipoles[0]
    true.pos[:] = (3 * true.pos + setup()[2]["r0"]) / 4  # inside either skull
    shift, turn = rng.normal(size=(2, 3)) * np.c_[list(REGISTRATION)]
    moved = move_head(info, translation=shift, rotation=turn)
    forward = mne.make_forward_dipole(true[[0]], bem, moved, trans)[0]
    options = {"snr": 5, "lowpass": LOWPASS, "noise_cov": cov, "random_state": rng}
    evoked = simulate_dipoles(info, forward, [0], n_times=N_TIMES, **options).evoked
    found = refine_dipoles(
        true, evoked, cov, bem, trans, registration_error=REGISTRATION
    )
    miss = found[0].pos[0] - true.pos[0]
    wide = found._record.pos_cov[0]
    levers = np.cross(found[0].pos[0], np.eye(3)) * np.deg2rad(REGISTRATION[1])
    narrow = wide - REGISTRATION[0] ** 2 * np.eye(3) - levers.T @ levers
    return [100 * np.mean(miss**2 <= 1.96**2 * x.diagonal()) for x in (narrow, wide)]


def bootstrap_trial(seed, snr):
    """Return, for each of two truths, if it is within the spread, and that (mm)."""
    op = setup(5.0)[3]
    clean = simulate(seed, 2, snr=np.inf)
    noise = simulate(
        seed + 10**6, 0, lowpass=LOWPASS, n_times=N_EPOCHS * N_TIMES
    ).evoked
    white = op._model.noise.whitener @ clean.evoked.get_data(op.ch_names)
    scale = 10 ** (snr / 20) / np.sqrt(N_EPOCHS * np.mean(white**2))
    data = scale * clean.evoked.data + np.array(np.split(noise.data, N_EPOCHS, axis=1))
    epochs = mne.EpochsArray(data, noise.info)
    found = bootstrap_ap(
        epochs, op, None, 2, n_resamples=N_RESAMPLES, random_state=seed
    )
    apart = localization_error(found.dipoles, clean.dipoles)
    return apart <= found.spread, 1e3 * found.spread


def beside_mne(report):
    """Compare with mne.fit_dipole, on real data."""
    evoked, forward, cov = datasets.load_audvis("Left visual")
    head = datasets.load_audvis_head()
    sphere = setup()[2]
    op = make_ap_operator(evoked.info, forward, cov)
    rows = []
    peaks = {"Left Auditory": 0.09, "Right Auditory": 0.085, "Right visual": 0.09}
    samples = [datasets.load_audvis(name)[0].crop(t, t) for name, t in peaks.items()]
    models = {"sphere": (sphere, None), "BEM": (head.bem, head.trans)}
    for name, model in models.items():
        apart = []
        for sample in samples:
            theirs = mne.fit_dipole(sample, cov, *model)[0]
            ours = refine_dipoles(
                apply_ap(sample, op, n_dipoles=1), sample, cov, *model
            )
            apart.append(f"{1e3 * localization_error([theirs], ours)[0]:.2f}")
        rows.append([name, *apart])
    report.table(
        "Distance (mm) from ``mne.fit_dipole`` at one sample of real MEG. The visual "
        "dipole lies against the skull",
        ["Head model", *peaks],
        rows,
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("refine", __doc__, trials=60, bootstrap_trials=60, bem_trials=30)
    rows = []
    for lowpass, n in product((None, LOWPASS), (1, 2, 3)):
        found = run_trials(trial, report.options.trials, n, lowpass)
        cell = ["low-passed" if lowpass else "white", n]
        errors = [mean_se(x, 2) for x in found.T[:2]]
        shares = found[:, 2:5].mean(axis=1), *found.T[5:]
        rows.append([*cell, *errors, *map(mean_se, shares)])
    report.table(
        "Error, and truths within the 95% confidence intervals: sphere, 5 dB, "
        f"{len(found)} trials",
        [
            *("Noise", "Sources", "10 mm grid (mm)", "Refined (mm)"),
            *("Position (%)", "``qlong`` (%)", "``qtrans`` (%)"),
        ],
        rows,
    )
    counts = {"sphere": report.options.trials, "BEM": report.options.bem_trials}
    report.table(
        "Coordinates within their 95% confidence intervals (%), under a coregistration "
        "error of 2 mm and 1°",
        ["Head model", "Trials", "Without ``registration_error``", "With it"],
        [
            [name, n, *map(mean_se, run_trials(registration_trial, n, name).T)]
            for name, n in counts.items()
        ],
    )
    n = report.options.bootstrap_trials
    rows = []
    for snr in (-10, 0, 10):
        within, spread = run_trials(bootstrap_trial, n, snr).swapaxes(0, 1)
        rows.append([snr, rate(within), f"{np.median(spread):.1f}"])
    report.table(
        f"The bootstrap on a 5 mm grid: two sources, {N_EPOCHS} epochs, {N_RESAMPLES} "
        f"resamples, {n} trials a row",
        [
            "SNR of the average (dB)",
            "Truths within the spread (%)",
            "Median spread (mm)",
        ],
        rows,
    )
    beside_mne(report)
    report.close()


if __name__ == "__main__":
    main()
