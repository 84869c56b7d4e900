"""Dipoles for rhythms: the sources whose power changes."""
