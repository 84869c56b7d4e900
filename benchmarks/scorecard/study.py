"""Shared dipoles, source waveforms, and the dipoles of ICA components."""

import time
from itertools import product

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.sparse.csgraph import dijkstra

import mne_altproj as ap
from mne_altproj.simulation import localization_error

from ..common import Report, mean_se, rate, run_trials, template
from .heads import SETTINGS, SFREQ, setting
from .trials import PUBLISHED, Kind, _courses, _patches, _spread, _times, _whitened

TIMES = _times(0.15, SFREQ)
N_CONDITIONS = 4
# In dB. One condition alone then misplaces a source by about 15 mm.
WEAK = {"meg": -22, "eeg64": -13, "eeg32": -8}
# The components of one ICA, and the fraction of a topography's energy that others add.
N_COMPONENTS = 60
LEAK = 0.02


def _covariance(head):
    matrix = head.colorer @ head.colorer.T
    return mne.Covariance(matrix, head.info.ch_names, [], head.info["projs"], 10**6)


def _noise(head, rng, *shape):
    return head.colorer @ rng.standard_normal(
        (*shape[:-1], len(head.colorer), shape[-1])
    )


def joint_trial(seed, where):
    """Return the mean error (mm) of a joint fit, separate ones, and the mean's."""
    head = setting(where)
    rng = np.random.default_rng(seed)
    parts = [_patches(where, Kind("", (WEAK[where],)), TIMES, rng) for _ in range(3)]
    while min(np.linalg.norm(parts[i][0] - parts[i - 1][0]) for i in range(3)) < 0.04:
        parts = [*parts[1:], _patches(where, Kind("", (WEAK[where],)), TIMES, rng)]
    truth = np.vstack([x[0] for x in parts])
    signals = np.array([x[1] for x in parts])
    evokeds = [
        mne.EvokedArray(
            (np.tensordot(sizes, signals, 1) + _noise(head, rng, len(TIMES))) / 10,
            head.info,
            nave=100,
        )
        for sizes in rng.uniform(0.5, 1.5, (N_CONDITIONS, 3))
    ]
    operator = ap.make_ap_operator(head.info, head.forward, _covariance(head))
    joint = ap.apply_ap_joint(evokeds, operator, None, 3)[0]
    inputs = *evokeds, mne.combine_evoked(evokeds, "nave")
    fits = joint, *(ap.apply_ap(x, operator, None, 3) for x in inputs)
    errors = [1e3 * localization_error(truth, fit).mean() for fit in fits]
    return errors[0], np.mean(errors[1:-1]), errors[-1]


def waveform_trial(seed, where, is_right):
    """Return each method's relative error in two synchronous points' amplitudes."""
    head = setting(where)
    rng = np.random.default_rng(seed)
    fixed = template("neuromag" if where == "meg" else "eeg", "coarse")[1]
    fixed = mne.pick_channels_forward(fixed, head.info.ch_names, ordered=True)
    gain = fixed["sol"]["data"] if is_right else head.gain(rng)
    cov = _covariance(head)
    sizes = np.sqrt(np.mean((_whitened(where)[0] @ gain) ** 2, axis=0))
    visible = np.flatnonzero(sizes > np.median(sizes))
    index = visible[_spread(head.pos[visible], 2, (0.04, np.inf), rng)]
    courses = _courses(2, TIMES, True, rng) / sizes[index, None]
    trials = gain[:, index] @ courses + _noise(head, rng, 100, len(TIMES))
    epochs = mne.EpochsArray(trials, head.info)
    evoked = epochs.average()
    dipoles = [
        mne.Dipole([0], head.pos[[i]], [1], fixed["source_nn"][[i]], [0]) for i in index
    ]
    data_cov = mne.compute_covariance(epochs)
    lcmv = make_lcmv(head.info, fixed, data_cov, noise_cov=cov, weight_norm=None)
    inverse = make_inverse_operator(head.info, fixed, cov, fixed=True, depth=None)
    dspm = apply_inverse(evoked, inverse, method="dSPM").data[index]
    # dSPM has no unit, so each source is scaled by the response to its own field.
    alone = mne.EvokedArray(fixed["sol"]["data"][:, index], head.info, nave=100)
    dspm /= apply_inverse(alone, inverse, method="dSPM").data[index].diagonal()[:, None]
    found = [
        ap.extract_source_waveforms(dipoles, evoked, fixed, cov).data,
        apply_lcmv(evoked, lcmv).data[index],
        dspm,
    ]
    return np.vecdot(found, courses) / np.vecdot(courses, courses) - 1


def ica_of(maps, info):
    """Return an ICA whose components have some topographies (n_channels, n)."""
    noise = np.random.default_rng(0).laplace(size=(len(maps), 2000))
    ica = mne.preprocessing.ICA(2, rng=0).fit(mne.io.RawArray(noise, info))
    ica.pre_whitener_[:] = 1
    ica.n_components_ = maps.shape[1]
    ica.pca_components_ = maps.T
    ica.mixing_matrix_ = np.eye(maps.shape[1])
    return ica


