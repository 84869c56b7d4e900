"""The time and the memory of fits."""
