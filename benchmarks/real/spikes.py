"""Two populations of spikes in real heads and real resting EEG: fits and clusters."""

from itertools import permutations

import mne
import numpy as np

from mne_altproj import apply_ap, apply_ap_epochs, cluster_dipoles

from ..common import Report, mean_se, rate, run_trials
from ..scorecard.trials import _spread
from . import data, tables
from .measures import median
from .people import person

N_EACH = 20
# A spike's usual peak over the background's root mean square, in its best channel.
PEAKS = (3, 5, 8)
# The standard deviation of the log of a spike's size.
SIZES = 0.25
# In m. The least distance between the populations.
APART = 0.04
# In s, from a spike's peak.
EPOCH = (-0.6, 0.3)
BASELINE = (-0.6, -0.1)
WINDOW = {"tmin": -0.025, "tmax": 0.025}
METHODS = {
    "Default call": {},
    "``n_dipoles=1``": {"n_dipoles": 1},
    "One least-squares dipole": {"n_dipoles": 1, "model_error": 0},
}


def waveform(times):
    """Return a spike of 70 ms that peaks at one, and the slow wave after it."""
    spike = np.exp(-((times / 0.015) ** 2) / 2)
    return spike - 0.4 * np.exp(-(((times - 0.12) / 0.04) ** 2) / 2)


def recording(seed, head, peak):
    """Return the epochs around the spikes, their populations, and those centres."""
    rng = np.random.default_rng(seed)
    raw = data.continuous(tuple(data.RESTING_RUNS)[seed % 2], (1, 30))
    background = raw.get_data()
    chosen = _spread(head.centres, 2, (APART, np.inf), rng)
    fields = np.einsum("nck,nk->nc", head.fields[chosen], rng.normal(size=(2, 3)))
    fields -= fields.mean(axis=1, keepdims=True)
    best = np.abs(fields).argmax(axis=1)
    fields *= (peak * background[best].std(axis=1) / np.abs(fields).max(axis=1))[
        :, None
    ]

    kinds = rng.permutation(np.arange(2 * N_EACH) % 2)
    onsets = np.linspace(2, raw.times[-1] - 2, len(kinds)) + rng.uniform(
        -0.2, 0.2, len(kinds)
    )
    samples = raw.time_as_index(onsets)
    sizes = rng.lognormal(0, SIZES, (len(kinds), 1))
    courses = sizes * waveform(raw.times - raw.times[samples, None])
    spiking = mne.io.RawArray(background + fields[kinds].T @ courses, head.info)
    events = np.c_[samples, 0 * samples, 0 * samples + 1]
    epochs = mne.Epochs(spiking, events, None, *EPOCH, BASELINE, preload=True)
    return epochs, kinds, head.centres[chosen]


def sorted_out(table, kinds):
    """Return which spikes are in their population's cluster and not in the other's.

    The populations' clusters are the two largest, so the truth does not choose them.
    """
    events = np.arange(len(kinds))
    is_in = np.array([np.isin(events, table.fit[table.cluster == i]) for i in (1, 2)])
    orders = map(np.array, permutations(range(2)))
    return max(
        (is_in[x[kinds], events] & ~is_in[1 - x[kinds], events] for x in orders),
        key=np.sum,
    )


def trial(seed, heads, peak, method):
    """Return the fractions right and wrong, and each average's error and radius."""
    head = person(heads[seed % len(heads)])
    epochs, kinds, centres = recording(seed, head, peak)
    forward = head.forwards["template"]
    table = cluster_dipoles(
        apply_ap_epochs(epochs, forward, **WINDOW, **METHODS[method])
    )
    is_right = sorted_out(table, kinds)
    is_sorted = np.isin(np.arange(len(kinds)), table.fit[table.cluster.isin([1, 2])])
    averages = np.full((2, 2), np.nan)
    for row, number in zip(averages, (1, 2), strict=True):
        members = table.fit[table.cluster == number].to_numpy()
        if len(members) and (fit := apply_ap(epochs[members], forward, **WINDOW)):
            row[0] = 1e3 * np.linalg.norm(centres - fit[0].pos[0], axis=1).min()
            row[1] = fit.to_data_frame()["radius_95_mm"][0]
    return [is_right.mean(), (is_sorted & ~is_right).mean(), *averages.T.ravel()]


def null_trial(seed, heads):
    """Return the fraction of epochs with no spike that get a source."""
    head = person(heads[seed % len(heads)])
    epochs = recording(seed, head, 0)[0]
    fits = apply_ap_epochs(epochs, head.forwards["template"], **WINDOW)
    return np.mean([len(fit) > 0 for fit in fits])


def main() -> None:
    """Run the benchmark."""
    more = {"--design": {"action": "store_true", "help": "use the design half"}}
    report = Report("real.spikes", __doc__, more, trials=10)
    half = tables.DESIGN if report.options.design else tables.PUBLISHED
    for number in half.heads:  # or both workers would build them
        person(number)
    rows = []
    n = report.options.trials
    for peak in PEAKS:
        for method in METHODS:
            found = run_trials(
                trial, n, half.heads, peak, method, first=half.first_seed
            )
            errors = found[:, 2:4].ravel()
            radii = found[:, 4:].ravel()
            rows.append(
                [
                    peak,
                    method,
                    mean_se(found[:, 0], scale=100),
                    mean_se(found[:, 1], scale=100),
                    median(errors),
                    rate(errors <= radii),
                ]
            )
    head = ["Peak over background", "Each spike's fit", "In the right cluster (%)"]
    head += ["In the wrong one (%)", "Average's error (mm)", "Within its radius (%)"]
    report.table(f"{n} recordings with {N_EACH} spikes of each population", head, rows)
    null = run_trials(null_trial, n, half.heads, first=half.first_seed)
    report.text(
        f"With no spike, the default call finds a source in {mean_se(null, 0, 100)}% "
        "of these epochs."
    )
    report.close()


if __name__ == "__main__":
    main()
