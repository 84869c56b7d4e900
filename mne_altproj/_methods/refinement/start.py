"""Where a refinement starts: the dipoles, their data, and what their fit hands on."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..._numerics.common.arrays import Array
from ..._prepare.checks import warn
from ..._prepare.data import Data
from ..._prepare.model import Model
from ..._prepare.noise.covariance import Rank
from ..._prepare.operator import prepare
from ..._prepare.sensors.artifacts import ICAs
from ..._prepare.sources.conductor import Conductor
from ..._prepare.sources.dipoles import Dipoles, poses
from ..._results.dipole_set import DipoleSet
from ..ica.components import component_maps
from .numerics.state import MIN_DEPTH

# In m. A start that is farther outside the skull belongs to another head or frame.
MAX_OUTSIDE = 0.02
# The points that stand for the whole brain, and how far (m) inside the skull they lie.
N_ALL_OVER = 800
ALL_OVER_DEPTH = 0.005


class StartingFit:
    """The dipoles of one fit, with the known ones first."""

    def __init__(self, dipoles: Dipoles, inst: Any, tmin: Any, tmax: Any) -> None:
        self.origin = dipoles._origin() if isinstance(dipoles, DipoleSet) else None
        self.parameters = self.origin.parameters if self.origin else {}
        if self.origin and self.origin.method == "ap_power":
            raise ValueError(
                "These dipoles fit a change of power, and refine_dipoles would move "
                "them to fit an average. Give apply_ap_power a finer grid instead."
            )
        turns = self.parameters.get("rotating", False)
        pos, ori = poses(dipoles, "dipoles", may_turn=turns)
        movable = ~self.origin.is_known if self.origin else np.ones(len(pos), bool)
        radii = self.origin.radius if self.origin else np.full(len(pos), np.nan)
        order = np.argsort(movable, kind="stable")
        self.pos = pos[order]
        self.ori = ori[order]
        self.movable = movable[order]
        self.radii = radii[order]

        self.component = self.parameters.get("component")
        if self.component is not None and not isinstance(inst, mne.Evoked):
            inst = component_maps(inst, self.component)[self.component]
        self.data = Data.of(inst).within(tmin, tmax)
        is_input = isinstance(dipoles, DipoleSet) and dipoles._is_of(self.data.evoked)
        #: Whether the fit has already left out the faulty channels of these data.
        self.is_sound = is_input or self.component is not None
        if is_input and self.parameters.get("n_inputs", 1) > 1:
            warn(
                "These dipoles are shared by several inputs, and now move to suit one. "
                "To keep them shared, refine them once, on the inputs' "
                "mne.combine_evoked, and then use extract_source_waveforms."
            )
        if tmin is None and tmax is None:
            self.data = self.data.within(*self._window(self.data.evoked.times))
        if self.origin is not None:
            evoked = _on_channels(self.data.evoked, self.origin.ch_names)
            self.data = replace(self.data, evoked=evoked)

    def conductor(self, bem: Any, trans: Any) -> Conductor:
        """Return the head model, by default where the fit's forward had it."""
        # A forward made without an MRI has the identity, which would misplace a BEM.
        own = self.origin.grid.mri_to_head if self.origin else np.eye(4)
        if trans is None and not np.allclose(own, np.eye(4)):
            trans = mne.transforms.Transform("mri", "head", own)
        return Conductor(self.data.evoked.info, bem, trans)

    def move_inside(self, conductor: Conductor) -> Array:
        """Move the dipoles that are not known into the skull, and return all places."""
        depths = conductor.skull.depth(self.pos)[0]
        if (depths < -MAX_OUTSIDE).any():
            raise ValueError(
                f"Dipole {depths.argmin() + 1} is {-1e3 * depths.min():.0f} mm outside "
                "the inner skull. Give positions in m in the head frame; check bem and "
                "trans."
            )
        inside = conductor.skull.confine(self.pos, np.full(len(self.pos), MIN_DEPTH))
        self.pos = np.where(self.movable[:, None], inside, self.pos)
        return self.pos

    def model(
        self,
        conductor: Conductor,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None,
        rank: Rank,
        ica: ICAs,
    ) -> Model:
        """Return the channels and the noise, given a forward around the dipoles."""
        data = self.data
        origin = self.origin
        is_ad_hoc = origin and origin.is_ad_hoc and noise_cov is None
        is_ad_hoc = is_ad_hoc and data.epochs is None
        # Faults, the noise and a baseline that may hold sources need the whole head.
        is_open = data.evoked.baseline is None and data.baseline.any()
        shows_noise = data.epochs is not None or data.baseline.any()
        needs_noise = (noise_cov is None and shows_noise) or is_open
        if not self.is_sound or (needs_noise and not is_ad_hoc):
            all_over = conductor.skull.filling(N_ALL_OVER, ALL_OVER_DEPTH)
            forward = conductor.forward(all_over)
        model = prepare(
            data,
            forward,
            noise_cov,
            rank=rank,
            ica=ica,
            is_ad_hoc=bool(is_ad_hoc),
            is_sound=self.is_sound,
        )
        if 3 * len(self.pos) >= model.rank:
            raise ValueError(
                f"Data of rank {model.rank} cannot place {len(self.pos)} dipoles. Pass "
                "fewer."
            )
        model = origin.with_ica(model, data) if origin and ica is None else model
        return model if self.component is None else model.without_level()

    def _window(self, times: Array) -> list[float | None]:
        """Return the window that the fit was given, where the data reach past it."""
        ends = self.parameters.get("tmin"), self.parameters.get("tmax")
        return [t if t is not None and times[0] < t < times[-1] else None for t in ends]


def _on_channels(evoked: mne.Evoked, names: list[str]) -> mne.Evoked:
    """Mark the other data channels bad; picking would drop the reference sensors."""
    evoked = evoked.copy()
    kept = set(names)
    picks = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False)
    good = [evoked.ch_names[i] for i in picks]
    evoked.info["bads"] += [name for name in good if name not in kept]
    return evoked
