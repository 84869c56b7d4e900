"""The shapes of a head: the cortex, the inner skull, and mirror images."""
