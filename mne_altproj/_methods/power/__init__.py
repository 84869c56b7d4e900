"""``apply_ap_power``: dipoles for rhythms, the sources whose power changes."""
