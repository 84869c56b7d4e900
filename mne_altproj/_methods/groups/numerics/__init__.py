"""What only a group of people needs: one space, a test, and own orientations."""
