"""The mathematics, on plain arrays. Nothing here imports MNE."""
