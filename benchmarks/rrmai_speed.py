"""Time and memory of make_rrmai_map beside MNE's single-source filter."""

from functools import partial
from itertools import product

import numpy as np

from mne_altproj import make_rrmai_map

from .common import Report, peak_bytes, seconds, template
from .rrmai_cortex import lcmv, simulate


def speed_rows():
    """Time the default map beside MNE's filter."""
    head, fixed = template()
    for (name, forward), cell in product(
        (("fixed", fixed), ("free", head.forward)),
        (("distant", 0.5, 0), ("close", 0, -20)),
    ):
        sims = [simulate(seed, *cell) for seed in range(3)]
        ours = [
            partial(make_rrmai_map, s.evoked, forward, s.noise_cov, 3) for s in sims
        ]
        own = np.median([seconds(call) for call in ours])
        peer = np.median([seconds(partial(lcmv, sim, forward)) for sim in sims])
        share = peak_bytes(ours[0]) / (8 * forward["sol"]["data"].size)
        times = [f"{x:.2f}" for x in (peer, own, own / peer, share)]
        yield [name, f"{cell[0]}, {cell[2]} dB", *times]


def main() -> None:
    """Run the benchmark."""
    report = Report("rrmai_speed", __doc__)
    report.table(
        "One call for three sources; medians of three data sets",
        [
            *("Orientation", "Sources", "``make_lcmv`` (s)", "``make_rrmai_map`` (s)"),
            *("Ratio", "Peak memory / float64 gain"),
        ],
        list(speed_rows()),
    )
    report.close()


if __name__ == "__main__":
    main()
