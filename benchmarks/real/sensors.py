"""Faulty channels that nobody marked: how often they are named, and what they cost."""

from functools import cache, partial
from unittest.mock import patch

import mne
import numpy as np

from mne_altproj import apply_ap, datasets
from mne_altproj._numerics.common.arrays import match, unit_rows
from mne_altproj._prepare import operator
from mne_altproj._prepare.data import Data

from ..common import Report, rate, run_trials, seconds
from ..scorecard.heads import SFREQ, setting
from ..scorecard.trials import Kind, _patches, _times
from . import cases, data, tables
from .people import person

CLINICAL = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)
SENSORS = {"19": "19 electrodes", "61": "61 electrodes", "meg": "306 MEG sensors"}
FAULTS = ("dead", "weak", "bridged", "noisy")
# The resting runs' own bridged pair is dropped, and an ear becomes the reference.
DROPPED = ("AF3", "AF7")
REFERENCE = "T10"
# The ranges of a dead and of a weak channel's gain, and of a noisy one's added noise
# over the channels' usual size.
GAINS = {"dead": (0, 0.03), "weak": (0.1, 0.4)}
NOISE = (3, 10)
# What a bridged channel keeps of its own noise, over the channels' usual size.
AMPLIFIER = 0.01
# The trials in MEG, and the samples before their window.
N_TRIALS = 40
N_BASELINE = 50
# In m. Two fits are the same if they pair up within this distance.
SAME = 0.015
# In m and A·m. The ranges of a shallow source's depth under the skull and its moment.
DEPTHS = (0.003, 0.01)
MOMENTS = (3e-8, 1e-6)


def recording(sensors, seed):
    """Return epochs with sources, a forward with a wrong head, and the window."""
    if sensors == "meg":
        head = setting("meg")
        rng = np.random.default_rng(seed)
        kind = Kind("", (12, 8)[: 1 + seed % 2])
        signal = _patches("meg", kind, _times(kind.duration, SFREQ), rng)[1]
        signal = np.pad(signal / np.sqrt(N_TRIALS), ((0, 0), (N_BASELINE, 0)))
        trials = signal + head.colorer @ rng.normal(size=(N_TRIALS, *signal.shape))
        epochs = mne.EpochsArray(trials, head.info, tmin=-N_BASELINE / SFREQ)
        return epochs, head.forward, {"tmin": 0}
    heads = tables.PUBLISHED.heads
    case = cases.simulated(heads[seed % len(heads)], "template", seed)
    names = [x for x in case.inst.ch_names if x not in (*DROPPED, REFERENCE)]
    names = list(CLINICAL) if sensors == "19" else names
    trials = case.inst.get_data(names) - case.inst.get_data([REFERENCE])
    info = mne.create_info(names, case.inst.info["sfreq"], "eeg")
    info.set_montage(case.inst.get_montage())
    epochs = mne.EpochsArray(trials, info, tmin=case.inst.tmin, baseline=(None, 0))
    return epochs, case.forward, dict(zip(("tmin", "tmax"), case.window, strict=True))


def spoilt(epochs, fault, n_faults, rng):
    """Return epochs with some faults, and the names of the channels that have one."""
    trials = epochs.get_data()
    types = np.array(epochs.get_channel_types())
    pos = np.array([channel["loc"][:3] for channel in epochs.info["chs"]])
    is_faulty = np.zeros(len(pos), bool)
    for _ in range(n_faults):
        row = rng.choice(np.flatnonzero(~is_faulty))
        is_faulty[row] = True
        usual = np.median(trials[:, types == types[row]].std(axis=(0, 2)))
        if fault in GAINS:
            trials[:, row] *= rng.uniform(*GAINS[fault])
        elif fault == "noisy":
            noise = rng.normal(size=trials[:, row].shape)
            trials[:, row] += rng.uniform(*NOISE) * usual * noise
        else:
            apart = np.linalg.norm(pos - pos[row], axis=1)
            is_open = ~is_faulty & (types == types[row]) & (apart > 0.005)
            pair = [row, np.where(is_open, apart, np.inf).argmin()]
            noise = AMPLIFIER * usual * rng.normal(size=trials[:, pair].shape)
            trials[:, pair] = trials[:, pair].mean(axis=1, keepdims=True) + noise
            is_faulty[pair] = True
    faulty = mne.EpochsArray(trials, epochs.info, tmin=epochs.tmin)
    if "eeg" in types and rng.random() < 0.5:
        faulty.set_eeg_reference()
    return faulty, np.compress(is_faulty, epochs.ch_names).tolist()


