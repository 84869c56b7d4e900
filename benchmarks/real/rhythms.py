"""Changes of power in real EEG, and simulated ones in its background, beside DICS."""

from functools import cache, partial

import mne
import numpy as np
from mne.beamformer import apply_dics_csd, make_dics
from mne.time_frequency import csd_multitaper
from scipy.spatial import KDTree

from mne_altproj import apply_ap_power, datasets
from mne_altproj.datasets._fetch import data_folder
from mne_altproj.simulation import localization_error

from ..common import Report, peak_bytes, rate, run_trials, seconds
from ..scorecard.trials import _spread
from . import data, tables
from .measures import TRUE, median
from .people import person

ALPHA = {"fmin": 8, "fmax": 13}
BANDS = ((4, 8), (8, 13), (13, 30))
# These two electrodes are bridged in all of this person's runs.
BRIDGED = ["AF3", "AF7"]
MOTOR_RUNS = (3, 7, 11)
# In MNI mm.
HANDS = np.array([[-38, -26, 52], [38, -26, 52]])
# DICS gets whichever of these serves it best in each cell.
REGULARIZATIONS = (1e-5, 1e-4, 0.001, 0.01, 0.05, 0.2)
# In m. A peak of DICS is the largest value within this distance.
PEAK = 0.015
# The range of a source's added power, over the band's along its topography.
POWERS = (8, 40)
# A strong rhythm has this many times the band's power in the reference, and that
# changes by a factor in this range.
STRONG = 100
FACTORS = (4, 8)
KINDS = {
    "in phase": "Two, coherence 0.8 to 1, in phase",
    "coherent": "Two, coherence 0.8 to 1, any lag",
    "independent": "Two, independent",
    "strong": "Two, strong in both conditions",
}
NULLS = (
    *("Epochs, random halves", "Epochs, a quarter and the rest"),
    *("Two windows", "Two windows, of 1.5 and 0.5 s", "Raw, first and second half"),
    *("Covariances", "Cross-spectra"),
)


@cache
def motor():
    """Return the epochs of moving a fist, and those of rest."""
    files = mne.datasets.eegbci.load_data(
        1, list(MOTOR_RUNS), path=data_folder(), update_path=False
    )
    raw = mne.concatenate_raws([mne.io.read_raw_edf(x, preload=True) for x in files])
    mne.datasets.eegbci.standardize(raw)
    raw.set_montage("fsaverage_1005").filter(1, 40).set_eeg_reference(projection=True)
    raw.info["bads"] = BRIDGED
    events, codes = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, codes, 0.5, 3.5, baseline=None, preload=True)
    return epochs["T1", "T2"], epochs["T0"]


@cache
def resting(recording):
    """Return a recording without its bridged pair, and without the filter's edges."""
    raw = data.continuous(recording, (1, 40)).copy()
    raw.info["bads"] = [name for name in BRIDGED if name in raw.ch_names]
    return raw.crop(1, raw.times[-1] - 1)


def cross_spectrum(epochs, fmin, fmax):
    """Return the cross-spectrum of a band."""
    return csd_multitaper(
        epochs, fmin, fmax, bandwidth=max(2, 4 / np.ptp(epochs.times))
    )


def dics(active, idle, forward, regs=REGULARIZATIONS):
    """Return the log power ratio under a common filter, for each regularization."""
    first, second = (cross_spectrum(x, **ALPHA).mean() for x in (active, idle))
    common = first.copy()
    common._data = (first._data + second._data) / 2
    maps = []
    for reg in regs:
        filters = make_dics(active.info, forward, common, reg, pick_ori="max-power")
        powers = [apply_dics_csd(x, filters)[0].data[:, 0] for x in (first, second)]
        maps.append(np.log(powers[0] / powers[1]))
    return maps


def peaks(values, pos, n):
    """Return the places of the n highest local maxima."""
    first, second = KDTree(pos).query_pairs(PEAK, output_type="ndarray").T
    is_peak = np.ones(len(pos), bool)
    is_peak[np.where(values[first] < values[second], first, second)] = False
    return pos[is_peak][np.argsort(-values[is_peak])[:n]]


