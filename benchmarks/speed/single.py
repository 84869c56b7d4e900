"""The time of one fit, beside the peers'."""

from functools import partial
from itertools import product

import mne
import numpy as np

from mne_altproj import (
    apply_ap,
    apply_rrmai,
    datasets,
    fit_patch_source,
    make_ap_operator,
)
from mne_altproj.simulation import localization_error, simulate_dipoles

from ..common import peak_bytes, seconds, template
from ..peers import vectorized_rap_music
from ..scorecard.heads import SETTINGS
from ..scorecard.tables import REAL
from ..scorecard.trials import (
    KINDS,
    PUBLISHED,
    REAL_KINDS,
    WIDESPREAD_KINDS,
    make_trial,
)
from .simulated import ideal, lifelike, times
from .stages import STAGES, split

SENSORS = {"neuromag": "Neuromag", "ctf": "CTF"}
WINDOWS = {"audvis": (0.05, 0.15), "sep": (0.015, 0.035), "visual": (0.25, 0.45)}


def peer_inputs(inst, forward, cov, n, tmin=None, tmax=None):
    """Return the arguments of RAP-MUSIC, which is given the number of sources."""
    evoked = inst.copy() if isinstance(inst, mne.Evoked) else inst.average()
    return evoked.crop(tmin, tmax), forward, cov, max(n, 1)


def _own_and_peer(where, kind, seed):
    trial = make_trial(where, kind, seed)
    inputs = trial.inst, trial.forward, trial.cov
    theirs = peer_inputs(*inputs, len(trial.truth), **trial.window)
    own = seconds(partial(apply_ap, *inputs, **trial.window))
    return own, seconds(partial(vectorized_rap_music, *theirs), 3)


def scorecard(report):
    """Time the default call on each kind of the scorecard's trials."""
    seeds = range(PUBLISHED, PUBLISHED + report.options.kind_trials)
    settings = {x: (title, KINDS | WIDESPREAD_KINDS) for x, title in SETTINGS.items()}
    settings |= {x: (f"Real noise, {title}", REAL_KINDS) for x, title in REAL.items()}
    rows = []
    for where, (title, kinds) in settings.items():
        _own_and_peer(where, "nothing", PUBLISHED)  # builds the head
        own = {}
        ratios = {}
        for kind in kinds:
            found = np.array([_own_and_peer(where, kind, seed) for seed in seeds])
            own[kind] = np.median(found[:, 0])
            ratios[kind] = np.median(found[:, 0] / found[:, 1])
        in_noise = ratios.pop("nothing")
        worst = max(ratios, key=ratios.get)
        rows.append(
            [
                title,
                f"{np.median([own[kind] for kind in ratios]):.2f}",
                f"{np.median(list(ratios.values())):.1f}",
                f"{ratios[worst]:.1f}",
                kinds[worst].title,
                f"{in_noise:.1f}",
            ]
        )
    report.table(
        "The default call on the scorecard, over the vectorized RAP-MUSIC's time: "
        f"medians of {len(seeds)} trials of each kind",
        ["Setting", "Time (s)", "Median kind", "Worst kind", "Which is", "Noise alone"],
        rows,
    )


def large_grid(report):
    """Time the default call, and the published search on an operator."""
    n_trials = report.options.trials
    rows = []
    for sensors, orientation in product(SENSORS, ("fixed", "free")):
        head, fixed = template(sensors)
        forward = fixed if orientation == "fixed" else head.forward
        few = ideal(sensors, 5)
        inputs = few[0].evoked, forward, few[0].noise_cov, 3
        theirs = mne.beamformer.rap_music(*inputs)
        assert localization_error(theirs, vectorized_rap_music(*inputs)).max() < 1e-6
        peer = np.median(times(mne.beamformer.rap_music, few[:3], forward, 3))
        quick = np.median(times(vectorized_rap_music, few, forward, 3))
        own = np.median(times(apply_ap, lifelike(sensors, n_trials), forward))
        operator = make_ap_operator(head.info, forward, few[0].noise_cov)
        search = partial(apply_ap, forward=operator, n_dipoles=3, search="single")
        published = np.median([seconds(partial(search, x.evoked), 3) for x in few])
        rows.append(
            [
                SENSORS[sensors],
                orientation,
                f"{own:.2f}",
                f"{peer:.1f}",
                f"{peer / own:.0f}",
                f"{own / quick:.1f}",
                f"{peer / published:.0f}",
            ]
        )
    head = ["Sensors", "Orientation", "Time (s)", "``rap_music`` (s)", "Times faster"]
    report.table(
        "The default call on three lifelike sources and 20,484 locations: medians of "
        f"{n_trials}",
        [*head, "Over vectorized", '``"single"`` on an operator'],
        rows,
    )