def left_out(inst, forward, cov=None):
    """Return the faults that a fit of some data would name."""
    return operator.prepare(Data.of(inst), forward, cov).channels.faults


def unchecked():
    """Return a context in which no channel is left out."""
    return patch.object(operator, "without_faulty", lambda channels, *_: channels)


def is_same(one, other):
    """Return whether two fits have as many sources, at the same places."""
    if len(one) != len(other) or not one:
        return len(one) == len(other)
    places = [np.array([dipole.pos[0] for dipole in fit]) for fit in (one, other)]
    return bool(match(*places)[1].max() <= SAME)


def fault_trial(seed, sensors):
    """Return the outcomes of each fault in one recording, shape (n_faults, 5)."""
    epochs, forward, window = recording(sensors, seed)
    fit = partial(apply_ap, forward=forward, **window)
    clean = fit(epochs)
    rng = np.random.default_rng(seed)
    rows = []
    for fault in FAULTS:
        n_faults = 1 if fault == "bridged" and sensors == "19" else 1 + seed // 3 % 3
        faulty, bads = spoilt(epochs, fault, n_faults, rng)
        named = {name for names in left_out(faulty, forward) for name in names}
        ours = fit(faulty)
        marked = ours
        with unchecked():
            ignoring = fit(faulty)
        if named != set(bads):  # or it is the same fit
            faulty.info["bads"] = bads
            marked = fit(faulty)
        outcomes = named >= set(bads), bool(named - set(bads)), is_same(ours, marked)
        rows.append([*outcomes, is_same(ours, clean), is_same(ignoring, clean)])
    return rows


def faults(report):
    """Add how often faults are named, and how often the answer is the clean one."""
    rows = []
    n = report.options.trials
    for sensors, title in SENSORS.items():
        found = run_trials(fault_trial, n, sensors, first=report.options.first)
        for fault, own in zip(FAULTS, found.swapaxes(0, 1), strict=True):
            rows.append([title, fault, *map(rate, own.T)])
    head = ["Sensors", "Fault", "All named", "A sound one too", "As if marked bad"]
    head += ["As without the fault", "The same, unchecked"]
    report.table(f"One to three faults in epochs (%), {n} trials a cell", head, rows)


@cache
def _shallow_head(sensors):
    """Return sensors around a sphere, the true sphere, and a forward in another."""
    info = recording(sensors, 0)[0].info
    if sensors == "meg":
        true = mne.make_sphere_model((0, 0.012, 0.04), 0.085)
        fitted = true
    else:
        fitted = mne.make_sphere_model("auto", "auto", info)
        true = mne.make_sphere_model("auto", "auto", info, sigmas=(0.33, 1, 0.01, 0.33))
    grid = mne.setup_volume_source_space(pos=10.0, sphere=fitted)
    return info, true, mne.make_forward_solution(info, None, grid, fitted)


def shallow_trial(seed, sensors):
    """Return whether a source just under a sensor gets one named, in three inputs."""
    info, sphere, forward = _shallow_head(sensors)
    epochs = recording(sensors, seed)[0]
    rng = np.random.default_rng(seed)
    sensor = info["chs"][rng.integers(info["nchan"])]["loc"][:3]
    if sensors == "meg":
        sensor = mne.transforms.apply_trans(info["dev_head_t"], sensor)
    way = unit_rows((sensor - sphere["r0"] + rng.normal(0, 0.005, 3))[None])
    pos = sphere["r0"] + way * (sphere["layers"][0]["rad"] - rng.uniform(*DEPTHS))
    is_radial = sensors != "meg" and seed % 2
    ori = way if is_radial else unit_rows(rng.normal(size=(1, 3)))
    point = mne.setup_volume_source_space(pos={"rr": pos, "nn": way})
    field = mne.make_forward_solution(info, None, point, sphere)["sol"]["data"] @ ori.T
    field *= np.exp(rng.uniform(*np.log(MOMENTS)))

    background = epochs.get_data()
    peak = np.exp(-(((epochs.times - 0.1) / 0.02) ** 2))
    ongoing = rng.normal(size=background[:, :1].shape)
    evoked, induced = (
        mne.EpochsArray(background + field * x, info, tmin=epochs.tmin)
        for x in (peak, ongoing)
    )
    return [bool(left_out(x, forward)) for x in (evoked, evoked.average(), induced)]


