"""
What else would fit, in a volume source space?
==============================================

The score map shows the fit as one dipole moves through the volume and the other
stays. A broad peak means that the data hardly choose among those places.
"""

import matplotlib.pyplot as plt
import mne

from mne_altproj import apply_ap, datasets

mne.set_log_level("warning")
evoked, forward, noise_cov = datasets.load_audvis(source_space="volume")
dipoles = apply_ap(evoked.crop(0.05, 0.15), forward, noise_cov, n_dipoles=2)
scores = dipoles.score_map()
print(scores)

pos = 1e3 * forward["source_rr"]
fig, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for k, (ax, column) in enumerate(zip(axes, scores.data.T, strict=True)):
    order = column.argsort()  # the best location along each line of sight is on top
    dots = ax.scatter(*pos[order][:, [0, 2]].T, 30, column[order], cmap="cividis")
    ax.plot(*1e3 * dipoles[k].pos[0, [0, 2]], "k+")
    ax.set(title=f"Dipole {k + 1} moves", xlabel="x, to the right (mm)", aspect="equal")
    fig.colorbar(dots, label="Goodness of fit (%)")
axes[0].set(ylabel="z, upward (mm)")
plt.show()
