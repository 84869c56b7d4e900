"""``fit_ica_dipoles``: one dipole or a mirrored pair for each component."""
