"""``fit_patch_source``: sources with an extent on the cortex."""
