"""``extract_source_waveforms``: the time courses of known dipoles in other data."""
