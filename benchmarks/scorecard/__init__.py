"""The default call on every kind of trial, for this tree and for any commit."""
