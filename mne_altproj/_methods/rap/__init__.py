"""``apply_rap``: the recursive scans of MUSIC, as a baseline."""
