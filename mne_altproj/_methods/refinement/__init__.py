"""``refine_dipoles``: dipoles off the grid, with confidence intervals."""