def component_maps(where, n, bilateral, rng):
    """Return the fields of patches or mirrored ones, mixed with other activity."""
    head = setting(where)
    maps = []
    places = []
    weights = 1 / np.sqrt(mne.make_ad_hoc_cov(head.info).data)
    for _ in range(n):
        centres = rng.choice(
            np.flatnonzero(np.abs(head.pos[:, 0]) > 0.02 * bilateral), 1
        )
        if bilateral:
            image = head.pos[centres] * [-1, 1, 1]
            centres = np.r_[centres, np.linalg.norm(head.pos - image, axis=1).argmin()]
        inside = dijkstra(head.edges, False, centres) <= rng.uniform(0.006, 0.016)
        fields = np.c_[head.gain(rng) @ (inside * head.areas).T, _noise(head, rng, 1)]
        fields -= head.is_eeg * fields.mean(axis=0)
        sizes = np.r_[1, rng.uniform(0.5, 1, int(bilateral))]
        fields /= np.linalg.norm(weights[:, None] * fields, axis=0)
        maps.append(fields @ np.r_[sizes, np.sqrt(LEAK) * np.linalg.norm(sizes)])
        places.append(np.average(head.pos, 0, inside[0] * head.areas))
    return np.transpose(maps), np.array(places)


def pairs_trial(seed, where, bilateral):
    """Return ten components' numbers of dipoles, and whether they pass all checks."""
    head = setting(where)
    rng = np.random.default_rng(seed)
    ica = ica_of(component_maps(where, 10, bilateral, rng)[0], head.info)
    fits = ap.fit_ica_dipoles(ica, head.forward)
    return [(len(fit), fit.checks["passed"].all()) for fit in fits]


def against_fit_dipole(where):
    """Return a table's rows for one ICA's components."""
    head = setting(where)
    rng = np.random.default_rng(PUBLISHED)
    own = template("neuromag" if where == "meg" else "eeg", "coarse")[0]
    maps, truth = component_maps(where, N_COMPONENTS, False, rng)
    evoked = mne.EvokedArray(maps, head.info)
    cov = mne.make_ad_hoc_cov(head.info)
    ica = ica_of(maps, head.info)
    start = time.perf_counter()
    rows = []
    theirs = mne.fit_dipole(evoked, cov, own.bem, own.trans)[0]
    peer = time.perf_counter() - start
    for reduce_rank in ["auto", True] if where == "meg" else ["auto"]:
        options = {"reduce_rank": reduce_rank}
        start = time.perf_counter()
        fits = ap.fit_ica_dipoles(ica, head.forward, allow_pairs=False, **options)
        grid = time.perf_counter() - start
        fits = ap.refine_dipoles(fits, ica, None, own.bem, own.trans, **options)
        ratios = peer / grid, peer / (time.perf_counter() - start)
        ours = np.array([fit[0].pos[0] for fit in fits])
        near = np.linalg.norm(theirs.pos - ours, axis=1) < 0.003
        better = np.array([fit.gof for fit in fits]) >= theirs.gof
        errors = (1e3 * np.linalg.norm(x - truth, axis=1) for x in (ours, theirs.pos))
        rows.append(
            [
                SETTINGS[where] + ", ``reduce_rank=True``" * (reduce_rank is True),
                rate(near),
                f"{np.sum(better & ~near)} of {np.sum(~near)}",
                *map(mean_se, errors),
                *(f"{x:.0f}" for x in ratios),
            ]
        )
    return rows


def main() -> None:
    """Run the benchmark."""
    report = Report("scorecard.study", __doc__, trials=40, components=200)
    n = report.options.trials
    first = {"first": PUBLISHED}
    rows = []
    for where, title in SETTINGS.items():
        errors = run_trials(joint_trial, n, where, **first).T
        ratio = f"{errors[0].mean() / errors[1].mean():.2f}"
        rows.append([title, WEAK[where], *map(mean_se, errors), ratio])
    report.table(
        f"Mean error (mm) of three weak sources in four conditions, {n} trials",
        [
            "Setting",
            "SNR (dB)",
            "Joint",
            "Separate",
            "Of their mean",
            "Joint / separate",
        ],
        rows,
    )
    rows = []
    for (where, title), is_right in product(SETTINGS.items(), (True, False)):
        bias = run_trials(waveform_trial, n, where, is_right, **first).swapaxes(0, 1)
        cells = (f"{mean_se(x, 0, 100)} ({100 * np.abs(x).mean():.0f})" for x in bias)
        rows.append([title, "Right" if is_right else "Wrong", *cells])
    report.table(
        "Bias (%) in the amplitudes of two synchronous sources at known places, with "
        f"the mean absolute error in brackets, {n} trials",
        ["Setting", "Head model", "``extract_source_waveforms``", "LCMV", "dSPM"],
        rows,
    )
    rows = []
    n = report.options.components
    for where, title in SETTINGS.items():
        lone, paired = (
            np.vstack(run_trials(pairs_trial, n // 10, where, x, **first))
            for x in (False, True)
        )
        outcomes = lone[:, 0] == 1, paired[:, 0] == 2, np.r_[lone[:, 1], paired[:, 1]]
        rows.append([title, *map(rate, outcomes)])
    report.table(
        f"ICA components (%), {n} of each kind",
        [
            "Setting",
            "A lone one stays single",
            "A bilateral one is a pair",
            "Pass all checks",
        ],
        rows,
    )
    report.table(
        f"{N_COMPONENTS} lone components, refined, beside ``mne.fit_dipole``",
        [
            *("Setting", "Within 3 mm (%)", "Of the others, ours fits better"),
            *("Error (mm): ours", "MNE's", "Times faster: on the grid", "Refined"),
        ],
        against_fit_dipole("meg") + against_fit_dipole("eeg64"),
    )
    report.close()


if __name__ == "__main__":
    main()
