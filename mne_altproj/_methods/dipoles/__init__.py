"""``apply_ap``: dipoles on a grid. ``problem`` sets it up, for other methods too."""
