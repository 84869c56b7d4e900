"""A real response to a tone, and section 4.2 of the AP paper: sums of two responses."""

import re
from itertools import product

import matplotlib.pyplot as plt
import mne
import numpy as np

from mne_altproj import apply_ap, datasets, make_ap_operator
from mne_altproj._drawing.head import Backdrop, draw_head
from mne_altproj._drawing.style import color
from mne_altproj.simulation import localization_error

from .ap_simulation import METHODS
from .common import AUDITORY, RESULTS, Report, mean_se

# In s. Both kinds of response peak within it, so the sum needs no shift in time.
WINDOW = (0.05, 0.15)
SIDES = ("Left", "Right")
# Each method's call, with the default first.
CALLS = {"``apply_ap``": (apply_ap, {})} | {
    name: call[:2] for name, call in METHODS.items()
}
MNE = "``rap_music``"


def place(pos):
    """Format a position in mm."""
    return "({:.0f}, {:.0f}, {:.0f})".format(*1e3 * pos)


def readme_figure():
    """Return the figure that the README's snippet draws."""
    text = (RESULTS.parents[1] / "README.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
    return plt.gcf()


def auditory(report):
    """Compare two dipoles with the auditory cortices."""
    rows = []
    for ch_type, channels in (("meg", "MEG"), ("both", "MEG + EEG"), ("eeg", "EEG")):
        evoked, forward, cov = datasets.load_audvis(ch_type=ch_type)
        for name, method in (
            ("``apply_ap``", apply_ap),
            (MNE, mne.beamformer.rap_music),
        ):
            fit = method(evoked.crop(*WINDOW), forward, cov, 2)
            pos = sorted((dipole.pos[0] for dipole in fit), key=lambda p: -p[0])
            errors = 1e3 * localization_error(AUDITORY, fit)
            places = map(place, pos)
            rows.append([channels, name, ", ".join(places), *np.round(errors, 1)])
    report.table(
        "Two dipoles for ``Right Auditory``, 50 to 150 ms, on a 5 mm grid",
        [
            "Channels",
            "Method",
            "Positions (mm, head frame)",
            "From the right cortex (mm)",
            "From the left (mm)",
        ],
        rows,
    )
    report.figure(readme_figure(), "auditory", "The default MEG fit, on the MRI")


def sums_of_two(report):
    """Ask for the dipoles of two separate fits in the sum of their data."""
    evokeds = {}
    separate = {}
    for kind, side in product(("Auditory", "visual"), SIDES):
        evoked, forward, cov = datasets.load_audvis(f"{side} {kind}")
        evokeds[kind, side] = evoked.crop(*WINDOW)
        fit = apply_ap(evoked, forward, cov, 2 if kind == "Auditory" else 1)
        separate[kind, side] = [dipole.pos[0] for dipole in fit]
    op = make_ap_operator(evoked.info, forward, cov)
    fig, axes = plt.subplots(4, 3, figsize=(9, 11), layout="constrained")
    errors = {name: [] for name in (*CALLS, MNE)}
    sums = list(product(SIDES, SIDES))
    for views, (ear, field) in zip(axes, sums, strict=True):
        parts = [("Auditory", ear), ("visual", field)]
        both = mne.combine_evoked([evokeds[part] for part in parts], [1, 1])
        truth = np.vstack([separate[part] for part in parts])
        marks = {"Separate fits": (truth, {"s": 170, "color": "w", "ec": "k"})}
        for j, (name, (method, how)) in enumerate(CALLS.items()):
            pos = np.array([d.pos[0] for d in method(both, op, n_dipoles=3, **how)])
            errors[name].append(1e3 * localization_error(truth, pos).mean())
            style = {"s": 80 - 11 * j, "color": color(j), "marker": "*osD^v"[j]}
            marks[name.strip("`")] = pos, style
        theirs = mne.beamformer.rap_music(both, forward, cov, 3)
        errors[MNE].append(1e3 * localization_error(truth, theirs).mean())
        draw_head(views, Backdrop(forward["source_rr"]), truth)
        for ax, plane in zip(views, ([0, 1], [0, 2], [1, 2]), strict=True):
            for name, (pos, style) in marks.items():
                ax.scatter(*1e3 * pos.T[plane], label=name, **style)
        views[1].set_title(f"{ear} ear + {field.lower()} visual field", weight="bold")
    fig.legend(
        *views[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
    )
    report.table(
        "Mean distance (mm) of three jointly fitted dipoles from our separate fits",
        ["Method", *(f"{a} ear + {v.lower()} field" for a, v in sums), "Mean"],
        [[name, *np.round(e, 1), mean_se(e)] for name, e in errors.items()],
    )
    report.figure(fig, "ap_recording", "Joint and separate fits of the four sums")


def main() -> None:
    """Run the benchmark."""
    report = Report("recordings", __doc__)
    auditory(report)
    sums_of_two(report)
    report.close()


if __name__ == "__main__":
    main()
