"""Time the default calls beside rap_music, a vectorized RAP-MUSIC and the floor."""

from functools import partial
from itertools import product

import mne
import numpy as np

import mne_altproj as ap
from mne_altproj import apply_ap, datasets, make_ap_operator
from mne_altproj.simulation import (
    localization_error,
    simulate_dipoles,
    simulate_lifelike,
)

from .common import TILT, Report, moved_forward, peak_bytes, seconds, template
from .peers import vectorized_rap_music

SENSORS = {"neuromag": "Neuromag", "ctf": "CTF"}
WINDOWS = {"audvis": (0.05, 0.15), "sep": (0.015, 0.035), "visual": (0.25, 0.45)}
N_EPOCHS = 200
SFREQ = 500  # Hz, of the lifelike trials


def full_covariance(info):
    """Return a full matrix, as a real covariance is."""
    levels = mne.make_ad_hoc_cov(info)
    noise = np.random.default_rng(0).normal(size=(len(levels.data), 9000))
    matrix = np.cov(np.sqrt(levels.data)[:, None] * noise)
    return mne.Covariance(matrix, levels.ch_names, [], [], 8999)


def ideal(sensors, n_trials, n=3, correlation=0.9):
    """Return point sources with equally strong fields, at 0 dB."""
    head, fixed = template(sensors)
    options = {"noise_cov": full_covariance(head.info), "equal": "field"}
    options["correlation"] = correlation
    return [
        simulate_dipoles(head.info, fixed, n, random_state=seed, **options)
        for seed in range(n_trials)
    ]


def lifelike(sensors, n_trials):
    """Return lifelike trials, of which every other is synchronous."""
    info, true = template(sensors)[0].info, moved_forward(sensors, "coarse", **TILT)
    info = mne.EvokedArray(np.zeros((info["nchan"], 100)), info).resample(SFREQ).info
    return [
        simulate_lifelike(info, true, synchronous=bool(seed % 2), random_state=seed)
        for seed in range(n_trials)
    ]


def floor(forward):
    """Return the time of the one product that whitens the lead field, in float64."""
    gain = forward["sol"]["data"].astype(float)
    return seconds(partial(np.matmul, np.ones((len(gain), len(gain))), gain), 3)


def times(function, sims, forward, *args, **options):
    """Return the time of a call on each simulation."""
    calls = (partial(function, s.evoked, forward, s.noise_cov, *args) for s in sims)
    return np.array([seconds(partial(call, **options)) for call in calls])


def simulated(report):
    """Time the default call, and the published search on an operator."""
    rows, n = [], report.options.trials
    for sensors, orientation in product(SENSORS, ("fixed", "free")):
        head, fixed = template(sensors)
        forward = fixed if orientation == "fixed" else head.forward
        sims, few = lifelike(sensors, n), ideal(sensors, 5)
        inputs = few[0].evoked, forward, few[0].noise_cov, 3
        theirs = mne.beamformer.rap_music(*inputs)
        assert localization_error(theirs, vectorized_rap_music(*inputs)).max() < 1e-6
        peer = np.median(times(mne.beamformer.rap_music, few[:3], forward, 3))
        quick = np.median(times(vectorized_rap_music, few, forward, 3))
        own = np.median(times(apply_ap, sims, forward))
        operator = make_ap_operator(head.info, forward, few[0].noise_cov)
        single = partial(apply_ap, forward=operator, n_dipoles=3, search="single")
        single = np.median([seconds(partial(single, x.evoked), 3) for x in few])
        rows.append([SENSORS[sensors], orientation, f"{own:.2f}", f"{peer:.1f}"])
        rows[-1] += [f"{peer / own:.0f}", f"{own / quick:.1f}"]
        rows[-1] += [f"{own / floor(forward):.1f}", f"{peer / single:.0f}"]
    report.table(
        "The default call on three lifelike sources and 20,484 locations: medians of "
        f"{n}",
        [
            *(
                "Sensors",
                "Orientation",
                "Time (s)",
                "``rap_music`` (s)",
                "Times faster",
            ),
            *("Over vectorized", "Over the floor", '``"single"`` on an operator'),
        ],
        rows,
    )


