"""
Can I fit EEG without an MRI?
=============================

Yes, in a sphere fitted to the electrodes. These data come from a realistic head, so
the errors show what that shortcut costs. Any common reference will do.
"""

import mne

from mne_altproj import apply_ap, datasets
from mne_altproj.simulation import localization_error, simulate_dipoles

mne.set_log_level("warning")
head = datasets.load_template("eeg")
sim = simulate_dipoles(
    head.info, head.forward, 2, snr=10, equal="field", min_distance=0.06, random_state=1
)

sphere = mne.make_sphere_model("auto", "auto", head.info)
src = mne.setup_volume_source_space(pos=7.0, sphere=sphere, exclude=10.0)
forward = mne.make_forward_solution(head.info, None, src, sphere)

dipoles = apply_ap(sim.evoked, forward, sim.noise_cov, n_dipoles=2)
print(f"Errors: {(1e3 * localization_error(sim.dipoles, dipoles)).round()} mm")
dipoles.plot()
