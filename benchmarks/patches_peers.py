"""fit_patch_source beside FLEX-AP in accuracy, and beside rap_music in time."""

from functools import partial

import mne
import numpy as np

from mne_altproj import fit_patch_source, make_ap_operator
from mne_altproj.simulation import earth_movers_distance

from .common import Report, mean_se, operator, peak_bytes, run_trials, seconds, template
from .patches import simulate
from .peers import HAVE_INVERTMEEG, invertmeeg_ap


def flex_trial(seed, n):
    """Return our distance (mm) and FLEX-AP's, on the coarse cortex."""
    sim = simulate(seed, "neuromag", n, 10, resolution="coarse")[0]
    forward, op = (
        template("neuromag", "coarse")[1],
        operator("fixed", "neuromag", "coarse"),
    )
    cov = mne.Covariance(np.diag(sim.noise_cov.data), sim.evoked.ch_names, [], [], 1000)
    maps = (
        fit_patch_source(sim.evoked, op, None, n)[0],
        invertmeeg_ap(sim.evoked, forward, cov, n),
    )
    return [1e3 * earth_movers_distance(sim.stc, x, forward["src"]) for x in maps]


def speed(report):
    """Report the time beside rap_music, and the memory."""
    head, fixed = template()
    sims = [simulate(seed, "neuromag", 3, 10)[0] for seed in range(5)]
    inputs = sims[0].evoked, fixed, sims[0].noise_cov, 3
    peer = seconds(partial(mne.beamformer.rap_music, *inputs))
    first = seconds(partial(fit_patch_source, *inputs))
    op = make_ap_operator(head.info, fixed, sims[0].noise_cov)
    times = [seconds(partial(fit_patch_source, s.evoked, op, None, 3)) for s in sims]
    later, peak = np.median(times[1:]), peak_bytes(partial(fit_patch_source, *inputs))
    report.text(
        f"With three patches and 20,484 locations, the first call takes {first:.1f} s, "
        f"which is {first / peer:.2f} of one ``rap_music`` call. Later calls with an "
        f"operator take {later:.2f} s, or {later / peer:.3f} of it. The peak extra "
        f"memory is {peak / 1e6:.0f} MB."
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("patches_peers", __doc__, trials=6)
    speed(report)
    if HAVE_INVERTMEEG:
        few = report.options.trials
        report.table(
            f"Earth mover's distance (mm) on 5,124 locations: MEG, 10 dB, {few} trials",
            ["Patches", "Patches fitted", "invertmeeg's FLEX-AP"],
            [[k, *map(mean_se, run_trials(flex_trial, few, k).T)] for k in (1, 2)],
        )
    report.close()


if __name__ == "__main__":
    main()
