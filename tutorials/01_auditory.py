"""
From ``rap_music`` to ``apply_ap``
==================================

A tone activates both auditory cortices at nearly the same time. We locate them in a
real MEG recording, first with MNE's RAP-MUSIC and then with a joint fit.
"""

# %%
# The loader returns the three objects that any MNE script has by this point. We crop
# the response to the window around its peak at 100 ms.

import time

import mne

import mne_altproj
from mne_altproj.datasets import load_audvis, load_audvis_head

mne.set_log_level("warning")
evoked, forward, noise_cov = load_audvis("Right Auditory")
evoked.crop(0.05, 0.15)

# %%
# One word changes
# ----------------
# The two functions take the same arguments, and both return a list of dipoles.

for method in (mne.beamformer.rap_music, mne_altproj.apply_ap):
    start = time.perf_counter()
    dipoles, residual = method(evoked, forward, noise_cov, 2, return_residual=True)
    places = [(1e3 * dipole.pos[0]).round().tolist() for dipole in dipoles]
    print(f"{method.__name__}: {places} mm, in {time.perf_counter() - start:.1f} s")

# %%
# They agree here, because the two responses differ enough in time. For sources that
# do not, see :ref:`sphx_glr_auto_examples_1_synchronous.py`.
#
# Read the result
# ---------------
# Without ``n_dipoles``, ``apply_ap`` finds the number of dipoles too.

dipoles = mne_altproj.apply_ap(evoked, forward, noise_cov)
dipoles.plot(subjects_dir=load_audvis_head().subjects_dir)
dipoles.to_data_frame().iloc[:, [0, 1, 2, 3, 7, 8]].round(3)

# %%
# The left cortex, opposite the ear, peaks first.
#
# Check the fit
# -------------
# The goodness of fit is low because this average has only six trials, and most of
# its whitened power is noise. The maps and the residual say more: the two
# dipoles take most of the field, and nothing is left that rises with the response.

mne_altproj.viz.plot_fields(dipoles, evoked)

# %%
# Every fit also checks its inputs and itself. A check that fails warns.

dipoles.checks
