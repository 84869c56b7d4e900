"""``mne-altproj demo``: synchronous sources, found by AP and by RAP-MUSIC."""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .. import apply_ap, datasets
from .._drawing.head import VIEWS, Backdrop
from .._files import atomic_write, check_target
from .._numerics.common.arrays import Array, match
from .._prepare.sources.anatomy import Anatomy
from .._prepare.sources.grid import Grid
from .._units import MM
from ..simulation import simulate_dipoles

# The audvis subject's auditory cortices (m, head frame): MEGIN's Xfit on the right,
# and mne.fit_dipole on the left sensors.
AUDITORY = np.array([[51.6, 15.7, 70.3], [-62, 3, 58]]) / MM
# In m. Roughly the hand area of the left hemisphere.
HAND = np.array([-40, 10, 100]) / MM
# The window (s) around the N100m response.
N100 = (0.05, 0.15)


def add_to(commands: Any) -> None:
    """Add the subcommand."""
    summary = "fit synchronous sources, and compare with MNE's RAP-MUSIC"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument(
        "--real", action="store_true", help="use a real recording (a 3 MB download)"
    )
    parser.add_argument(
        "--out", type=Path, help="the figure (default: a new altproj-demo.png)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the figure")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Fit, print and draw."""
    names = (Path(f"altproj-demo{f'-{i}' * (i > 1)}.png") for i in itertools.count(1))
    out = args.out or next(n for n in names if args.overwrite or not n.exists())
    check_target(out, overwrite=args.overwrite)
    print("Preparing the head model; the first run takes a moment.", flush=True)
    subjects_dir = None
    label = "reference" if args.real else "truth"
    if args.real:
        evoked, forward, noise_cov = datasets.load_audvis()
        evoked.crop(*N100)
        truth = AUDITORY
        subjects_dir = datasets.load_audvis_head().subjects_dir
        print("A real MEG response to a tone, 50 to 150 ms.")
    else:
        evoked, forward, noise_cov, truth = _simulate()
        print("Both auditory cortices and a hand area, in synchrony at 0 dB.")

    print(f"\n{'':10}{'x':>7}{'y':>7}{'z (mm)':>8}{'error (mm)':>12}{'time (s)':>10}")
    _print_rows(label, truth)
    fits = {}
    for method in (apply_ap, mne.beamformer.rap_music):
        start = time.perf_counter()
        fit = method(evoked, forward, noise_cov, n_dipoles=len(truth))
        elapsed = time.perf_counter() - start
        pos = np.array([dipole.pos[0] for dipole in fit])
        partner, errors = match(truth, pos)
        _print_rows(method.__name__, pos[partner], errors, elapsed)
        fits[method.__name__] = fit, pos

    import matplotlib.pyplot as plt

    fig = fits["apply_ap"][0].plot(subjects_dir=subjects_dir, show=False)
    # A glass brain is drawn in MNI coordinates, so the marks must be too.
    backdrop = Backdrop.of(Anatomy.to_draw(Grid.from_forward(forward), subjects_dir))
    marks = (
        (label, truth, "s", 150, 1),
        ("rap_music", fits["rap_music"][1], "X", 35, 3),
    )
    for ax, (_, *plane) in zip(fig.axes, VIEWS, strict=False):
        for name, pos, marker, size, order in marks:
            x, y = backdrop.placed(pos).T[plane]
            ax.scatter(
                x, y, size, "w", marker=marker, edgecolors="k", label=name, zorder=order
            )
    fig.axes[1].plot([], [], "ko", label="apply_ap, in colour")
    fig.axes[1].legend(loc="lower center", ncols=2, fontsize="x-small")
    with atomic_write(out, overwrite=args.overwrite) as path:
        fig.savefig(path, dpi=120, format=out.suffix[1:] or "png")
    plt.close(fig)
    print(f"\nSaved {out}")
    return 0


def _simulate() -> tuple[mne.Evoked, mne.Forward, mne.Covariance, Array]:
    head = datasets.load_template()
    forward = mne.convert_forward_solution(head.forward, force_fixed=True)
    places = np.vstack([AUDITORY, HAND])
    nearest = np.linalg.norm(forward["source_rr"] - places[:, None], axis=2).argmin(1)
    sim = simulate_dipoles(
        head.info,
        forward,
        nearest,
        correlation=1,
        n_times=100,
        equal="field",
        random_state=0,
    )
    return sim.evoked, forward, sim.noise_cov, forward["source_rr"][nearest]


def _print_rows(
    name: str, pos: Array, errors: Array | None = None, elapsed: float = 0.0
) -> None:
    for i, (x, y, z) in enumerate(MM * pos):
        line = f"{name if i == 0 else '':10}{x:7.1f}{y:7.1f}{z:8.1f}"
        if errors is not None:
            line += f"{MM * errors[i]:12.1f}" + f"{elapsed:10.2f}" * (i == 0)
        print(line, flush=True)