def epochs_of(head, fixed):
    """Return trials of two sources, each trial at -5 dB, and their covariance."""
    options = {"noise_cov": full_covariance(head.info), "snr": -5, "equal": "field"}
    noise = simulate_dipoles(
        head.info, fixed, 0, n_times=50 * N_EPOCHS, random_state=1, **options
    )
    sim = simulate_dipoles(head.info, fixed, 2, random_state=0, **options)
    signal = apply_ap(sim.evoked, fixed, sim.noise_cov, 2).predict(sim.evoked)
    data = signal.data + np.array(np.split(noise.evoked.data, N_EPOCHS, axis=1))
    return mne.EpochsArray(data, head.info), sim.noise_cov


def other_calls(report):
    """Time many fits, many sources and the other methods, in default fits."""
    (head, fixed), rows = template("ctf"), []
    free, (epochs, cov) = head.forward, epochs_of(head, fixed)

    def add(name, data, elapsed, unit):
        rows.append([f"``{name}``", data, f"{elapsed:.1f}", f"{elapsed / unit:.1f}"])

    unit, gains = seconds(partial(apply_ap, epochs, free, cov), 5), []
    for name, options in ("bootstrap_ap", {"random_state": 0}), ("apply_ap_epochs", {}):
        call = partial(getattr(ap, name), epochs, free, cov, **options)
        add(name, f"{N_EPOCHS} epochs of two sources", one := seconds(call), unit)
        call(n_jobs=2)  # starts the workers
        gains.append(f"``{name}`` {one / seconds(partial(call, n_jobs=2)):.1f} times")
    three, eight = (
        np.median(times(apply_ap, ideal("ctf", 7, n, 0.5), free, n)) for n in (3, 8)
    )
    add("apply_ap", "Eight points, beside three", eight, three)
    sims = lifelike("ctf", 7)
    unit = np.median(times(apply_ap, sims, free))
    for name in ("apply_rrmai", "fit_patch_source"):
        elapsed = np.median(times(getattr(ap, name), sims, free))
        add(name, "Three lifelike sources", elapsed, unit)
    report.table(
        "Other default calls on 20,484 free locations under CTF sensors",
        ["Call", "Data", "Time (s)", "In fits of ``apply_ap``"],
        rows,
    )
    report.text(f"Two running workers make {' and '.join(gains)} as fast.")


def scaling(report):
    """Time ten times the locations, and a hundred times the samples."""
    info, rows = template()[0].info, []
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


def recorded(report):
    """Time the default call on each recording."""
    rows = []
    for name, (tmin, tmax) in WINDOWS.items():
        data, forward, cov = getattr(datasets, f"load_{name}")()
        call = partial(apply_ap, data, forward, cov, tmin=tmin, tmax=tmax)
        n, own = len(call()), seconds(call, 3)
        evoked = data if isinstance(data, mne.Evoked) else data.average()
        inputs = evoked.crop(tmin, tmax), forward, cov, max(n, 1)
        peer = seconds(partial(mne.beamformer.rap_music, *inputs))
        quick = seconds(partial(vectorized_rap_music, *inputs), 3)
        rows.append([f"``{name}``", forward["nsource"], n, f"{own:.2f}"])
        rows[-1] += [
            f"{x:.1f}" for x in (peer / own, own / quick, own / floor(forward))
        ]
    report.table(
        "The default call on the recordings; ``rap_music`` is given the number found, "
        "or one",
        [
            *("Recording", "Locations", "Dipoles", "Time (s)", "Times faster"),
            *("Over vectorized", "Over the floor"),
        ],
        rows,
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("speed", __doc__, trials=20)
    for table in (simulated, recorded, other_calls, scaling):
        table(report)
    report.close()


if __name__ == "__main__":
    main()
