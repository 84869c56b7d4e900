"""What the template head costs, for the scorecard's sources in a real head."""

import zlib
from functools import cache

import mne
import numpy as np
from mne.transforms import apply_trans
from nilearn.datasets import load_mni152_gm_template
from scipy.ndimage import map_coordinates
from scipy.sparse.csgraph import dijkstra

from mne_altproj import apply_ap, datasets, make_ap_operator, make_template_head
from mne_altproj._prepare.sources.anatomy import Anatomy
from mne_altproj._prepare.sources.grid import Grid
from mne_altproj.simulation import localization_error

from ..common import Report, mean_se, run_trials
from .heads import SFREQ, _colorer, _mesh
from .trials import KINDS, PUBLISHED, Kind, _courses, _spread, _times

STEP = 0.006  # m, of the grids
ONE = Kind("One", (10,))
PRIOR_KINDS = {"one": ONE} | {x: KINDS[x] for x in ("weak", "unequal", "five")}
# The least probabilities of grey matter that are tried.
GREY = 0.2, 0.5


@cache
def subject(ch_type):
    """Return the ``audvis`` head, its fixed forward, and its noise's root."""
    head = datasets.load_audvis_head(source_space="cortex", ch_type=ch_type)
    good = mne.pick_types(head.info, meg=True, eeg=True)
    info = mne.EvokedArray(np.zeros((len(good), 1)), mne.pick_info(head.info, good))
    fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
    fixed = mne.pick_channels_forward(fixed, info.ch_names, ordered=True)
    areas, edges = _mesh(fixed)
    root = _colorer(info.info, fixed["sol"]["data"] * np.sqrt(areas))
    return head, info.info, fixed, areas, edges, root


def in_grey_matter(forward, least):
    """Keep the locations where MNI152 has grey matter with some probability."""
    grid = Grid.from_forward(forward)
    image = load_mni152_gm_template(1)
    mni = 1e3 * apply_trans(Anatomy.of(grid, None, None).to_mni152, grid.pos)
    voxels = apply_trans(np.linalg.inv(image.affine), mni)
    kept = map_coordinates(image.get_fdata(), voxels.T, order=1) > least
    stc = grid.subset(kept).estimate(np.zeros((kept.sum(), 1)))
    return mne.forward.restrict_forward_to_stc(forward, stc)


@cache
def operators(ch_type, priors):
    """Return an operator for each head model."""
    _, info, _, _, _, root = subject(ch_type)
    forwards = {"Template": make_template_head(info, spacing=STEP).forward}
    if priors:
        forwards |= {
            f"Grey matter over {x:.0%}": in_grey_matter(forwards["Template"], x)
            for x in GREY
        }
    else:
        own = datasets.load_audvis_head(ch_type=ch_type, spacing=STEP).forward
        forwards = {"The subject's own MRI": own} | forwards
    if ch_type == "meg":
        known = info.get_montage().get_positions()
        three = {key: known[key] for key in ("lpa", "nasion", "rpa", "coord_frame")}
        bare = info.copy().set_montage(mne.channels.make_dig_montage(**three))
        forwards["Template, by the fiducials alone"] = make_template_head(
            bare, spacing=STEP
        ).forward
    cov = mne.Covariance(root @ root.T, info.ch_names, [], [], 10**6)
    return {name: make_ap_operator(info, x, cov) for name, x in forwards.items()}


def trial(seed, ch_type, kind, priors):
    """Return each model's mean error in mm, in the head frame and in MNI."""
    head, info, fixed, areas, edges, root = subject(ch_type)
    rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    kind = PRIOR_KINDS[kind]
    n = len(kind.snrs)
    times = _times(kind.duration, SFREQ)
    centres = _spread(fixed["source_rr"], n, kind.apart, rng)
    inside = areas * (
        dijkstra(edges, False, centres) <= rng.uniform(*kind.radii, (n, 1))
    )
    fields = fixed["sol"]["data"] @ inside.T
    sizes = np.sqrt(np.mean((np.linalg.pinv(root, 1e-6) @ fields) ** 2, axis=0))
    data = (
        fields
        * 10 ** (np.array(kind.snrs) / 20)
        / sizes
        @ _courses(n, times, False, rng)
    )
    data += root @ rng.standard_normal(data.shape)
    evoked = mne.EvokedArray(data / 10, info, nave=100)
    truth = inside @ fixed["source_rr"] / inside.sum(axis=1, keepdims=True)
    mni = mne.head_to_mni(truth, head.subject, head.trans, head.subjects_dir)
    errors = []
    for operator in operators(ch_type, priors).values():
        table = apply_ap(evoked, operator, None, n).to_data_frame(
            subjects_dir=head.subjects_dir
        )
        errors.append(
            [
                localization_error(true, table.filter(regex=name).to_numpy()).mean()
                for true, name in ((1e3 * truth, "^._head"), (mni, "mni"))
            ]
        )
    return errors


def main() -> None:
    """Run the benchmark."""
    report = Report("scorecard.template", __doc__, trials=100)
    rows = []
    n = report.options.trials
    for ch_type in ("eeg", "meg"):
        names = operators(ch_type, False)
        errors = run_trials(trial, n, ch_type, "one", False, first=PUBLISHED)
        for name, own in zip(names, errors.swapaxes(0, 1), strict=True):
            rows.append([ch_type.upper(), name, *map(mean_se, own.T)])
    report.table(
        f"Mean error (mm) of one patch at 10 dB, {n} trials",
        ["Sensors", "Head model", "Head frame", "MNI coordinates"],
        rows,
    )
    names = operators("eeg", True)
    rows = []
    for name, kind in PRIOR_KINDS.items():
        errors = run_trials(trial, n, "eeg", name, True, first=PUBLISHED)[..., 1]
        changes = errors[:, 1:] - errors[:, :1]
        rows.append([kind.title, mean_se(errors[:, 0]), *map(mean_se, changes.T)])
    report.table(
        "EEG: the mean error (mm) in MNI coordinates, and its change if the grid keeps "
        f"to grey matter, {n} trials each",
        ["Kind", *names],
        rows,
    )
    report.close()


if __name__ == "__main__":
    main()