def null_inputs(kind, seed):
    """Return two parts of one real condition, a forward, and further arguments."""
    rng = np.random.default_rng(seed)
    recording = (*data.RESTING_RUNS, "visual")[seed % 3]
    raw = resting(recording)
    forward = data.template(recording, 0.01).forward
    band = dict(zip(("fmin", "fmax"), BANDS[seed // 3 % 3], strict=True))
    start = rng.uniform(0, raw.times[-1] - 48)
    raw = raw.copy().crop(start, start + 48)
    if kind.startswith("Raw"):
        return raw.copy().crop(0, 24), forward, raw.crop(24), band
    if kind.startswith("Two windows"):
        epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True)
        is_short = kind != "Two windows"
        band["fmin"] = max(band["fmin"], 6 * is_short)
        return epochs, forward, (0, 0.5 if is_short else 1), band
    if kind == "Covariances":
        raw.filter(*band.values())
    epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=True)
    n_first = len(epochs) // (4 if "quarter" in kind else 2)
    parts = [
        epochs[np.sort(x)] for x in np.split(rng.permutation(len(epochs)), [n_first])
    ]
    if kind == "Covariances":
        parts = list(map(mne.compute_covariance, parts))
        band = {"info": raw.info}
    if kind == "Cross-spectra":
        parts = [cross_spectrum(x, **band) for x in parts]
        band = {"info": raw.info}
    return parts[0], forward, parts[1], band


def null_trial(seed, kind):
    """Return whether there is a source, and whether no check doubts the difference."""
    *inputs, options = null_inputs(kind, seed)
    fit = apply_ap_power(*inputs, **options)
    failed = set(fit.checks.query("not passed")["check"])
    return bool(fit), bool(fit) and "bursts" not in failed


def nulls(report):
    """Add how often two parts of one condition get a source."""
    n = report.options.null_trials
    first = report.options.first
    rows = [
        [kind, *map(rate, run_trials(null_trial, n, kind, first=first).T)]
        for kind in NULLS
    ]
    head = ["Input", "A false source", "And no warning of bursts"]
    report.table(f"Two parts of one real condition (%), {n} runs a row", head, rows)


def _rhythms(n_epochs, n_times, sfreq, coherence, rng, has_lag=True):
    """Return two time courses of unit power in the band."""
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    is_inside = (ALPHA["fmin"] <= freqs) & (freqs <= ALPHA["fmax"])
    terms = rng.normal(size=(2, n_epochs, len(freqs), 2)) @ [1, 1j] * is_inside
    lag = np.exp(2j * np.pi * rng.random() * has_lag)
    terms[1] = coherence * lag * terms[0] + np.sqrt(1 - coherence**2) * terms[1]
    courses = np.fft.irfft(terms, n_times)
    return (courses / courses.std(axis=(1, 2), keepdims=True)).swapaxes(0, 1)


def simulated(kind, seed):
    """Return halves of resting EEG with two sources in a real head, and the truth."""
    rng = np.random.default_rng(seed)
    half = tables.PUBLISHED if seed >= tables.PUBLISHED.first_seed else tables.DESIGN
    head = person(half.heads[seed % len(half.heads)])
    raw = resting(tuple(data.RESTING_RUNS)[rng.integers(2)])
    stretches = mne.make_fixed_length_epochs(raw, 1.0).get_data()
    halves = np.array_split(rng.permutation(stretches), 2)

    chosen = _spread(head.centres, 2, (0.04, np.inf), rng)
    fields = np.einsum("nck,nk->cn", head.fields[chosen], rng.normal(size=(2, 3)))
    fields -= fields.mean(axis=0)
    in_band = mne.filter.filter_data(raw.get_data(), raw.info["sfreq"], *ALPHA.values())
    cov = np.cov(in_band)
    precision = np.linalg.inv(cov + 0.01 * cov.diagonal().mean() * np.eye(len(cov)))
    fields /= np.sqrt(np.vecdot(fields.T @ precision, fields.T))
    powers = np.array([np.exp(rng.uniform(*np.log(POWERS), 2)), np.zeros(2)])
    if kind == "strong":
        factors = rng.uniform(*FACTORS, 2) ** rng.choice([-1, 1], 2)
        powers = STRONG * np.array([factors, np.ones(2)])
    coherence = rng.uniform(0.8, 1) if kind in ("coherent", "in phase") else 0

    epochs = []
    for own, power in zip(halves, powers, strict=True):
        size = len(own), own.shape[2], raw.info["sfreq"]
        courses = _rhythms(*size, coherence, rng, has_lag=kind != "in phase")
        epochs.append(
            mne.EpochsArray(own + fields * np.sqrt(power) @ courses, head.info)
        )
        epochs[-1].info["bads"] = BRIDGED
        epochs[-1].set_eeg_reference(projection=True)
    return *epochs, head.forwards["own head"], head.centres[chosen]


def _scores(truth, pos):
    """Return whether some places are the true ones, and the mean error in mm."""
    errors = 1e3 * np.nan_to_num(localization_error(truth, pos), nan=np.inf)
    return len(pos) == len(truth) and errors.max() <= TRUE, errors.mean()


def simulated_trial(seed, kind):
    """Return our scores, those of DICS, and how many of our radii hold."""
    active, idle, forward, truth = simulated(kind, seed)
    fit = apply_ap_power(active, forward, idle, **ALPHA)
    pos = np.reshape([dipole.pos[0] for dipole in fit], (-1, 3))
    scores = [_scores(truth, pos)]
    for values in dics(active, idle, forward):
        scores.append(_scores(truth, peaks(np.abs(values), forward["source_rr"], 2)))
    errors = 1e3 * localization_error(pos, truth)
    holds = errors <= fit.to_data_frame()["radius_95_mm"].to_numpy()
    return [*scores, (holds.sum(), np.isfinite(errors).sum())]


def simulations(report):
    """Add how well simulated sources are placed."""
    rows = []
    n = report.options.trials
    for kind, title in KINDS.items():
        found = run_trials(simulated_trial, n, kind, first=report.options.first)
        best = 1 + np.median(found[:, 1:-1, 1], axis=0).argmin()
        n_held, n_sources = found[:, -1].sum(axis=0)
        rows.append([title])
        for own in (found[:, 0], found[:, best]):
            rows[-1] += [rate(own[:, 0]), median(own[:, 1])]
        rows[-1] += [REGULARIZATIONS[best - 1], rate(np.arange(n_sources) < n_held)]
    head = ["Sources", "Right (%)", "Error (mm)", "DICS: right (%)", "DICS: error (mm)"]
    head += ["Its reg", "Our radii hold (%)"]
    report.table(f"Rhythms in real heads and real background, {n} a row", head, rows)


def real(report):
    """Add the sources of two real contrasts."""
    contrasts = {
        "Fists against rest": motor(),
        "Eyes closed against open": (resting("eyes closed"), resting("eyes open")),
    }
    head = data.template("eyes open")
    rows = []
    for title, (first, second) in contrasts.items():
        fit = apply_ap_power(first, head.forward, second, **ALPHA)
        for _, row in fit.to_data_frame().iterrows():
            mni = row[[f"{axis}_mni_mm" for axis in "xyz"]].to_numpy(float)
            hand = np.linalg.norm(HANDS - mni, axis=1).min()
            rows.append([title, ", ".join(f"{x:.0f}" for x in mni), row["region"]])
            rows[-1] += [f"{row['power_change_db']:+.1f}", f"{row['probability']:.2f}"]
            rows[-1] += [f"{row['radius_95_mm']:.0f}", f"{hand:.0f}"]
    names = ["Contrast", "MNI (mm)", "Region", "Change (dB)", "Probability"]
    names += ["Radius (mm)", "From a hand area (mm)"]
    report.table("Real changes at 8 to 13 Hz, on the template", names, rows)


def _meg():
    """Return two conditions of MEG with one rhythm in white noise, and a forward."""
    head = datasets.load_template("neuromag")
    rng = np.random.default_rng(0)
    noise = np.sqrt(mne.make_ad_hoc_cov(head.info).data)[:, None]
    field = head.forward["sol"]["data"][:, [300]]
    rhythm = 2e-8 * _rhythms(60, 500, head.info["sfreq"], 0, rng)[:, :1]
    trials = noise * rng.normal(size=(2, 60, len(noise), 500))
    trials[0] += field * rhythm
    return *(mne.EpochsArray(x, head.info).pick("grad") for x in trials), head.forward


def cost(report):
    """Add the time beside that of DICS, and the growth of time and memory."""
    forward = data.template("eyes open").forward
    inputs = {
        "Fists against rest": (*motor(), forward),
        "Two coherent sources": simulated("coherent", report.options.first)[:3],
        "204 gradiometers": _meg(),
    }
    rows = []
    for title, (active, idle, own) in inputs.items():
        ours = seconds(partial(apply_ap_power, active, own, idle, **ALPHA), 5)
        theirs = seconds(partial(dics, active, idle, own, [0.05]), 5)
        rows.append([title, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"])
    report.table(
        "Time, from the epochs", ["Data", "Ours (s)", "DICS (s)", "Ratio"], rows
    )

    rows = []
    for factor in (1, 10):
        active, idle = (
            mne.EpochsArray(np.tile(x.get_data(), (factor, 1, 1)), x.info)
            for x in motor()
        )
        call = partial(apply_ap_power, active, forward, idle, 2, **ALPHA)
        size = sum(x.get_data(copy=False).nbytes for x in (active, idle))
        rows.append([len(active) + len(idle), f"{size / 1e6:.0f}"])
        rows[-1] += [f"{peak_bytes(call) / 1e6:.0f}", f"{seconds(call, 3):.2f}"]
    head = ["Epochs", "Their size (MB)", "Peak memory (MB)", "Time (s)"]
    report.table("Growth with the number of epochs", head, rows)


def main() -> None:
    """Run the benchmark."""
    sizes = {"trials": 60, "null_trials": 150, "first": tables.PUBLISHED.first_seed}
    report = Report("real.rhythms", __doc__, **sizes)
    for table in (real, cost, simulations, nulls):
        table(report)
    report.close()


if __name__ == "__main__":
    main()
