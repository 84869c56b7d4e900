"""
Where are my dipoles on the MRI, and in MNI space?
==================================================

Pass the FreeSurfer folder to the plot and to the table.
"""

import mne

from mne_altproj import apply_ap, datasets

mne.set_log_level("warning")
evoked, forward, noise_cov = datasets.load_audvis("Left visual")
head = datasets.load_audvis_head()

dipoles = apply_ap(evoked.crop(0.06, 0.11), forward, noise_cov, n_dipoles=1)
dipoles.plot(subjects_dir=head.subjects_dir)
dipoles.to_data_frame(subjects_dir=head.subjects_dir).filter(like="_mm").round()

# %%
# Each is an ordinary ``mne.Dipole``, so MNE's own tools work too.

print(dipoles[0].to_mni(head.subject, head.trans, head.subjects_dir)[0].round())
