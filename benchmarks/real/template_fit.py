"""Fit the template's few numbers to the real heads, and test them on heads left out."""

from functools import cache
from itertools import product

import mne
import numpy as np
from mne.transforms import apply_trans

from mne_altproj import apply_ap, make_template_head
from mne_altproj.datasets import _fsaverage
from mne_altproj.datasets._coregister import place_template
from mne_altproj.datasets._template import template_bem

from ..common import Report, rate, run_trials
from . import cases, measures
from .people import HEAD_IS_MRI, person

HEADS = range(1, 11)
# The skull's conductivity in S/m, and how far in m the scalp follows the neck. The
# first of each is that of the template before it was fitted.
SKULLS = (0.006, 0.0075, 0.009, 0.012)
DEPTHS = (0.025, 0.045, 0.065)
CANDIDATES = list(product(SKULLS, DEPTHS))
# In mm. The step of the grid in which the candidates are compared.
STEP = 6.0


@cache
def _all_electrodes():
    """Return everybody's electrodes on the template at its own size, and the scales."""
    pos = []
    scales = []
    for number in HEADS:
        info = person(number).info
        placed = place_template(info)
        own = [channel["loc"][:3] for channel in info["chs"]]
        pos += list(apply_trans(placed.trans, own) / placed.scale)
        scales.append(placed.scale)
    places = {str(i): x for i, x in enumerate(pos)}
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.create_info(list(places), 100.0, "eeg").set_montage(montage), scales


def least_squares_errors(candidate):
    """Return the MNI error (mm) of one dipole without noise, (heads, sources)."""
    info, scales = _all_electrodes()
    subjects_dir = _fsaverage.make_subjects_dir()
    layers = _fsaverage.make_bem_surfaces(subjects_dir, *CANDIDATES[candidate])
    src = mne.setup_volume_source_space(pos=STEP, bem=template_bem(1))
    bem = mne.make_bem_solution(layers)
    forward = mne.make_forward_solution(info, HEAD_IS_MRI, src, bem)
    errors = []
    for number, gain in zip(
        HEADS, np.split(forward["sol"]["data"], len(scales)), strict=True
    ):
        head = person(number)
        ori = np.random.default_rng(number).normal(size=head.centres.shape)
        fields = np.einsum("nck,nk->cn", head.fields, ori)
        blocks = (gain - gain.mean(axis=0)).reshape(len(gain), -1, 3).swapaxes(0, 1)
        explained = np.sum((np.linalg.qr(blocks)[0].mT @ fields) ** 2, axis=1)
        found = forward["source_rr"][explained.argmax(axis=0)]
        truth = apply_trans(head.to_mni, head.centres)
        errors.append(1e3 * np.linalg.norm(found - truth, axis=1))
    return errors


def leave_one_out(report):
    """Add each head's errors under the numbers that suit the other nine best."""
    errors = run_trials(least_squares_errors, len(CANDIDATES))
    means = errors.mean(axis=2)
    best = (means.sum(axis=1, keepdims=True) - means).argmin(axis=0)
    rows = [
        [
            f"{skull:g}",
            f"{1e3 * depth:.0f}",
            f"{np.median(own):.1f}",
            f"{np.quantile(own, 0.95):.1f}",
            np.sum(best == i),
        ]
        for i, ((skull, depth), own) in enumerate(zip(CANDIDATES, errors, strict=True))
    ]
    left_out = errors[best, np.arange(len(HEADS))]
    figures = [f"{x:.1f}" for x in np.quantile(left_out, [0.5, 0.95])]
    rows.append(["**Left out**", "", *figures, ""])
    report.table(
        "MNI error of one least-squares dipole without noise, in ten real heads",
        [
            "Skull (S/m)",
            "Neck (mm)",
            "Median (mm)",
            "95th percentile (mm)",
            "Best for the other nine",
        ],
        rows,
    )


def default_trial(seed):
    """Return one source's MNI error and radius (mm), and its amplitude over the truth.

    All are NaN if the fit is empty.
    """
    number = HEADS[seed % len(HEADS)]
    head = person(number)
    case = cases.simulated(number, "template", 3 * seed)  # these seeds have one source
    forward = make_template_head(head.info).forward
    tmin, tmax = case.window
    table = apply_ap(case.inst, forward, tmin=tmin, tmax=tmax).to_data_frame()
    if table.empty:
        return [np.nan] * 3
    main = table.iloc[0]
    truth = 1e3 * apply_trans(head.to_mni, case.truth[0])
    error = np.linalg.norm(main.filter(like="_mni_").to_numpy(float) - truth)
    return (
        error,
        main["radius_95_mm"],
        main["rms_amplitude_nAm"] / 1e9 / case.moments[0],
    )


def default_call(report):
    """Add the errors of the default call, for one source in real background."""
    for number in HEADS:  # or both workers would build them
        make_template_head(person(number).info)
    found = run_trials(default_trial, report.options.trials, first=report.options.first)
    errors, radii, ratios = found[np.isfinite(found[:, 0])].T
    low, middle, high = np.quantile(ratios, [0.05, 0.5, 0.95])
    report.table(
        f"The default call on the template: one source, {len(found)} trials",
        ["Measure", "Value"],
        [
            ["Found (%)", rate(np.isfinite(found[:, 0]))],
            ["MNI error, median (mm)", f"{np.median(errors):.1f}"],
            ["Its confidence interval", measures.median(errors)],
            ["95th percentile (mm)", f"{np.quantile(errors, 0.95):.1f}"],
            ["Within the radius (%)", rate(errors <= radii)],
            ["Radius (mm)", measures.median(radii)],
            [
                "Amplitude over the true one",
                f"{middle:.2f}, and {low:.2f} to {high:.2f} in 90%",
            ],
        ],
    )


def main() -> None:
    """Run the benchmark."""
    report = Report("real.template_fit", __doc__, trials=400, first=10_000)
    leave_one_out(report)
    default_call(report)
    report.close()


if __name__ == "__main__":
    main()
