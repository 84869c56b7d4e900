"""Joint multi-source localization for MEG and EEG, on MNE-Python."""
