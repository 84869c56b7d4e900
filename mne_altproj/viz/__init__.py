"""Plots of fits. They need Matplotlib only: no MRI and no 3D back end."""

from ._dipoles import plot_dipole_set

__all__ = ["plot_dipole_set"]