def recorded(report):
    """Time the default call on each recording."""
    rows = []
    for name, (tmin, tmax) in WINDOWS.items():
        inputs = getattr(datasets, f"load_{name}")()
        call = partial(apply_ap, *inputs, tmin=tmin, tmax=tmax)
        n_found = len(call())
        own = seconds(call, 3)
        theirs = peer_inputs(*inputs, n_found, tmin, tmax)
        peer = seconds(partial(mne.beamformer.rap_music, *theirs))
        quick = seconds(partial(vectorized_rap_music, *theirs), 3)
        figures = f"{own:.2f}", f"{peer / own:.1f}", f"{own / quick:.1f}"
        rows.append([f"``{name}``", inputs[1]["nsource"], n_found, *figures])
    report.table(
        "The default call on the recordings; ``rap_music`` is given the number found, "
        "or one",
        [
            "Recording",
            "Locations",
            "Dipoles",
            "Time (s)",
            "Times faster",
            "Over vectorized",
        ],
        rows,
    )


def stages(report):
    """Split the default call's time, and set the floor of its products beside it."""
    calls = {}
    for where, title in SETTINGS.items():
        trials = [make_trial(where, kind, PUBLISHED) for kind in list(KINDS)[1:]]
        calls[f"Scorecard, {title}"] = [(x.inst, x.forward, x.cov, {}) for x in trials]
    head, fixed = template()
    sims = lifelike("neuromag", 10)
    for name, forward in ("fixed", fixed), ("free", head.forward):
        calls[f"20,484 {name}"] = [(x.evoked, forward, x.noise_cov, {}) for x in sims]
    for name, (tmin, tmax) in WINDOWS.items():
        inputs = getattr(datasets, f"load_{name}")()
        calls[f"``{name}``"] = [(*inputs, {"tmin": tmin, "tmax": tmax})] * 3
    rows = []
    for title, each in calls.items():
        medians = np.median([split(*inputs) for inputs in each], axis=0)
        rows.append([title, *(f"{1e3 * x:.0f}" for x in medians)])
    report.table(
        "Where the default call's time goes (ms): medians",
        ["Data", *STAGES, "The rest", "Of all, scans", "Floor"],
        rows,
    )


def other_calls(report):
    """Time many sources and the other methods, in default fits."""
    forward = template("ctf")[0].forward
    rows = []

    def add(name, data, elapsed, unit):
        rows.append([f"``{name}``", data, f"{elapsed:.1f}", f"{elapsed / unit:.1f}"])

    three = np.median(times(apply_ap, ideal("ctf", 7, 3, 0.5), forward, 3))
    eight = np.median(times(apply_ap, ideal("ctf", 7, 8, 0.5), forward, 8))
    add("apply_ap", "Eight points, beside three", eight, three)
    sims = lifelike("ctf", 7)
    unit = np.median(times(apply_ap, sims, forward))
    for function in (apply_rrmai, fit_patch_source):
        elapsed = np.median(times(function, sims, forward))
        add(function.__name__, "Three lifelike sources", elapsed, unit)
    report.table(
        "Other default calls on 20,484 free locations under CTF sensors",
        ["Call", "Data", "Time (s)", "In fits of ``apply_ap``"],
        rows,
    )


def scaling(report):
    """Time ten times the locations, and a hundred times the samples."""
    info = template()[0].info
    rows = []
    sphere = mne.make_sphere_model((0.0, 0.01, 0.04), 0.08)
    for step, lengths in (4.0, (50, 5000)), (4.0 / 10 ** (1 / 3), (50,)):
        src = mne.setup_volume_source_space(pos=step, sphere=sphere)
        points = src[0]["rr"][src[0]["vertno"]]
        normals = np.random.default_rng(0).normal(size=points.shape)
        src = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
        free = mne.make_forward_solution(info, None, src, sphere)
        fixed = mne.convert_forward_solution(free, force_fixed=True)
        for (name, forward), n in product((("fixed", fixed), ("free", free)), lengths):
            simulate = partial(
                simulate_dipoles, info, fixed, 3, n_times=n, equal="field"
            )
            sims = [simulate(random_state=seed) for seed in range(5)]
            elapsed = np.median(times(apply_ap, sims, forward))
            peak = peak_bytes(partial(times, apply_ap, sims[:1], forward))
            peak /= 8 * forward["sol"]["data"].size
            rows.append([name, len(points), n, f"{elapsed:.2f}", f"{peak:.2f}"])
    report.table(
        "The default call on three sources in a sphere, under 306 sensors",
        ["Orientation", "Locations", "Samples", "Time (s)", "Memory"],
        sorted(rows),
    )
