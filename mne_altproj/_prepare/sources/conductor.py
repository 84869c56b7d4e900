"""The fields of dipoles anywhere in a head model."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import Transform, apply_trans

from ..._logging import log_level
from ..._numerics.common.arrays import Array
from ..._numerics.geometry.skull import Skull
from ..checks import check_type
from ..sensors.channels import GRADE_SHIFT

# In m. A sphere with no layers has no radius; the skull is at least this far from
# any MEG coil.
COIL_GAP = 0.01


class Conductor:
    """A sphere or a BEM under some sensors, in the head frame."""

    def __init__(self, info: mne.Info, bem: Any, trans: Any) -> None:
        if isinstance(bem, str) or hasattr(bem, "__fspath__"):
            bem = mne.read_bem_solution(bem, verbose=False)
        check_type(bem, mne.bem.ConductorModel, "bem")
        meg = [ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
        info = modelled_channels(info)
        self._eeg = bool(len(mne.pick_types(info, eeg=True)))
        layers = bem["layers"] if bem["is_sphere"] else bem["surfs"]
        if self._eeg and len(layers) < 2:
            raise ValueError(
                "EEG needs a head model with layers for brain, skull and scalp. Pass "
                "one, or pick the MEG channels."
            )
        self._info = info
        self._bem = bem
        self.is_sphere = bool(bem["is_sphere"])
        self._to_mri = Transform("head", "mri")
        if bem["is_sphere"]:
            self.skull = Skull(np.array(bem["r0"], float), _radius(info, bem, meg))
        else:
            self._to_mri = _head_to_mri(trans)
            inner = next(s for s in layers if s["id"] == FIFF.FIFFV_BEM_SURF_ID_BRAIN)
            points = apply_trans(np.linalg.inv(self._to_mri["trans"]), inner["rr"])
            self.skull = Skull.of_surface(points, inner["tris"])

    def forward(self, points: Array) -> mne.Forward:
        """Return the free forward at some points; MNE drops those outside."""
        rr = apply_trans(self._to_mri, points)
        pos = {"rr": rr, "nn": np.tile([0.0, 0.0, 1.0], (len(rr), 1))}
        with log_level("error"):
            return mne.make_forward_solution(
                self._info,
                self._to_mri,
                mne.setup_volume_source_space(pos=pos),
                self._bem,
                eeg=self._eeg,
                ignore_ref=not is_compensated(self._info),
            )


def is_compensated(info: mne.Info) -> bool:
    """Return whether these are CTF data that reference sensors have compensated.

    Only then does a forward need those sensors; MNE cannot model KIT's.
    """
    meg = (ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH)
    return any(int(ch["coil_type"]) >> GRADE_SHIFT for ch in meg)


def modelled_channels(info: mne.Info) -> mne.Info:
    """Keep the good channels that have a position, and their references."""
    picks = list(mne.pick_types(info, meg=True, eeg=True, ref_meg=False))
    picks = [i for i in picks if np.nan_to_num(info["chs"][i]["loc"][:3]).any()]
    if not picks:
        raise ValueError("No good channel has a position. Set a montage first.")
    if is_compensated(info):
        references = list(mne.pick_types(info, ref_meg=True, exclude=()))
        if not references:
            raise ValueError(
                "Compensated CTF data need their reference sensors. Keep them in the "
                "evoked, or use apply_gradient_compensation(0) before dropping them."
            )
        picks += references
    return mne.pick_info(info, sorted(picks), verbose="error")


def sphere_head(
    info: mne.Info, step: float, core: float
) -> tuple[mne.Forward, mne.bem.ConductorModel]:
    """Fit a sphere, and return it after the forward of a grid around a core; in mm."""
    try:
        sphere = mne.make_sphere_model("auto", "auto", info)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"No sphere fits the digitized positions ({error}). Set a montage before "
            "preprocessing, or supply a forward."
        ) from error
    src = mne.setup_volume_source_space(pos=step, sphere=sphere, exclude=core)
    forward = mne.make_forward_solution(
        modelled_channels(info), None, src, sphere, ignore_ref=not is_compensated(info)
    )
    return forward, sphere


def _radius(info: mne.Info, sphere: Any, meg: list[dict[str, Any]]) -> float:
    if sphere["layers"]:
        return float(sphere["layers"][0]["rad"])
    coils = apply_trans(info["dev_head_t"], [ch["loc"][:3] for ch in meg])
    return float(np.linalg.norm(coils - sphere["r0"], axis=1).min() - COIL_GAP)


def _head_to_mri(trans: Any) -> Transform:
    if trans is None:
        raise ValueError("A BEM needs trans, the transform from head to MRI.")
    if isinstance(trans, str) or hasattr(trans, "__fspath__"):
        trans = mne.read_trans(trans, verbose=False)
    check_type(trans, Transform, "trans")
    if trans["from"] == FIFF.FIFFV_COORD_MRI:
        trans = mne.transforms.invert_transform(trans)
    if (trans["from"], trans["to"]) != (FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI):
        raise ValueError("trans must be the transform between head and MRI.")
    return trans
