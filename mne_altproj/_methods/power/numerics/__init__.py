"""Changes of power between two conditions, and their topographies."""
