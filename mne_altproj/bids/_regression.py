"""Follow the pipeline's ``regress_artifact``, which fits a model to each run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._prepare.sensors.artifacts import make_artifact_projs
from .._prepare.sensors.channels import projection_vectors
from ._inputs import read

# Runs estimate the same artefacts. A way in which they differ is projected out too if
# it has this fraction of the size of what they share.
DIFFERENT = 0.1


def regression_projs(paths: Sequence[Path], info: mne.Info) -> list[mne.Projection]:
    """Return projectors for what the regressions of some runs took from the data."""
    models = [read(mne.preprocessing.read_eog_regression, path) for path in paths]
    each = [proj for model in models for proj in make_artifact_projs(model)]
    types = np.array(info.get_channel_types())
    projs = []
    for kind in ("mag", "grad", "eeg"):
        names = np.compress(types == kind, info["ch_names"]).tolist()
        vectors = projection_vectors(each, names)
        if not vectors.any():
            continue
        _, sizes, axes = np.linalg.svd(vectors, full_matrices=False)
        for i, axis in enumerate(axes[sizes > DIFFERENT * sizes[0]], start=1):
            data: dict[str, Any] = {"nrow": 1, "ncol": len(names), "row_names": None}
            data |= {"col_names": list(names), "data": axis[None].copy()}
            projs.append(mne.Projection(data=data, desc=f"Regression-{kind}-{i:02d}"))
    return projs
