"""
Close sources in strong noise
=============================

Three sources about a centimetre apart have nearly the same field. We locate them
with a reduced-rank activity index, and recover their time courses with MV-PURE.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_altproj
from mne_altproj.simulation import localization_error, simulate_dipoles

mne.set_log_level("warning")
head = mne_altproj.datasets.load_template()
forward = mne.convert_forward_solution(head.forward, force_fixed=True)
pos = forward["source_rr"]
close = np.argsort(np.linalg.norm(pos - [-0.045, 0, 0.09], axis=1))[[0, 4, 8]]


def simulate(seed):
    """Give the three sources a hundredth of the noise's power."""
    options = {"snr": -20, "n_times": 300, "equal": "field", "random_state": seed}
    return simulate_dipoles(head.info, forward, close, **options)


sim = simulate(0)
operator = mne_altproj.make_ap_operator(head.info, forward, sim.noise_cov)

# %%
# Full and reduced rank
# ---------------------
# The full-rank index, MAI, needs each source to stand out from the other two. The
# default lowers the rank where they do not. We compare them on 15 draws of the noise.
# Noise this strong leaves sources unresolved and vague; only this loop hides that.

errors = {"mai": [], "t2": []}
for draw in map(simulate, range(15)):
    for index, found in errors.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* (unresolved|too uncertain)")
            fit = mne_altproj.apply_rrmai(
                draw.evoked, operator, n_dipoles=3, index=index
            )
        found.append(1e3 * localization_error(draw.dipoles, fit).mean())

fig, ax = plt.subplots(figsize=(4, 3.2), layout="constrained")
ax.plot(
    ["Full rank (MAI)", "Default (T2)"],
    list(errors.values()),
    "o-",
    color="k",
    alpha=0.4,
)
ax.set(ylabel="Mean error (mm)", xlim=(-0.4, 1.4))

# %%
# The map
# -------
# It has one column for each source, which peaks at that source. It is an ordinary
# source estimate, which MNE can plot in 3D, morph and save. The warning says how many
# sources the data do not tell from a neighbour: report those as one cluster.

with warnings.catch_warnings(action="always"):  # here the warning is expected
    stc = mne_altproj.make_rrmai_map(sim.evoked, operator, n_dipoles=3)
fig, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained", sharey=True)
for k, (ax, column) in enumerate(zip(axes, stc.data.T, strict=True)):
    order = column.argsort()
    dots = ax.scatter(*1e3 * pos[order, :2].T, 12, column[order], cmap="cividis")
    ax.scatter(*1e3 * pos[close, :2].T, 40, "none", edgecolor="r", label="Truth")
    ax.set(title=f"Source {k + 1}", xlabel="x, to the right (mm)", aspect="equal")
    fig.colorbar(dots, label="Index")
axes[0].set(ylabel="y, to the front (mm)")
axes[0].legend(loc="upper right", fontsize="small")

# %%
# Time courses
# ------------
# The LCMV filter separates the sources exactly, and pays with noise. MV-PURE gives up
# the directions that cost the most. MNE applies either filter.

data = sim.evoked.data
data_cov = mne.Covariance(np.cov(data), sim.evoked.ch_names, [], [], data.shape[1] - 1)
fig, axes = plt.subplots(
    2, figsize=(8, 4.5), layout="constrained", sharex=True, sharey=True
)
for ax, name, rank in zip(axes, ("LCMV", "MV-PURE, rank 2"), (None, 2), strict=True):
    filters = mne_altproj.make_mvpure(
        head.info, operator, None, sim.dipoles, data_cov=data_cov, filter_rank=rank
    )
    course = mne.beamformer.apply_lcmv(sim.evoked, filters).data[
        filters["dipole_rows"][0]
    ]
    ax.plot(1e3 * sim.evoked.times, 1e9 * course, "#0072B2", lw=0.8, label=name)
    ax.plot(1e3 * sim.evoked.times, 1e9 * sim.dipoles[0].amplitude, "k", label="Truth")
    ax.set(ylabel="Source 1 (nAm)")
    ax.legend(loc="upper right", ncols=2)
axes[1].set(xlabel="Time (ms)")
plt.show()
