"""A run on what the real mne-bids-pipeline writes. Run it with ``pytest -m slow``."""

import shutil
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from mne_altproj import bids, datasets
from mne_altproj.simulation import localization_error, simulate_dipoles

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

CONFIG = """
bids_root = {root!r}
subjects_dir = {subjects_dir!r}
task = "aud"
ch_types = ["eeg"]
conditions = ["aud/left", "aud/right"]
contrasts = [("aud/left", "aud/right")]
epochs_tmin, epochs_tmax = -0.2, 0.3
h_freq = None
decode = False
use_template_mri = "fsaverage"
spacing = "ico4"
mindist = 0
noise_cov = (None, 0)
"""


def write_raw_data(root, info, forward):
    """Write two conditions of two sources each, and return those."""
    import mne_bids

    sims = {
        name: simulate_dipoles(
            info, forward, 2, n_times=100, snr=np.inf, equal="field", random_state=seed
        )
        for seed, name in enumerate(["aud/left", "aud/right"])
    }
    data = simulate_dipoles(
        info, forward, 0, n_times=62_000, random_state=9
    ).evoked.data
    onsets, names = np.arange(1, 61), list(sims) * 30
    for onset, name in zip(onsets, names, strict=True):
        field = sims[name].evoked.data
        data[:, 1000 * onset + 50 : 1000 * onset + 150] += 4e-7 * field / field.std()
    raw = mne.io.RawArray(data, info).del_proj()
    raw.info["line_freq"] = 50
    raw.set_annotations(mne.Annotations(onsets, 0, names))
    path = mne_bids.BIDSPath("01", task="aud", datatype="eeg", root=root)
    mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)
    return sims


def test_sources_come_back_through_the_pipeline(tmp_path):
    pytest.importorskip("mne_bids_pipeline")
    pytest.importorskip("pybv")
    head, root = datasets.load_template("eeg"), tmp_path / "bids"
    # The template stands in for fsaverage, which the pipeline would download.
    subjects_dir = root / "derivatives/freesurfer/subjects"
    anatomy = shutil.copytree(
        head.subjects_dir / head.subject, subjects_dir / "fsaverage"
    )
    src = mne.setup_source_space(
        "fsaverage", "ico4", subjects_dir=subjects_dir, add_dist=False
    )
    forward = mne.make_forward_solution(head.info, head.trans, src, head.bem)
    sims = write_raw_data(
        root, head.info, mne.convert_forward_solution(forward, force_fixed=True)
    )
    mne.write_bem_solution(
        anatomy / "bem/fsaverage-5120-5120-5120-bem-sol.fif", head.bem
    )
    head.trans.save(anatomy / "bem/fsaverage-trans.fif")
    src.save(anatomy / "bem/fsaverage-ico4-src.fif")
    config = tmp_path / "config.py"
    config.write_text(CONFIG.format(root=str(root), subjects_dir=str(subjects_dir)))
    pipeline = [
        Path(sys.executable).with_name("mne_bids_pipeline"),
        f"--config={config}",
    ]
    subprocess.run(
        [*pipeline, "--steps=preprocessing,sensor/make_evoked,sensor/make_cov"],
        check=True,
    )
    # This step writes the forward, and then needs a 3D back end for its own report.
    subprocess.run([*pipeline, "--steps=source/make_forward"], check=False)

    out = tmp_path / "out"
    outcomes = bids.run_participants(root, out, tmin=0.05, tmax=0.149)
    assert [outcome.status for outcome in outcomes] == ["done"] * 3
    bids.run_group(out)
    table = pd.read_csv(out / "group_dipoles.tsv", sep="\t")
    assert table["x_mni_mm"].notna().all()
    for name, sim in sims.items():
        pos = table[table["condition"] == name][["x_head_mm", "y_head_mm", "z_head_mm"]]
        assert len(pos) == 2
        assert localization_error(sim.dipoles, pos.to_numpy() / 1e3).max() < 0.001
