"""Dipoles off the grid: their ``state``, the ``descent``, and their ``limits``."""
