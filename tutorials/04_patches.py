"""
Where a source is, and how large
================================

Real generators cover square centimetres of cortex. We fit patches to a simulation,
where we know the truth, and then to a real response.
"""

import mne

import mne_altproj
from mne_altproj.datasets import load_audvis, load_template
from mne_altproj.simulation import (
    earth_movers_distance,
    extent_errors,
    simulate_patches,
)

mne.set_log_level("warning")
head = load_template(resolution="full")
areas = [7e-4, 3e-4]  # m²
sim = simulate_patches(head.info, head.forward, areas, equal="field", random_state=2)

# %%
# The fit
# -------
# The forward may have free orientation. The number of patches and the rank of each
# are found from the data. Each area has a 95% interval, and the pale cortex is where
# the patch may also reach.

stc, patches = mne_altproj.fit_patch_source(sim.evoked, head.forward, sim.noise_cov)
patches.plot()
patches.to_data_frame().filter(regex="space|probability|radius_95|area").round(1)

# %%
# How good is it?
# ---------------
# The earth mover's distance is how far the fitted current must move to become the
# true one. Dipoles cannot get it below about a patch's radius.

labels = [patch.label for patch in patches]
src = head.forward["src"]
overlap, area_error = extent_errors(sim.labels, labels, head.forward)
print(f"Overlap {overlap.round(2)}, area error {(1e4 * area_error).round(1)} cm²")

dipoles = mne_altproj.apply_ap(sim.evoked, head.forward, sim.noise_cov, 2)
for name, fitted in (("Patches", stc), ("Dipoles", dipoles.to_stc())):
    print(f"{name}: {1e3 * earth_movers_distance(sim.stc, fitted, src):.1f} mm")

# %%
# Each patch is an ordinary label, and the estimate an ordinary source estimate.

print(mne.extract_label_time_course(stc, labels, src, mode="mean").shape)

# %%
# A real response
# ---------------
# There is one patch in each temporal lobe. With six trials and a coarse cortex, the
# data say little about size, and the intervals are wide. :doc:`/patches` says how far
# to trust them.

evoked, forward, noise_cov = load_audvis(source_space="cortex")
stc, patches = mne_altproj.fit_patch_source(evoked.crop(0.05, 0.15), forward, noise_cov)
patches.plot()
