"""``make_rrmai_map``, ``apply_rrmai`` and ``make_mvpure``: activity indices."""
