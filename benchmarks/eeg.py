"""EEG without an MRI: the template's cost, mirrored pairs and rotating dipoles."""

from functools import cache, partial

import mne
import numpy as np

from mne_altproj import apply_ap, datasets, make_ap_operator, make_template_head
from mne_altproj.simulation import localization_error, simulate_dipoles

from .common import AUDITORY, Report, mean_se, run_trials, seconds
from .lifelike_heads import setup

# The left postcentral hand area, in MNI coordinates (mm).
HAND = (-40, -25, 55)
NOISY = {"n_times": 76, "lowpass": 40, "equal": "field"}


@cache
def audvis():
    """Return the audvis subject's cortex, and operators for three head models."""
    evoked, own, cov = datasets.load_audvis(ch_type="eeg")
    info, cortex = (
        evoked.info,
        datasets.load_audvis_head(source_space="cortex", ch_type="eeg"),
    )
    sphere = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(pos=5.0, sphere=sphere, exclude=10.0)
    forwards = {
        "The subject's own BEM": own,
        "Template": make_template_head(info).forward,
        "Sphere": mne.make_forward_solution(info, None, src, sphere),
    }
    fixed = mne.convert_forward_solution(cortex.forward, force_fixed=True)
    return (
        info,
        cov,
        fixed,
        {k: make_ap_operator(info, x, cov) for k, x in forwards.items()},
    )


def head_trial(seed):
    """Return one source's error (mm, head frame) in each head model."""
    info, cov, cortex, operators = audvis()
    sim = simulate_dipoles(info, cortex, 1, snr=10, noise_cov=cov, random_state=seed)
    fits = (apply_ap(sim.evoked, op, None, 1) for op in operators.values())
    return [1e3 * localization_error(sim.dipoles, fit)[0] for fit in fits]


def mirrored_trial(seed, snr):
    """Return the errors (mm) of a free and a mirrored fit to a bilateral response."""
    (info, true, _, op), rng = setup("skull"), np.random.default_rng(seed)
    true = mne.convert_forward_solution(true, force_fixed=True)
    mri = op._model.grid.mri_to_head
    pos = mne.transforms.apply_trans(np.linalg.inv(mri), true["source_rr"])
    left = rng.choice(np.flatnonzero(pos[:, 0] < -0.03))
    right = np.linalg.norm(pos - pos[left] * [-1, 1, 1], axis=1).argmin()
    options = {
        "correlation": 0.9,
        "snr": snr,
        "noise_cov": op._model._given[1],
        **NOISY,
    }
    evoked = simulate_dipoles(
        info, true, [left, right], random_state=rng, **options
    ).evoked
    fits = (apply_ap(evoked, op, None, 2, symmetric=x) for x in (False, True))
    truth = true["source_rr"][[left, right]]
    return [1e3 * localization_error(truth, fit).mean() for fit in fits]


def rotating_trial(seed):
    """Return the count of one rotating source, without and with ``rotating``."""
    (info, true, _, op), rng = setup("skull"), np.random.default_rng(seed)
    place, options = (
        [rng.integers(true["nsource"])],
        {"noise_cov": op._model._given[1], **NOISY},
    )
    first, second = (
        simulate_dipoles(info, true, place, snr=5, random_state=rng, **options).evoked
        for _ in range(2)
    )
    evoked = mne.combine_evoked([first, second], [1, 1])
    return [len(apply_ap(evoked, op, rotating=x)) for x in (False, True)]


def main() -> None:
    """Run the benchmark."""
    report = Report("eeg", __doc__, trials=30)
    n, names = report.options.trials, list(audvis()[3])
    report.table(
        f"One source on the ``audvis`` subject's cortex, 59 electrodes, 10 dB, {n} "
        "trials",
        ["Head model", "Mean error (mm)"],
        list(zip(names, map(mean_se, run_trials(head_trial, n).T), strict=True)),
    )
    report.table(
        f"Mean error (mm) of a bilateral pair, 64 electrodes, wrong skull, {n} trials",
        ["SNR (dB)", "Free", "``symmetric=True``"],
        [
            [snr, *map(mean_se, run_trials(mirrored_trial, n, snr).T)]
            for snr in (-10, -5)
        ],
    )
    steady, rotating = (
        mean_se(x == 1, 0, 100) for x in run_trials(rotating_trial, n).T
    )
    report.text(
        f"One rotating source counts as one in {rotating}% of {n} trials with "
        f"``rotating=True``, and in {steady}% without."
    )
    window = {"tmin": 0.05, "tmax": 0.15}
    fit = apply_ap(*datasets.load_audvis(ch_type="eeg"), 2, symmetric=True, **window)
    right, left = 1e3 * localization_error(AUDITORY, fit)
    evoked, _, cov = datasets.load_sep()
    forward = make_template_head(evoked.info).forward
    again = seconds(partial(make_template_head, evoked.info))
    table = apply_ap(evoked, forward, cov, tmin=0.015, tmax=0.035).to_data_frame()
    hand = np.linalg.norm(table.filter(like="mni") - HAND, axis=1).min()
    report.text(
        f"On ``audvis`` with EEG alone, a mirrored pair lies {right:.0f} and "
        f"{left:.0f} mm from the right and left auditory cortices. On ``sep``, 15 to "
        f"35 ms, the nearest of {len(table)} dipoles on the template lies {hand:.0f} "
        f"mm from the hand area at MNI {HAND}. That head is read from the cache in "
        f"{again:.1f} s."
    )
    report.close()


if __name__ == "__main__":
    main()