def shallow(report):
    """Add how often a sound channel is named."""
    rows = []
    n = report.options.shallow_trials
    for sensors, title in SENSORS.items():
        found = run_trials(shallow_trial, n, sensors, first=report.options.first)
        rows.append([title, *map(rate, found.T), f"{found.sum()} of {found.size}"])
    head = ["Sensors", "Epochs", "Their average", "An ongoing source", "In all"]
    report.table(f"A sound channel is named (%), {n} shallow sources", head, rows)


def _recordings():
    """Yield every real recording's name, data, forward and covariance."""
    for name in ("Left Auditory", "Right Auditory", "Left visual", "Right visual"):
        yield f"``audvis``, {name}", *datasets.load_audvis(name, ch_type="both")
    yield "``sep``", *datasets.load_sep()
    yield "``visual``", *datasets.load_visual()
    for i, evoked in enumerate(data.faces()):
        yield f"``faces``, {i + 1}", evoked, data.template("faces", 0.01).forward, None
    forward = data.template("words", 0.01).forward
    for condition, evokeds in data.words().items():
        for i, evoked in enumerate(evokeds):
            yield f"``words``, person {i + 1}, {condition}", evoked, forward, None
    for name in data.RESTING_RUNS:
        raw = data.continuous(name, (1, 30))
        epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=True)
        yield f"Rest, {name}", epochs, data.template(name, 0.01).forward, None


def real(report):
    """Add the channels that are named in the recordings as they are."""
    found = {name: left_out(*inputs) for name, *inputs in _recordings()}
    rows = [
        [name, " and ".join(channels), symptom]
        for name, own in found.items()
        for channels, symptom in own.items()
    ]
    title = f"The channels that are named in {len(found)} real recordings"
    report.table(title, ["Recording", "Channels", "Symptom"], rows)


def cost(report):
    """Add the search's time, as a share of the rest of the default call's."""
    inputs = {
        "``audvis``": (*datasets.load_audvis(), {"tmin": 0.05, "tmax": 0.15}),
        "``sep``": (*datasets.load_sep(), {"tmin": 0.015, "tmax": 0.035}),
        "``visual``": (*datasets.load_visual(), {"tmin": 0.15, "tmax": 0.22}),
    }
    for sensors, title in SENSORS.items():
        epochs, forward, window = recording(sensors, report.options.first)
        inputs[title] = epochs, forward, None, window
    rows = []
    for title, (inst, forward, cov, window) in inputs.items():
        call = partial(apply_ap, inst, forward, cov, **window)
        with patch.object(
            operator, "without_faulty", wraps=operator.without_faulty
        ) as spy:
            whole = seconds(call, 5)
        search = seconds(partial(operator.without_faulty, *spy.call_args.args), 5)
        rows.append([title, f"{whole:.2f}", f"{100 * search / (whole - search):.1f}"])
    head = ["Data", "Default call (s)", "Added by the search (%)"]
    report.table("The time of the search for faults", head, rows)


def main() -> None:
    """Run the benchmark."""
    sizes = {"trials": 40, "shallow_trials": 200, "first": 10_000}
    report = Report("real.sensors", __doc__, **sizes)
    for number in tables.PUBLISHED.heads:  # or both workers would build them
        person(number).forwards  # noqa: B018
    setting("meg")
    for table in (real, cost, shallow, faults):
        table(report)
    report.close()


if __name__ == "__main__":
    main()
