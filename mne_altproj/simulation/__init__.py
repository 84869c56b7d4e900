"""Simulated sources, head-position errors, and measures of a fit's error."""

from ._dipoles import simulate_dipoles
from ._head import move_head
from ._lifelike import simulate_lifelike
from ._measures import earth_movers_distance, extent_errors, localization_error
from ._patches import simulate_patches
from ._signals import Simulation, make_time_courses

__all__ = [
    "Simulation",
    "earth_movers_distance",
    "extent_errors",
    "localization_error",
    "make_time_courses",
    "move_head",
    "simulate_dipoles",
    "simulate_lifelike",
    "simulate_patches",
]
