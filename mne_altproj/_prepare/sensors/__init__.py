"""The channels: which are fitted, where they are, and what cleaning took from them."""
